"""Stages 1 to 4, which last as long as one connection to the source."""

import math
from functools import partial

import numpy as np

from phaseloop.dsp.tracking import PRESENT_DB
from phaseloop.engine.account import PulseAccount
from phaseloop.engine.reasons import Reason
from phaseloop.engine.scoring import Scoring
from phaseloop.engine.sink import Sink
from phaseloop.engine.stage1_timing.clock import SampleClock, Timed
from phaseloop.engine.stage1_timing.decimation import Decimator
from phaseloop.engine.stage2_quality.axes import AxesFollower, Direction
from phaseloop.engine.stage2_quality.cleaner import Cleaner
from phaseloop.engine.stage2_quality.trace import StimulusTrace
from phaseloop.engine.stage2_quality.wire import Wire
from phaseloop.engine.stage3_phase.fixed import FixedPhase
from phaseloop.engine.stage3_phase.tracker import PhaseTracker
from phaseloop.engine.stage3_phase.worker import Worker
from phaseloop.engine.stage4_gates.gates import Gates, Verdict
from phaseloop.engine.stage4_gates.sleep import SleepGate
from phaseloop.engine.trigger import Written
from phaseloop.settings.model import OtherRhythm, Settings
from phaseloop.settings.rates import decimation_factor
from phaseloop.settings.rhythm import Band
from phaseloop.settings.rules import SettingError, check_against
from phaseloop_drivers.stream import Chunk, StreamInfo

UNSTIMULATED_CYCLES = 0.9  # between scores of withheld cycles; not 1, so they fall on every phase


