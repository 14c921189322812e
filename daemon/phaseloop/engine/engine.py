"""The engine: chunks of samples, commands and reports in; aims out.

Its decisions depend on nothing but its arguments, so a recorded session replays exactly.
"""

import dataclasses
import math
from functools import partial

from phaseloop.engine.account import PulseAccount
from phaseloop.engine.pipeline import Pipeline
from phaseloop.engine.reasons import Reason
from phaseloop.engine.sink import Orders, Sink
from phaseloop.engine.stage1_timing.clock import Timed
from phaseloop.engine.stage2_quality.axes import Direction
from phaseloop.engine.stage3_phase.worker import InlineWorker, Worker
from phaseloop.engine.stage5_schedule.protocol import Progress
from phaseloop.engine.stage5_schedule.ramps import Ramps
from phaseloop.engine.stage5_schedule.requests import Failure, Request
from phaseloop.engine.stage5_schedule.schedule import Schedule
from phaseloop.engine.stage6_interlock.interlock import Interlock, Totals
from phaseloop.engine.stage6_interlock.table import Cause, Command, Event, Standing, State
from phaseloop.engine.status import Checkpoint, Status
from phaseloop.engine.tally import CycleTally
from phaseloop.engine.trigger import (
    LEAD_S,
    Dropped,
    Opened,
    Report,
    Trigger,
    Underrun,
    Unmarked,
    Written,
)
from phaseloop.settings.model import Settings
from phaseloop_drivers.outputs.sound import SineSettings
from phaseloop_drivers.stream import Chunk, StreamInfo

# A look takes what has gathered through stages 2 to 6. Far from a write, samples gather and are
# transformed in batches; near it, every chunk gets a look.
LOOK_SHARE = 0.5  # of the time left until the write, so that no estimate can leap over it
# A wait ends with a whole chunk, so it overruns. Where a chunk is longer than this, the overrun
# would use up that margin and miss weak cycles, so the look comes one chunk sooner. With shorter
# chunks that would save few cycles, for a quarter more looks.
LONG_CHUNK_CYCLES = 1 / 64
LONGEST_GATHER_S = 0.025  # longer batches are no cheaper, and would find faults later
LEAST_SPARED = 3  # chunks; a sleep and the read after it cost as much as reading so many
CATCH_UP_S = 0.0005  # to wake and take in what has queued, before the sample that is looked at


