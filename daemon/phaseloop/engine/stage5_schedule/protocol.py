"""Which condition holds when. The protocol's clock runs only while armed and receiving samples.

A place in the protocol is a time and a count of triggers, and a step begins once both have been
reached. Where blocks are counted in triggers, the clock stands during a block. Where they are
timed, nothing is counted.
"""

import bisect
import math
import random
from dataclasses import dataclass

from phaseloop.settings.protocol import Protocol


@dataclass(frozen=True)
class Step:
    """A block, or the rest before one."""

    start_s: float
    block: int  # from 1; 0 where the protocol has no blocks
    condition: int | None  # None in a rest
    start_triggers: int = 0


def schedule(protocol: Protocol, seed: int) -> list[Step]:
    """Every repeat holds each condition once, so the order is balanced at the end of each."""
    steps = [Step(0.0, int(protocol.has_blocks), None)] if protocol.baseline_s else []
    if not protocol.has_blocks:
        return [*steps, Step(protocol.baseline_s, 0, 0)]
    # Of this generator's methods only random() gives the same numbers in every Python release.
    draw = random.Random(seed).random
    order: list[int] = []
    for _ in range(protocol.repeats):
        listed = range(len(protocol.conditions))
        order += sorted(listed, key=lambda _: draw()) if protocol.order == "random" else listed
    if protocol.search:
        order *= protocol.blocks + protocol.goes_on
    for k, condition in enumerate(order):
        start_s = protocol.baseline_s + k * ((protocol.block_s or 0) + protocol.rest_s)
        triggers = k * (protocol.block_triggers or 0)
        if k and protocol.rest_s:
            steps.append(Step(start_s - protocol.rest_s, k + 1, None, triggers))
        steps.append(Step(start_s, k + 1, condition, triggers))
    return steps


class Progress:
    """A place in a schedule, and the random draws for the next trigger."""

    def __init__(
        self, protocol: Protocol, seed: int, position_s: float, triggers: int, counted: int = 0
    ) -> None:
        self._protocol = protocol
        self._planned_s = protocol.duration_s or math.inf
        self._end_s = math.inf if protocol.goes_on else self._planned_s
        self._per_block = protocol.block_triggers
        self._end_triggers = protocol.blocks * (protocol.block_triggers or math.inf)
        self.restart(seed, position_s, triggers, counted)

    def restart(
        self, seed: int | None, position_s: float = 0.0, triggers: int = 0, counted: int = 0
    ) -> None:
        """Without a seed, as in sessions that recorded none, the order and the draws run on."""
        self.position_s, self.counted = position_s, counted
        if seed is not None:
            self.seed, self._steps = seed, schedule(self._protocol, seed)
            self._starts = [step.start_s for step in self._steps]
            self._counts = [step.start_triggers for step in self._steps]
            self._draw = random.Random(f"{seed}/{triggers}").random
            self.draw_next()

    def pass_time(self, seconds: float) -> None:
        self.position_s += seconds
        if self._per_block:
            block_starts_s = self._starts[bisect.bisect(self._counts, self.counted) - 1]
            self.position_s = min(self.position_s, block_starts_s)

    def count(self, triggers: int) -> None:
        if self._per_block:
            self.counted += triggers

    @property
    def remaining_s(self) -> float:
        """Until the last block that has an end is over."""
        return self._planned_s - self.position_s

    @property
    def remaining_triggers(self) -> int | None:
        """None unless blocks are counted in triggers."""
        return max(0, int(self._end_triggers) - self.counted) if self._per_block else None

    def step(self, ahead_s: float = 0.0, more_triggers: int = 0) -> Step | None:
        """The step that holds so far ahead; None after the end."""
        position_s, counted = self.position_s + ahead_s, self.counted + more_triggers
        if position_s >= self._end_s or counted >= self._end_triggers:
            return None
        return self._steps[self._index(position_s, counted)]

    def coming_condition(self) -> int:
        steps = self._steps[self._index(self.position_s, self.counted) :]
        return next(step.condition for step in steps if step.condition is not None)

    def draw_next(self) -> None:
        low, high = self._protocol.interval_ms or (0, 0)
        self.pause_s = (low + (high - low) * self._draw()) / 1000
        self.random_deg = 360 * self._draw()

    def _index(self, position_s: float, counted: int) -> int:
        reached = min(bisect.bisect(self._starts, position_s), bisect.bisect(self._counts, counted))
        return max(0, reached - 1)
