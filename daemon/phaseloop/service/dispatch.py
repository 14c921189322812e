"""The trigger process's rules: which aim is written when, and which is dropped.

A pulse is never written without its row in events.tsv, so the row goes in just ahead. A disk that
stalls therefore costs a trigger, and never delays one.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

from phaseloop.engine.limits import Limits
from phaseloop.engine.trigger import LEAD_S, Trigger, Written
from phaseloop.record.events import EventFile, RowFormat
from phaseloop.service.marks import Marks
from phaseloop.service.trigger_messages import AIM, PING, Plan, read_aim
from phaseloop_drivers.output import Output

DEAF_S = 20e-6  # the end of the spin, in which no order is looked for
REDO_S = 200e-6  # to take a row back, obey an order and announce the row again
# A report wakes the daemon, which would compete with the kernel as that sends the byte on its way.
REPORT_AFTER_S = 0.005


class Aims(ABC):
    """The aims that wait, and the limits on them. Call `step` at `wake_at`."""

    def __init__(
        self,
        plan: Plan,
        events: EventFile,
        report: Callable[..., None],
        clock: Callable[[], float],
        marks: Sequence[Marks],
    ) -> None:
        self.zero = 0.0  # the time of the session's first sample
        self._plan, self._events, self._marks = plan, events, marks
        self._report, self._clock = report, clock
        self._rows = RowFormat(plan.conditions, plan.output_delay_s)
        self._limits = Limits(
            plan.min_interval_s, plan.max_per_minute, plan.max_triggers, recent=plan.recent
        )
        self._aims: dict[int, tuple[Trigger, int]] = {}  # by cycle, with the next pulse
        self._begun = 0  # the latest cycle that can no longer be aimed
        self._until = -math.inf

    def aim(self, trigger: Trigger, zero: float) -> None:
        if trigger.cycle > self._begun:
            self._aims[trigger.cycle], self.zero = (trigger, 0), zero

    def allow(self, until: float, given: int) -> None:
        """A time in the past forgets every aim."""
        self._until = until
        if until < self._clock():
            self._aims.clear()
        else:
            self._limits.count = given

    @abstractmethod
    def cancel(self, cycle: int) -> None: ...

    @abstractmethod
    def wake_at(self) -> float: ...

    @abstractmethod
    def step(self) -> None: ...

    def _window(self, trigger: Trigger, pulse: int) -> tuple[float, float] | None:
        """The earliest and latest time for a pulse; None if the limits leave none."""
        planned, limits = trigger.pulse_at(pulse), self._limits
        # The pulse before may have left a little late, and the interval counts from then.
        earliest = max(planned, limits.after_interval(), limits.after_minute())
        latest = min(planned + self._plan.max_late_s, self._until)
        return None if limits.spent() or earliest > latest else (earliest, latest)

    def _advance(self, trigger: Trigger, pulse: int) -> None:
        """That pulse is on its way, and the next of its burst is due."""
        self._begun = trigger.cycle
        self._aims[trigger.cycle] = (trigger, pulse + 1)
        if pulse + 1 == trigger.pulses:
            del self._aims[trigger.cycle]

    def _mark(self, trigger: Trigger, written_at: float) -> None:
        for marks in () if trigger.sham else self._marks:
            marks.add(written_at, trigger.code)


class Dispatcher(Aims):
    """For an output that is written at the moment itself. `waiting` shows the next order."""

    def __init__(
        self,
        plan: Plan,
        output: Output | None,
        events: EventFile,
        report: Callable[..., None],
        clock: Callable[[], float],
        waiting: Callable[[], bytes | None],
        marks: Sequence[Marks] = (),
    ) -> None:
        super().__init__(plan, events, report, clock, marks)
        self._output, self._waiting = output, waiting
        self._pulse: Written | None = None  # while the line is active
        self._unreported: Written | None = None

    def aim(self, trigger: Trigger, zero: float) -> None:
        super().aim(trigger._replace(sham=trigger.sham or not self._output), zero)

    def cancel(self, cycle: int) -> None:
        self._aims.pop(cycle, None)
        self._report_pulse()
        self._report("cancelled", cycle)

    def allow(self, until: float, given: int) -> None:
        """A time in the past also cuts a pulse short."""
        super().allow(until, given)
        if until < self._clock():
            self._end_pulse()

    def wake_at(self) -> float:
        if self._pulse:
            report_s = REPORT_AFTER_S if self._unreported else math.inf
            return self._pulse.at + min(self._plan.pulse_s, report_s)
        if not self._aims:
            return math.inf
        trigger, pulse = self._aims[min(self._aims)]
        return trigger.pulse_at(pulse) - LEAD_S

    def step(self) -> None:
        """Do the next thing, if it is due. Raises OutputError, or OSError from the record."""
        if self._clock() < self.wake_at():
            return
        if self._pulse:
            if self._clock() >= self._pulse.at + self._plan.pulse_s:
                self._end_pulse()
            self._report_pulse()
            return
        trigger, pulse = self._aims[min(self._aims)]
        if window := self._window(trigger, pulse):
            self._deliver(trigger, pulse, *window)
        else:
            self._drop(trigger, "limit")

    def _deliver(self, trigger: Trigger, pulse: int, write_at: float, latest: float) -> None:
        clock, output = self._clock, None if trigger.sham else self._output
        self._events.announce(
            self._rows.row(trigger, pulse, self.zero, write_at, self._plan.pulse_s, "pending")
        )
        while (
            not (interrupted := self._must_obey(trigger, write_at)) and clock() < write_at - DEAF_S
        ):
            pass
        if interrupted:
            self._events.retract()
            return
        while (now := clock()) < write_at:
            pass
        if now > latest:
            self._events.retract()
            self._drop(trigger, "late")
            return
        if output:
            output.fire(trigger.code)
        self._limits.record(clock())
        self._pulse = self._unreported = Written(trigger, pulse, now)
        self._advance(trigger, pulse)
        self._mark(trigger, now)

    def _must_obey(self, trigger: Trigger, write_at: float) -> bool:
        """Close to a write, an order waits if it could only make that write late."""
        if (order := self._waiting()) is None:
            return False
        ready_at = self._clock() + REDO_S
        if ready_at < write_at:
            return True
        if len(order) == AIM.size:
            newer, _ = read_aim(order)
            return newer.cycle == trigger.cycle and newer.write_at > ready_at
        return order != PING

    def _report_pulse(self) -> None:
        if self._unreported:
            self._report("pulse", *self._unreported)
            self._unreported = None

    def _drop(self, trigger: Trigger, reason: str) -> None:
        """The rest of a burst goes too."""
        del self._aims[trigger.cycle]
        self._begun = trigger.cycle
        self._report("dropped", trigger.cycle, reason)

    def _end_pulse(self) -> None:
        if self._pulse is None:
            return
        (trigger, pulse, written_at), self._pulse = self._pulse, None
        duration_s = self._clock() - written_at
        try:
            if self._output and not trigger.sham:
                self._output.clear()
        finally:
            self._report_pulse()
        delivery = "confirmed" if self._output else "dry_run"
        self._events.confirm(
            self._rows.row(trigger, pulse, self.zero, written_at, duration_s, delivery)
        )
