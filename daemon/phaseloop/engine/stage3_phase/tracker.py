"""The phase of the rhythm to stimulate: estimated at every sample, tracked, and reviewed."""

import cmath
import math
from collections import deque
from functools import lru_cache, partial

import numpy as np

from phaseloop.dsp.arrays import Complexes
from phaseloop.dsp.estimator import SlidingTransform, echt
from phaseloop.dsp.learning import Learner
from phaseloop.dsp.reference import EDGE_CYCLES
from phaseloop.dsp.tracking import SEGMENT_CYCLES, Tracker
from phaseloop.engine.reasons import Reason
from phaseloop.engine.sink import Notify
from phaseloop.engine.stage2_quality.cleaned import HOP_CYCLES, Cleaned, Layout, Piece
from phaseloop.engine.stage3_phase.estimate import Estimate
from phaseloop.engine.stage3_phase.review import Findings, Past, Reviewer
from phaseloop.engine.stage3_phase.stored_fit import agrees, purpose, restored
from phaseloop.engine.stage3_phase.worker import Worker
from phaseloop.settings.rhythm import Rhythm, Tracking

HOPS_PER_REVIEW = 6  # rarer reviews cost less, since each also reads a margin, but learn later
FIRST_REVIEW_HOP = 4  # the first with examples that are clear of the reference's edges
HOPS_TO_FINISH = 2  # findings take effect at a fixed sample, so that replay matches live
RETUNE_SHARE = 0.001  # a smaller change of frequency moves the phase by under 0.3°
NOW_ALLOWANCE_DB = 5.0  # one estimate fades deeper than a segment does
MOST_HORIZON_CYCLES = 4  # bounds the past that is kept; few rhythms can be foreseen further
HORIZON_MEMORY_CYCLES = 20  # averages out chunk jitter, yet follows a new delay within 2 s
GAIN_NEWS_CYCLES = 1000  # the wait between reports of the calibration doubles up to this


