"""Each cycle's fate: aimed and refined until its time comes, then delivered or withheld, once."""

import math
from collections import Counter
from collections.abc import Callable

from phaseloop.engine.sink import Sink
from phaseloop.engine.trigger import LEAD_S, Trigger

REFRACTORY_CYCLES = 0.6
GRACE_CYCLES = 30 / 360  # how far a refined estimate may leap past the target and still fire
STREAK_TO_REPORT = 10


class Cycles:
    """Times are write times."""

    def __init__(self, sink: Sink, on_pulse: Callable[[Trigger, int], None]) -> None:
        self.number = 1  # of the cycle being planned
        self.write_at = math.inf
        self.next_event = math.inf  # `advance` has nothing to do before this
        self.withheld: Counter[str] = Counter()
        self._sink, self._on_pulse = sink, on_pulse
        self._trigger: Trigger | None = None
        self._reason = ""
        self._phased = False  # whether write_at comes from an estimate
        self._last_at, self._overdue_at = -math.inf, math.inf
        self._burst: tuple[Trigger, int] | None = None
        self._streak = ("", 0)

    def choose(self, now: float, on_target: float, period: float) -> float:
        """The time to plan for, of those a whole number of periods from `on_target`."""
        soonest = now + LEAD_S
        if not self._phased:
            self._overdue_at = now + 2 * period
        elif now > self._overdue_at:  # a phase that stands still never brings its target nearer
            self.withheld[self._why_not()] += 1
            self._overdue_at += period
        free = max(soonest, self._last_at + REFRACTORY_CYCLES * period)
        write_at = free + (on_target - free) % period
        if self._phased and write_at - self.write_at > period / 2:
            if write_at - period > free - GRACE_CYCLES * period and self._reason != "warming_up":
                return free
            reason = self._why_not()
            # Nothing was decided for a missed cycle, so its target may yet be met.
            self.withhold(self.write_at, reason, phased=reason != "missed")
            self._settle()
            return self.choose(now, on_target, period)
        return write_at

    def aim(self, trigger: Trigger) -> None:
        self._trigger, self._reason = trigger, ""
        self._plan(trigger.write_at, phased=True)
        self._sink.aim(trigger)

    def withhold(self, write_at: float, reason: str, phased: bool = True) -> None:
        if self._trigger:
            self._sink.cancel(self.number)
        self._trigger, self._reason = None, reason
        self._plan(write_at, phased)

    def abort(self, now: float, period: float, reason: str) -> None:
        """Withhold this cycle, whose phase is unknown, and the rest of any burst."""
        if self._burst:
            self._sink.cancel(self._burst[0].cycle)
            self._burst = None
        self.withhold(min(self.write_at, now + period), reason, phased=False)

    def unphase(self) -> None:
        """The target changes, so this cycle's time says nothing about the next aim."""
        self.withhold(self.write_at, self._why_not(), phased=False)

    def advance(self, now: float, period: float) -> None:
        """Settle everything whose time has come, and count the cycles that passed without data."""
        while now >= self.next_event:
            if self._burst is None:
                if (unseen := int((now - self.write_at) / period)) > 0:
                    self.withheld["stale"] += unseen
                self._settle()
                continue
            trigger, pulse = self._burst
            self._burst = (trigger, pulse + 1) if pulse + 1 < trigger.pulses else None
            self._last_at = trigger.write_at
            self._on_pulse(trigger, pulse)
            self._plan(self.write_at, self._phased)

    def busy_until(self) -> float:
        """When the burst under way writes its last pulse."""
        return self._burst[0].pulse_at(self._burst[0].pulses - 1) if self._burst else -math.inf

    def pulses_owed(self) -> int:
        """How many pulses of the burst under way are still to come."""
        return self._burst[0].pulses - self._burst[1] if self._burst else 0

    def _why_not(self) -> str:
        # With fresh samples, "stale" only means that the write was still too far off to be aimed.
        return "missed" if self._reason in ("", "stale") else self._reason

    def _settle(self) -> None:
        if self._trigger:
            self._burst = (self._trigger, 0)
        else:
            self.withheld[self._reason] += 1
        reason, length = self._streak
        self._streak = (self._reason, length + 1 if reason == self._reason else 1)
        if self._reason and self._streak[1] == STREAK_TO_REPORT:
            self._sink.notice("withholding", reason=self._reason)
        if self._phased:
            self._last_at = self.write_at
        self.number += 1
        self._trigger, self._reason = None, ""
        self._plan(math.inf, phased=False)

    def _plan(self, write_at: float, phased: bool) -> None:
        self.write_at, self._phased = write_at, phased
        burst = self._burst
        self.next_event = (burst[0].pulse_at(burst[1]) if burst else write_at) - LEAD_S