class Engine:
    def __init__(
        self,
        settings: Settings,
        totals: Totals,
        orders: Orders,
        sink: Sink,
        worker: Worker | None = None,
    ) -> None:
        self.settings = settings
        self._orders, self._sink, self._worker = orders, sink, worker or InlineWorker()
        self._account = account = PulseAccount(totals.limits(settings), orders)
        self._tally = CycleTally(account, sink.notice)
        self._pipeline: Pipeline | None = None
        self._direction = Direction(totals.direction)
        progress = Progress(
            settings.protocol, totals.seed, totals.position_s, totals.triggers, totals.counted
        )
        self._schedule = Schedule(
            settings, progress, account, self._tally, sink.notice, totals.search
        )
        self._interlock = Interlock(settings, totals, account)
        self._schedule.cycles.lead_s += (output := settings.output).likely_lead_s()
        self._ramps = Ramps(output.ramp_s) if isinstance(output, SineSettings) else None
        self._max_age_s = settings.safety.max_age_ms / 1000
        self._gather_s = min(LONGEST_GATHER_S, self._max_age_s / 4) * (not settings.session.outlet)
        self._next_look, self._last_arrival = -math.inf, math.inf
        self._cycle_s = 1 / settings.rhythm.frequency_hz
        self._quiet_in: int | None = None  # the repeat of a blind protocol

    # The signal.

    def connect(self, now: float, info: StreamInfo) -> None:
        """A stream begins. Raises SettingError if the settings do not fit it."""
        self.disconnect(now)
        self._pipeline = Pipeline(
            self.settings, info, self._account, self._sink, self._worker, self._direction
        )
        self._next_look, self._last_arrival = -math.inf, math.inf
        before = self._interlock.source
        if self._interlock.is_other_source(info.identity):
            self._sink.notice(
                "source_changed",
                message=f"The source was {before or 'unnamed'}, and is now "
                f"{info.identity or 'unnamed'}. Check whose signal this is, then arm.",
            )
            self.handle(now, Cause.SOURCE_CHANGED)

    def disconnect(self, now: float) -> None:
        if self._pipeline:
            self._abort(now, Reason.BAD_SIGNAL)
            self._pipeline.run()
            self._pipeline = None
            self._schedule.interrupt()

    def feed(self, chunk: Chunk) -> Timed:
        pipeline, now, schedule = self._pipeline, chunk.arrival, self._schedule
        assert pipeline is not None, "connect comes first"
        if now >= schedule.cycles.closes_at:
            schedule.cycles.advance(now, self._cycle_s)
        if now - self._last_arrival > self._max_age_s:
            self._sink.notice("stale_data", pause_ms=round(1000 * (now - self._last_arrival)))
        self._last_arrival = now
        timed = pipeline.gather(chunk)
        chunk_s = len(timed.samples) * timed.period
        if self._interlock.armed:
            schedule.progress.pass_time(chunk_s)
        if timed.newest >= self._next_look or timed.break_s:
            self._look(now, pipeline, chunk_s)
        return timed

    def _look(self, now: float, pipeline: Pipeline, chunk_s: float) -> None:
        verdict, schedule, tally = pipeline.run(), self._schedule, self._tally
        if verdict is None:
            self._next_look = -math.inf
            return
        self.enforce_limits(now)
        if self._interlock.armed and not schedule.follow_protocol():
            self._end_protocol(now)
        buffer_s = schedule.cycles.lead_s - LEAD_S
        if pipeline.wire and pipeline.wire.quiet and self._may_tell():
            pipeline.wire.try_again()
            self.handle(now, Cause.STIMULUS_UNSEEN)
        if wanted := schedule.plan(now, verdict):
            decision = self._interlock.decide(wanted, buffer_s)
            if isinstance(decision, Trigger):
                tally.reason = None
                if self._ramps:
                    decision = self._ramps.shape(
                        decision, partial(self._ends_within, now, decision)
                    )
                self._account.aim(decision)
            else:
                tally.withhold(decision)
            if wanted.ahead_s is not None:
                pipeline.aimed(tally.number, wanted.ahead_s, schedule.cycles.reached)

        estimate = verdict.estimate
        self._cycle_s, left_s = estimate.cycle_s, schedule.cycles.write_at - buffer_s - now
        overrun_s = chunk_s if chunk_s > LONG_CHUNK_CYCLES * estimate.cycle_s else 0.0
        wait_s = min(LOOK_SHARE * left_s - overrun_s, self._gather_s, estimate.cycle_s / 4)
        waiting_for_good_samples = estimate.doubt and not estimate.fault
        self._next_look = -math.inf if waiting_for_good_samples else estimate.newest + wait_s

    def _end_protocol(self, now: float) -> None:
        # A timed block has room for its last pulse. A counted one ends as that pulse begins.
        if not self.settings.protocol.block_triggers or self._interlock.last_pulse_is_over(now):
            self.handle(now, Cause.PROTOCOL_END)
            self._sink.notice("protocol_finished")

    def _ends_within(self, now: float, trigger: Trigger, seconds: float) -> bool:
        """Whether the block, or the session's dose, is over so soon after this trigger."""
        progress, ahead_s = self._schedule.progress, trigger.write_at - now + seconds
        block_ends = (
            progress.step(ahead_s, round(seconds * trigger.frequency_hz)) is not progress.step()
        )
        return block_ends or self._interlock.ends_within(trigger, seconds)

    def _may_tell(self) -> bool:
        """Only a real block can find the wire quiet, so a blind run waits for the repeat's end."""
        protocol, step = self.settings.protocol, self._schedule.progress.step()
        if not (protocol.blind and step and step.block and self._interlock.armed):
            return True
        repeat = (step.block - 1) // len(protocol.conditions)
        self._quiet_in = repeat if self._quiet_in is None else self._quiet_in
        if over := repeat != self._quiet_in:
            self._quiet_in = None
        return over

    def finish(self) -> None:
        """Score the last stimuli."""
        if self._pipeline:
            self._pipeline.finish()

    # Commands and reports.

    def handle(self, now: float, event: Event) -> None:
        """Every change of arming goes through here."""
        interlock, before = self._interlock, self._interlock.standing
        interlock.handle(now, event)
        if interlock.standing.cause is before.cause:
            return
        self._orders.allow(interlock.until, self._account.limits.count)
        if interlock.armed:
            self._sink.notice("armed")
        else:
            self._abort(now, Reason.DISARMED)
            self._schedule.pause()
            if self._ramps:
                self._ramps.pause()
            self._sink.notice("disarmed", cause=interlock.standing.cause)
            self._schedule.requests.give_up(now, Failure.DISARMED)

    def arm(self, now: float, reset: bool = False, seed: int | None = None) -> None:
        """Go through with an arm. `reset` starts totals and protocol afresh, from this seed."""
        if self.standing.state is not State.ARMING:
            self.handle(now, Cause.RESET if reset else Command.ARM)
        if reset and self.standing.state is State.ARMING:
            self._interlock.reset()
            self._schedule.restart(seed)
        self.handle(now, Command.READY)

    def enforce_limits(self, now: float) -> bool:
        """Returns whether one has disarmed."""
        limit = self._interlock.limit_reached(now)
        if limit and self._schedule.progress.remaining_triggers == 0:
            self._end_protocol(now)  # which was planned to use the limit up
        elif limit:
            self.handle(now, limit)
        return limit is not None

    def request(self, now: float, request: Request) -> None:
        """Ask for one trigger. The answer is a notice: `request_met` or `request_failed`."""
        self._schedule.requests.add(request)
        self._next_look = -math.inf
        if not self._interlock.armed:  # it must not lie in wait for an arm
            self.give_up(now, Failure.DISARMED, request.number)

    def give_up(self, now: float, failure: Failure, number: int) -> None:
        """Withdraw a request. If its pulse turns out to have left, it is met all the same."""
        self._schedule.requests.give_up(now, failure, number)

    def reload(self, now: float, settings: Settings) -> None:
        """Take the target and the gates of these. Raises SettingError, changing nothing."""
        rhythm = self.settings.rhythm.model_copy(update={"target_deg": settings.rhythm.target_deg})
        merged = self.settings.model_copy(update={"rhythm": rhythm, "gates": settings.gates})
        if self._pipeline:
            self._pipeline.check(merged)
            self._abort(now, Reason.MISSED)
            self._pipeline.configure(merged)
        self.settings, self._schedule.target_deg = merged, rhythm.target_deg

    def hear(self, now: float, report: Report) -> None:
        """Take a report of the trigger process."""
        self._account.book(now, report)
        self._schedule.hear(report)
        cycles, current = self._schedule.cycles, self._tally.number
        if isinstance(report, Opened):
            cycles.lead_s = report.lead_ms / 1000
            self._sink.notice("card_opened", lead_ms=report.lead_ms)
        elif isinstance(report, Underrun):
            self._sink.notice("underrun")
        elif isinstance(report, Unmarked):
            self._sink.notice("mark_dropped")
        elif isinstance(report, Dropped):
            self._sink.notice("trigger_dropped", reason=report.reason)
            if report.cycle == current:
                cycles.written(cycles.write_at)
        elif isinstance(report, Written) and report.pulse == 0:
            trigger = report.trigger
            if trigger.cycle == current:
                cycles.written(trigger.write_at)
            self._tally.revise(trigger.cycle)
            if self._pipeline:
                self._pipeline.score(report)

    def _abort(self, now: float, reason: Reason) -> None:
        self._schedule.cycles.advance(now, self._cycle_s)
        self._schedule.abort(now, self._cycle_s, reason)

    # Questions.

    @property
    def standing(self) -> Standing:
        return self._interlock.standing

    def wanted_at(self, chunk: Chunk, timed: Timed) -> float:
        """After this chunk, until when the source can be left unread at no cost to any aim.

        The chunk that will be looked at is still read as it comes.
        """
        period, next_look = timed.period, self._next_look
        if next_look - chunk.arrival <= LEAST_SPARED * len(chunk.samples) * period:
            return -math.inf
        looked_at = next_look + (timed.newest - next_look) % period  # when that sample is taken
        return looked_at - max(period / 2, CATCH_UP_S) if timed.by_stamps else -math.inf

    def checkpoint(self, now: float) -> Checkpoint:
        interlock, account, progress = self._interlock, self._account, self._schedule.progress
        totals = Totals(
            progress.seed,
            account.limits.count,
            account.limits.recent,
            interlock.armed_s(now),
            progress.position_s,
            interlock.source,
            tuple(sorted(self.standing.holds)),
            progress.counted,
            direction=self._direction.parts,
            search=self._schedule.search.stretches if self._schedule.search else (),
        )
        pulses = account.fired + account.sham + account.in_doubt
        return Checkpoint(now, self.standing.state, totals, pulses)

    def checkpoint_if_armed(self, now: float, reset: bool, seed: int) -> Checkpoint:
        """What `arm` will make of it, to be stored before it does."""
        point, standing = self.checkpoint(now), self.standing.after(Command.READY)
        totals = dataclasses.replace(point.totals, holds=tuple(standing.holds))
        if reset:
            totals = Totals(
                seed, recent=totals.recent, source=totals.source, direction=totals.direction
            )
        return Checkpoint(now, standing.state, totals, point.pulses)

    def status(self, now: float) -> Status:
        pipeline, account, progress = self._pipeline, self._account, self._schedule.progress
        protocol, step = self.settings.protocol, progress.step()
        return Status(
            standing=self.standing,
            connected=pipeline is not None,
            sample_age_s=now - pipeline.timed.newest if pipeline and pipeline.timed else None,
            estimate=pipeline.verdict.estimate if pipeline and pipeline.verdict else None,
            withholding=self._tally.reason,
            target_deg=self._schedule.fixed_target_deg(),
            block=step.block if step and 0 < step.block <= protocol.blocks else None,
            remaining_s=progress.remaining_s,
            remaining_triggers=progress.remaining_triggers,
            search=self._schedule.search.finding if self._schedule.search else None,
            fired=account.fired,
            sham=account.sham,
            withheld=dict(+self._tally.withheld),
            dropped=dict(account.dropped),
            late_s=[at - trigger.pulse_at(pulse) for trigger, pulse, at in account.recent],
            wire_delay_s=pipeline.wire.delay_s if pipeline and pipeline.wire else None,
            since_pulse_s=now - account.last_at,
            pulses=tuple(account.recent),
            refusal=pipeline.verdict.reason if pipeline and pipeline.verdict else None,
            direction=self._direction.parts,
            resting=step is not None and step.condition is None,
        )
