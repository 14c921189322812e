"""Turns the gates' verdict and the protocol into the next stimulus wanted."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from phaseloop.engine.account import PulseAccount
from phaseloop.engine.reasons import Reason
from phaseloop.engine.sink import Notify
from phaseloop.engine.stage4_gates.gates import Verdict
from phaseloop.engine.stage5_schedule.cycles import Cycles
from phaseloop.engine.stage5_schedule.protocol import Progress, Step
from phaseloop.engine.stage5_schedule.requests import Request, Requests
from phaseloop.engine.stage5_schedule.search import Search, Stretch
from phaseloop.engine.tally import CycleTally
from phaseloop.engine.trigger import Ended, Report, Trigger, Written
from phaseloop.settings.model import Settings
from phaseloop.settings.protocol import Condition


@dataclass(slots=True)
class Wanted:
    """What the schedule gives for the cycle being planned."""

    trigger: Trigger | Reason
    newest: float  # the time of the newest sample behind it
    ahead_s: float | None = None  # from there to the stimulus; None where the phase is unknown


class Schedule:
    def __init__(
        self,
        settings: Settings,
        progress: Progress,
        account: PulseAccount,
        tally: CycleTally,
        notify: Notify,
        searched: Sequence[Stretch] = (),
    ) -> None:
        self.progress, self.cycles = progress, Cycles(tally)
        self.target_deg = settings.rhythm.target_deg  # for conditions that have none of their own
        self.requests = Requests(settings, account, tally, notify)
        self.search: Search | None = None
        if settings.protocol.search:
            self.search = Search(settings.protocol, progress.seed, searched, notify)
        self._on_request = settings.protocol.on_request
        self._request: Request | None = None  # the one being planned for
        self._account, self._tally, self._notify = account, tally, notify
        self._conditions, self._code = settings.protocol.conditions, settings.output.code
        self._loop_delay_s, self._pulses = settings.loop_delay_s, settings.protocol.pulses
        burst = settings.protocol.burst
        self._spacing_s = burst.interval_ms / 1000 if burst else 0.0
        self._busy_s = (self._pulses - 1) * self._spacing_s + settings.output.busy_ms() / 1000
        self._step: Step | None = None  # None while the protocol's clock stands
        self._drawn_after = 0  # the cycle whose trigger last used up the random draws
        self._planned_at = 0.0  # the latest plan's write time, from which an open loop runs on

    def follow_protocol(self) -> bool:
        """Move on to the step that now holds. Returns False at the protocol's end."""
        if (step := self.progress.step()) is self._step is not None:
            return True
        self._step = step = self.search.follow(step) if self.search else step
        # The target changes, so this cycle's time says nothing about the next aim.
        self._tally.withhold(self._tally.why_not())
        self.cycles.plan(self.cycles.write_at)
        if step and step.condition is None:
            self._notify("rest_started", next_block=step.block)
        elif step and step.condition is not None and step.block:
            label = self._conditions[step.condition].label
            self._notify("block_started", block=step.block, condition=label)
        return step is not None

    def pause(self) -> None:
        self._step = None
        self.interrupt()

    def interrupt(self) -> None:
        """What the signal does from now on may not be comparable with what it did."""
        if self.search:
            self.search.interrupt()

    def restart(self, seed: int | None) -> None:
        self.progress.restart(seed)
        if self.search:
            self.search.restart(self.progress.seed)

    def hear(self, report: Report) -> None:
        """Take a report that the account has booked. A pulse in doubt counts as given."""
        if isinstance(report, Written) and report.pulse == 0:
            self.progress.count(1)
            if self.search:
                self.search.count_trigger()
        elif isinstance(report, Ended):
            self.progress.count(math.ceil(report.unreported / self._pulses))
        self.requests.hear(report)

    def fixed_target_deg(self) -> float | None:
        """The target of the block under way or next; None if it has no fixed one."""
        condition = self._conditions[self.progress.coming_condition()]
        if condition.kind in ("random_phase", "open_loop"):
            return None
        return self._target_of(condition)

    def _target_of(self, condition: Condition) -> float:
        if self.search:
            return self.search.target_deg
        return self.target_deg if condition.target_deg is None else condition.target_deg

    def abort(self, now: float, period: float, reason: Reason) -> None:
        """Withhold this cycle, whose phase is unknown, and the rest of any burst."""
        self._account.cancel_all()
        self._tally.withhold(reason)
        self.cycles.plan(min(self.cycles.write_at, now + period))

    def plan(self, now: float, verdict: Verdict) -> Wanted | None:
        """None leaves things as they stand."""
        estimate, cycles = verdict.estimate, self.cycles
        if self._on_request and (request := self.requests.first(now)) is not self._request:
            self._request = request
            cycles.retarget(self._account.owed()[1])
        if self.search and self._step:
            self.search.measure(estimate)
        if estimate.fault:
            self.abort(now, estimate.cycle_s, estimate.fault)
            return Wanted(estimate.fault, estimate.newest)
        if estimate.doubt:
            if cycles.write_at < math.inf:
                return None  # an aim from sound samples is better than one from these
            cycles.plan(now + estimate.cycle_s)
            return Wanted(estimate.doubt, estimate.newest)
        return self._aim(now, verdict)

    def _aim(self, now: float, verdict: Verdict) -> Wanted:
        estimate, step, progress = verdict.estimate, self._step, self.progress
        if (triggered := self._account.last_triggered(self._tally.number)) > self._drawn_after:
            self._drawn_after = triggered
            progress.draw_next()
        delay_s = self._loop_delay_s + verdict.unstated_s
        index = step.condition if step and step.condition else 0
        condition, request = self._conditions[index], self._request
        open_loop = condition.kind == "open_loop"
        if open_loop:
            target_deg, on_target = math.nan, self._planned_at
        else:
            own_deg = self._target_of(condition)
            if request and request.target_deg is not None:
                own_deg = request.target_deg
            target_deg = progress.random_deg if condition.kind == "random_phase" else own_deg
            turns = target_deg / 360 - estimate.phase / math.tau
            on_target = estimate.newest - delay_s + turns * estimate.cycle_s
        write_at = self._planned_at = self.cycles.choose(now, on_target, estimate.cycle_s)
        ahead_s = write_at + delay_s - estimate.newest

        cycle, wanted = self._tally.number, Wanted(Reason.REST, estimate.newest, ahead_s)
        then = progress.step(ahead_s + self._busy_s, self._account.unreported(cycle))
        if not step or step.condition is None or then is not step:
            return wanted
        if refusal := verdict.refusal(ahead_s, open_loop):
            wanted.trigger = refusal
        elif self._on_request and not (
            request and write_at <= request.until and self.requests.claim(cycle)
        ):
            wanted.trigger = Reason.NOT_REQUESTED
        elif progress.pause_s and write_at - self._account.owed(cycle)[1] < progress.pause_s:
            wanted.trigger = Reason.INTERVAL
        else:
            wanted.trigger = Trigger(
                cycle,
                write_at,
                self._pulses,
                self._spacing_s,
                (request and request.code) or condition.code or self._code,
                condition.kind == "sham",
                target_deg,
                estimate.frequency_hz,
                estimate.amplitude,
                math.nan if open_loop else estimate.expected_error_deg,
                step.block,
                index,
                unstated_s=verdict.unstated_s,
            )
        return wanted