class Pipeline:
    """Each chunk is timed as it comes. Chunks then gather, and go on together."""

    def __init__(
        self,
        settings: Settings,
        info: StreamInfo,
        account: PulseAccount,
        sink: Sink,
        worker: Worker,
        direction: Direction,
    ) -> None:
        check_against(settings, info)
        self.info = info
        self.timed: Timed | None = None  # the newest chunk
        self.verdict: Verdict | None = None  # the newest
        self._account, self._sink = account, sink
        self._factor = decimation_factor(settings, info.rate_hz)
        self._clock = SampleClock(info.rate_hz, sink.notice, self._factor)
        self._gathered: list[Timed] = []
        self.wire = Wire(settings, info, account, sink.notice) if settings.source.loopback else None
        self._decimator = Decimator(self._factor, info) if self._factor > 1 else None
        given = settings
        if self._decimator:  # for all but the wire, whose edges are timed to the source's sample
            settings, info = self._decimator.configure(settings), self._decimator.info
        self._decimated = info
        rhythm = settings.rhythm
        self._axes = AxesFollower(rhythm, info, direction, sink.notice) if rhythm.has_axes else None
        self._seen = (self._axes.rhythm, self._axes.info) if self._axes else (rhythm, info)
        self._sleep: tuple[Band, Cleaner, SleepGate] | None = None
        self._settings, self._worker = settings, worker
        self._trace = StimulusTrace(self._seen[0], settings, info.rate_hz, account, sink.notice)
        self._others: list[tuple[OtherRhythm, Cleaner, FixedPhase]] = []
        self._gates = Gates(settings, info.rate_hz, account, sink.notice)
        self._scoring = Scoring(self._gates.off_target, sink.notice)
        self._start_rhythm()
        self.configure(given)

    def check(self, settings: Settings) -> None:
        """Raise SettingError if `configure` cannot take these."""
        check_against(settings, self.info)
        if decimation_factor(settings, self.info.rate_hz) < self._factor:
            raise SettingError(
                ("gates", "rhythms"),
                f"the stream is decimated to {self._decimated.rate_hz:g} Hz, which is too slow "
                "for one of these. Restart the daemon to take it",
            )

    def configure(self, settings: Settings) -> None:
        """Take new gates. What they leave unchanged stays warm."""
        self.run()
        if self._decimator:
            settings = self._decimator.configure(settings)
        self._settings = settings
        kept, self._others = self._others, []
        for keys in settings.gates.rhythms:
            same = next((k for k, other in enumerate(kept) if other[0] == keys), None)
            self._others.append(self._other(keys, settings) if same is None else kept.pop(same))
        for cleaner in (self._cleaner, *(cleaner for _, cleaner, _ in self._others)):
            cleaner.configure(settings)
        self._gates.configure(settings)
        self._configure_sleep(settings)

    def gather(self, chunk: Chunk) -> Timed:
        timed = self._clock.place(chunk)
        if timed.break_s:
            self.run()  # what lies before a break is not joined to what follows it
        self.timed = timed
        self._gathered.append(timed)
        return timed

    def run(self) -> Verdict | None:
        """Take what has gathered through the stages. None if that was too little for a verdict."""
        gathered = self._gathered
        if not gathered:
            return None
        whole = gathered[-1]
        if len(gathered) > 1:
            whole = Timed(np.concatenate([each.samples for each in gathered]), *whole[1:])
        gathered.clear()
        if self.wire:
            self.wire.follow(whole)
        timed = self._decimator.decimate(whole) if self._decimator else whole
        return self._judge(timed) if timed else None

    def _judge(self, timed: Timed) -> Verdict:
        axes = self._axes
        estimate = self._phase.follow(self._cleaner.clean(axes.follow(timed) if axes else timed))
        if self._others:
            estimate.others = [phase.follow(each.clean(timed)) for _, each, phase in self._others]
        self.verdict = verdict = self._gates.judge(estimate)
        if axes:
            verdict.reason = verdict.reason or axes.refusal
        if self._sleep:
            # As a fault does, this stops every kind of stimulus, and the rest of a burst.
            _, cleaner, gate = self._sleep
            refusal = gate.judge(cleaner.clean(timed))
            estimate.fault = estimate.fault or refusal
        if wire := self.wire:
            verdict.unstated_s = wire.unstated_s
            verdict.wire_until = wire.free_at + self._settings.loop_delay_s + wire.unstated_s
        assert estimate.values is not None
        self._sink.estimates(estimate.values, timed.newest, timed.period, estimate.frequency_hz)
        self._learn_from(verdict)
        return verdict

    def _learn_from(self, verdict: Verdict) -> None:
        """What the earlier stages need to know for the chunks to come."""
        estimate = verdict.estimate
        self._cleaner.inspection.has_rhythm = (estimate.snr_db or 0) > PRESENT_DB
        if verdict.reason is Reason.OFF_TARGET and estimate.newest > self._scoring.last_at:
            ahead_s = self._settings.loop_delay_s + verdict.unstated_s
            phase_deg = math.degrees(estimate.phase) + 360 * ahead_s / estimate.cycle_s
            time = estimate.newest + UNSTIMULATED_CYCLES * estimate.cycle_s
            self._score(
                estimate.newest + ahead_s, phase_deg, time, estimate.expected_error_deg, False
            )
        # The steeper filter must go with the decay: it rings after a short blank on every cycle.
        if (self._trace.decays and self._settings.gates.auto_blanking) != self._cleaner.is_steep:
            self._start_rhythm()

    def _start_rhythm(self) -> None:
        settings, rhythm = self._settings, self._settings.rhythm
        self._cleaner = Cleaner(
            self._seen[0], settings, self._seen[1], self._account, self._trace, self._sink.notice
        )
        horizon_s = settings.loop_delay_s + settings.output.likely_lead_s()
        self._phase = PhaseTracker(
            rhythm, self._cleaner.layout, horizon_s, self._scoring.notice, self._worker
        )
        self._trace.hurry()

    def aimed(self, cycle: int, ahead_s: float, last_reached: bool) -> None:
        """Tell the phase stage how far ahead its estimate was used."""
        assert self.timed
        self._phase.aimed(cycle, ahead_s / self.timed.period / self._factor, last_reached)

    def score(self, pulse: Written) -> None:
        """Have the phase that a stimulus met measured, once the signal after it is in."""
        trigger, time = pulse.trigger, pulse.at + pulse.trigger.unstated_s
        if self.timed and not math.isnan(trigger.target_deg):
            lands = time + self._settings.loop_delay_s
            self._score(lands, trigger.target_deg, time, trigger.expected_error_deg, True)

    def _score(
        self, lands: float, target_deg: float, time: float, expected_deg: float, real: bool
    ) -> None:
        assert self.timed
        # In the source's samples, from the newest that the phase stage has.
        ahead = (lands - self.timed.newest) / self.timed.period
        ahead += sum(len(each.samples) for each in self._gathered)
        ahead += self._decimator.behind if self._decimator else 0
        self._phase.score(self._phase.count - 1 + ahead / self._factor, target_deg, time)
        self._scoring.expect(time, expected_deg, real)

    def finish(self) -> None:
        self.run()
        self._phase.finish()

    def _configure_sleep(self, settings: Settings) -> None:
        if not (keys := settings.gates.sleep):
            self._sleep = None
            return
        band, notice = keys.band(settings.rhythm), self._sink.notice
        if not self._sleep or self._sleep[0] != band:
            # The faults of the rhythm's own channel are already told.
            notify = partial(notice, channel=", ".join(band.weights)) if keys.channel else _untold
            cleaner = Cleaner(band, settings, self._decimated, self._account, self._trace, notify)
            self._sleep = band, cleaner, SleepGate(keys, self._decimated.rate_hz, notice)
        _, cleaner, gate = self._sleep
        cleaner.configure(settings)
        gate.keys = keys

    def _other(
        self, keys: OtherRhythm, settings: Settings
    ) -> tuple[OtherRhythm, Cleaner, FixedPhase]:
        notify = partial(self._sink.notice, channel=", ".join(keys.weights))
        cleaner = Cleaner(keys, settings, self._decimated, self._account, self._trace, notify)
        return keys, cleaner, FixedPhase(keys, cleaner.layout)


def _untold(event: str, /, **fields: object) -> None:
    """Drops a notice."""