class PhaseTracker:
    """Samples are numbered from 0, and `count` have been taken."""

    def __init__(
        self, rhythm: Rhythm, layout: Layout, loop_delay_s: float, notify: Notify, worker: Worker
    ) -> None:
        self.count = 0
        self._rhythm, self._layout, self._notify, self._worker = rhythm, layout, notify, worker
        rate_hz, self._frequency_hz = layout.rate_hz, rhythm.frequency_hz
        cycle, slowest = rate_hz / rhythm.frequency_hz, rate_hz / rhythm.range_hz[0]
        design = rhythm.design(calibrated=rhythm.calibration != "none")
        self._echt_at = lru_cache(1)(partial(echt, design, layout.chain, rate_hz))
        taps = Learner.taps_for(cycle) if rhythm.estimator == "learned" else 0
        taps = max(taps, design.window(rate_hz, rhythm.range_hz[0]))
        self._margin = taps + round((2 * EDGE_CYCLES + MOST_HORIZON_CYCLES) * slowest)
        keep = HOPS_PER_REVIEW * layout.hop + self._margin
        self._sliding = SlidingTransform(taps, layout.rows, keep)
        memory = (rhythm.tracking or Tracking()).memory_cycles / HOP_CYCLES
        self._spectrum = Tracker(
            rate_hz, rhythm.frequency_hz, rhythm.range_hz, memory, layout.hop, layout.chain
        )
        self._tracked_at = -math.inf
        learned = rhythm.estimator == "learned"
        earlier = restored(rhythm, rate_hz, layout.rows) if learned else None
        if learned and rhythm.fit and not earlier:
            notify(
                "fit_unused",
                message=f"rhythm.fit was made for {rhythm.fit.made_for}, and this is "
                f"{purpose(rhythm, rate_hz)}. Learning starts afresh. Calibrate again.",
            )
        self._reviewer = Reviewer(rhythm, rate_hz, layout.rows, layout.chain, earlier)
        self._findings, self._reviewed_at, self._gain_news_at = self._reviewer.first, 0, 0.0
        self._bad_spans: tuple[tuple[int, int], ...] = ()
        self._fit_waits = self._fit_doubted = False
        self._horizon = loop_delay_s * rate_hz  # samples from the newest to the stimulus
        self._aimed = (0, 0.0)  # the cycle last aimed, and its horizon
        self._stimuli: deque[tuple[float, float, float]] = deque()
        self._piece: Piece | None = None
        self._load()
        self._reviewed_kernels = self._kernels

    def follow(self, cleaned: Cleaned) -> Estimate:
        timed, sliding, hop = cleaned.timed, self._sliding, self._layout.hop
        values, start = np.empty((len(timed.samples), 2)), self.count
        for piece in cleaned.pieces:
            sliding.history.append(piece.samples)
            if piece.bad_spans is not self._bad_spans:
                self._bad_spans = piece.bad_spans
                self._choose_kernel()
            out = values[self.count - start : self.count - start + piece.samples.shape[1]]
            if piece.live_from is None:
                out[:] = np.nan
            else:
                sliding.estimate(out)
            self.count += len(out)
            if self.count % hop == 0:
                self._end_hop(piece)
        self._piece, findings = piece, self._findings
        value = complex(values.item(-2), values.item(-1))
        if self.count % hop == 0 and piece.live_from is not None:
            value = sliding.newest()  # the hop may have changed the kernel
        amplitude, phase, fault = abs(value), cmath.phase(value), cleaned.fault
        if findings.warp is not None and not fault:
            phase += findings.warp[round(math.degrees(phase))]
        elif self._rhythm.true_phase and cleaned.doubt is not Reason.BLANKING:
            fault = fault or Reason.WARMING_UP
        return Estimate(
            timed.newest,
            self.count,
            phase,
            amplitude,
            self._frequency_hz,
            timed.period * self._layout.rate_hz / self._frequency_hz,
            fault,
            cleaned.doubt,
            self._snr_db(amplitude, piece),
            findings.error.spread_deg(amplitude) if findings.error and not fault else math.nan,
            values,
            self._spectrum.background,
            self._spectrum.snr_db,
        )

    def aimed(self, cycle: int, horizon: float, last_reached: bool) -> None:
        """Average how far ahead each cycle's last aim reached: reviews judge and fit for that.

        A cycle that was given up before its write is left out, since that aim was still far off.
        """
        before, last = self._aimed
        if before and before != cycle and last_reached:
            self._horizon += (last - self._horizon) / min(before, HORIZON_MEMORY_CYCLES)
        self._aimed = (cycle, horizon)

    def score(self, position: float, target_deg: float, time: float) -> None:
        """Have a later review measure the phase at this sample position."""
        self._stimuli.append((position, target_deg, time))

    def finish(self) -> None:
        """Score the last stimuli."""
        self._worker.wait()
        hops = self.count // self._layout.hop - FIRST_REVIEW_HOP
        uncollected = hops >= 0 and hops % HOPS_PER_REVIEW < HOPS_TO_FINISH
        if uncollected and (findings := self._worker.finished()):
            self._report(findings)
        if self._piece:
            self._report(self._reviewer.review(self._past(self._piece)))

    def _snr_db(self, amplitude: float, piece: Piece) -> float | None:
        spectrum, oldest = self._spectrum, self.count - 2 * self._spectrum.segment_samples
        if piece.live_from is None or self._tracked_at < max(piece.live_from + 1, oldest):
            return None
        # A segment lags by half its length, so the newest estimate can veto it.
        now = 10 * math.log10(max(amplitude**2 / spectrum.background, 1e-12))
        return min(spectrum.snr_db, now + NOW_ALLOWANCE_DB)

    def _end_hop(self, piece: Piece) -> None:
        self._track(piece)
        # A stored fit is from another day, and no review has refitted it yet.
        fit, hop = self._findings.fit, self._layout.hop
        untried = fit and math.isnan(fit.error_ratio)
        self._fit_doubted = bool(untried) and not agrees(
            self._kernels, self._echt, self._sliding.history.windows(hop)
        )
        self._choose_kernel()
        hops = self.count // self._layout.hop - FIRST_REVIEW_HOP
        if hops % HOPS_PER_REVIEW == 0:
            past = self._past(piece)
            self._worker.start(lambda: self._reviewer.review(past))
        elif hops % HOPS_PER_REVIEW == HOPS_TO_FINISH and hops > 0:
            self._adopt(self._worker.finished())
            self._reviewed_kernels = self._kernels

    def _track(self, piece: Piece) -> None:
        spectrum, length = self._spectrum, self._spectrum.segment_samples
        if piece.live_from is None or self.count - length < piece.live_from:
            return
        # The taper makes up for a bad start of the segment.
        if piece.bad_spans[-1][1] > self.count - length * (1 - HOP_CYCLES / SEGMENT_CYCLES):
            return
        spectrum.update(self._sliding.history.last(length)[0])
        self._tracked_at = self.count
        if abs(spectrum.frequency_hz / self._frequency_hz - 1) > RETUNE_SHARE:
            self._frequency_hz = spectrum.frequency_hz
            self._load()

    def _past(self, piece: Piece) -> Past:
        fresh, self._reviewed_at = self.count - self._reviewed_at, self.count
        start = self.count - fresh - self._margin
        centre = self._frequency_hz / self._layout.rate_hz
        ripe = []
        while self._stimuli and self._stimuli[0][0] < self.count - EDGE_CYCLES / centre:
            position, target_deg, time = self._stimuli.popleft()
            ripe.append((position - start, target_deg, time))
        bad = ((-self._margin, 0), *piece.bad_spans, *piece.long_blanks)
        return Past(
            signal=self._sliding.history.last(self.count - start).copy(),
            fresh=fresh,
            bad_spans=[(first - start, last - start) for first, last in bad if last >= start],
            centre=centre,
            horizon=min(max(self._horizon, 0), MOST_HORIZON_CYCLES / centre),
            echt=self._echt,
            kernels=self._reviewed_kernels,
            stimuli=ripe,
        )

    def _adopt(self, findings: Findings | None) -> None:
        if findings is None:
            self._notify("review_late")
            return
        before, self._findings = self._findings, findings
        self._report(findings)
        if findings.fit and not math.isnan(findings.fit.error_ratio):
            if not before.fit or math.isnan(before.fit.error_ratio):
                self._notify("fit_adopted", error_ratio=round(findings.fit.error_ratio, 3))
        elif before.fit and not findings.fit:
            self._notify("fit_dropped")
        if (calibration := findings.calibration) and self.count >= self._gain_news_at:
            longest_wait = GAIN_NEWS_CYCLES * self._layout.hop / HOP_CYCLES
            self._gain_news_at = self.count + min(self.count, longest_wait)
            self._notify(
                "calibration_updated",
                gain=round(abs(calibration.gain), 3),
                angle_deg=round(math.degrees(cmath.phase(calibration.gain)), 1),
                angle_error_deg=round(calibration.gain_error_deg, 1),
                recoverable=round(calibration.recoverable, 3),
            )
        if findings.fit is not before.fit or findings.calibration:
            self._load()

    def _report(self, findings: Findings) -> None:
        if findings.scores:
            self._notify("scored", scores=findings.scores)

    def _choose_kernel(self) -> None:
        """The cecHT stands in for a fit that is doubted, or that reaches back to bad samples."""
        if self._rhythm.estimator == "learned" and self._bad_spans:
            taps = Learner.taps_for(self._layout.rate_hz / self._rhythm.frequency_hz)
            hop_start = self.count - self.count % self._layout.hop
            waits = self._fit_doubted or self._bad_spans[-1][1] >= hop_start - taps
            if waits != self._fit_waits:
                self._fit_waits = waits
                self._load()

    @property
    def _echt(self) -> Complexes:
        """Designed only when wanted: while a fit is in use, that is once for each review."""
        return self._echt_at(self._frequency_hz)

    def _load(self) -> None:
        findings = self._findings
        if findings.fit:
            # Turned back to the newest sample, since aiming turns it forward again.
            lead = 2 * math.pi * self._frequency_hz / self._layout.rate_hz * findings.fit_horizon
            self._kernels = findings.fit.kernels * cmath.exp(-1j * lead)
        elif findings.calibration:
            self._kernels = self._echt * findings.calibration.gain
        else:
            self._kernels = self._echt
        standing_in = findings.fit and self._fit_waits and findings.fit.echt_scale
        self._sliding.transform.load(self._echt * standing_in if standing_in else self._kernels)
