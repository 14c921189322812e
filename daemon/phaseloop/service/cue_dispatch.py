"""The trigger process's rules for a sound card, which must have each stimulus a buffer ahead.

A stimulus goes through three steps. It is committed: the limits are checked, its row is announced
and the voice gets its cue. It is reported, once the voice has made its samples. It is confirmed,
once an underrun can no longer touch it. Several may be on their way, and they keep their order.
"""

import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from phaseloop.engine.trigger import Trigger
from phaseloop.record.events import EventFile
from phaseloop.service.dispatch import Aims
from phaseloop.service.marks import Marks
from phaseloop.service.trigger_messages import Plan
from phaseloop_drivers.audio.player import Player
from phaseloop_drivers.audio.voice import Cue

POLL_S = 0.001  # while waiting for the card's thread, which is then overdue
CLEAR_BLOCKS = 3  # after its end, by which any underrun within a stimulus has been told


@dataclass(slots=True, eq=False)
class _Stimulus:
    trigger: Trigger
    pulse: int
    cue: Cue
    row: bytes  # as announced
    underrun: bool = False


class CueDispatcher(Aims):
    def __init__(
        self,
        plan: Plan,
        player: Player,
        lead_s: float,
        events: EventFile,
        report: Callable[..., None],
        clock: Callable[[], float],
        marks: Sequence[Marks] = (),
    ) -> None:
        super().__init__(plan, events, report, clock, marks)
        self._player, self._lead_s = player, lead_s
        self._early_s = min([0, *(each.after_s for each in marks)])  # a mark may have to go first
        self._unreported: deque[_Stimulus | tuple[Any, ...]] = deque()  # with reports that follow
        self._unconfirmed: deque[_Stimulus] = deque()
        self._gaps: deque[tuple[float, float]] = deque(maxlen=100)
        self._reported = 0  # the latest cycle that has been
        self._polled_at = -math.inf

    def aim(self, trigger: Trigger, zero: float) -> None:
        super().aim(trigger, zero)
        if self._aims and trigger.cycle == min(self._aims):
            with self._player.voice() as voice:
                voice.expect(trigger.write_at, trigger.frequency_hz)

    def cancel(self, cycle: int) -> None:
        """What has been committed still plays."""
        self._aims.pop(cycle, None)
        self._unreported.append(("cancelled", cycle))
        self._follow()

    def allow(self, until: float, given: int) -> None:
        """A time in the past also takes back every cue that has not begun, and fades out."""
        super().allow(until, given)
        if until >= self._clock():
            with self._player.voice() as voice:
                voice.end_by(until)
            return
        silent_at = self._player.hush()
        for stimulus in list(self._unconfirmed):
            if (cue := stimulus.cue).onset is not None:
                cue.duration_s = min(cue.duration_s, max(0, silent_at - cue.onset))
            elif not cue.missed:
                self._unreported.remove(stimulus)
                self._retract(stimulus)
        self._follow()
        self._begun = self._reported

    def wake_at(self) -> float:
        waits = [self._commit_at()]
        if self._unreported and isinstance(first := self._unreported[0], _Stimulus):
            # The voice has made its samples soon after the commit, and well before they leave.
            at = first.cue.at + min(self._early_s, -self._lead_s / 2)
            waits.append(max(at, self._polled_at + POLL_S))
        if self._unconfirmed and (cue := self._unconfirmed[0].cue).onset is not None:
            waits.append(max(cue.onset + cue.duration_s, self._polled_at + self._player.block_s))
        return min(waits)

    def step(self) -> None:
        """Do what is due. Raises OSError from the record."""
        if self._clock() >= self._commit_at():
            self._commit()
        self._follow()

    def _commit_at(self) -> float:
        if not self._aims:
            return math.inf
        trigger, pulse = self._aims[min(self._aims)]
        return trigger.pulse_at(pulse) - self._lead_s

    def _commit(self) -> None:
        trigger, pulse = self._aims[min(self._aims)]
        if not (window := self._window(trigger, pulse)):
            self._drop(trigger, "limit")
            return
        if self._clock() > self._player.filled_until + self._lead_s:
            self._drop(trigger, "late")  # the card has stalled, and would leave the row in doubt
            return
        at, latest = window
        row = self._rows.row(trigger, pulse, self.zero, at, self._plan.pulse_s, "pending")
        self._events.announce(self._announced() + row)
        if self._clock() > latest:
            self._events.announce(self._announced())
            self._drop(trigger, "late")
            return
        cue = Cue(at, latest, trigger.frequency_hz, trigger.sham, trigger.ramp_down)
        with self._player.voice() as voice:
            voice.cue(cue)
        self._limits.record(at)
        self._advance(trigger, pulse)
        self._unconfirmed.append(stimulus := _Stimulus(trigger, pulse, cue, row))
        self._unreported.append(stimulus)

    def _drop(self, trigger: Trigger, reason: str) -> None:
        del self._aims[trigger.cycle]
        self._begun = trigger.cycle
        self._unreported.append(("dropped", trigger.cycle, reason))

    def _follow(self) -> None:
        """Report and confirm as far as the card has got."""
        self._polled_at, player = self._clock(), self._player
        clear_until = player.filled_until - CLEAR_BLOCKS * player.block_s
        while player.gaps:
            self._gaps.append(player.gaps.popleft())
            self._report("underrun")
        while self._unreported and self._tell(self._unreported[0]):
            self._unreported.popleft()
        while self._unconfirmed and self._unconfirmed[0] not in self._unreported:
            trigger, pulse, cue = (first := self._unconfirmed[0]).trigger, first.pulse, first.cue
            assert cue.onset is not None
            ends = cue.onset + cue.duration_s
            first.underrun |= any(start < ends and cue.onset < stop for start, stop in self._gaps)
            if ends > clear_until:
                break
            delivery = "underrun" if first.underrun else "confirmed"
            row = self._rows.row(trigger, pulse, self.zero, cue.onset, cue.duration_s, delivery)
            self._unconfirmed.popleft()
            self._events.confirm(row, self._announced())

    def _tell(self, next_one: _Stimulus | tuple[Any, ...]) -> bool:
        """Returns False while the voice has not reached it."""
        if isinstance(next_one, tuple):
            self._report(*next_one)
            if next_one[0] == "dropped":
                self._reported = next_one[1]
            return True
        trigger, cue = next_one.trigger, next_one.cue
        if cue.missed:
            self._retract(next_one)
            self._aims.pop(trigger.cycle, None)  # the rest of a burst goes too
            self._report("dropped", trigger.cycle, "late")
        elif cue.onset is not None:
            self._mark(trigger, cue.onset)
            self._report("pulse", trigger, next_one.pulse, cue.onset)
        else:
            return False
        self._reported = trigger.cycle
        return True

    def _retract(self, stimulus: _Stimulus) -> None:
        self._unconfirmed.remove(stimulus)
        self._limits.count -= 1
        self._events.announce(self._announced())

    def _announced(self) -> bytes:
        return b"".join(stimulus.row for stimulus in self._unconfirmed)
