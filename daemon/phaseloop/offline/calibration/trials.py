"""Settings on trial: the engine runs over the baseline, and each trigger's error is kept."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from phaseloop.dsp.arrays import Flags, Floats
from phaseloop.dsp.circular import PhaseError, summarise
from phaseloop.engine.engine import Engine
from phaseloop.engine.ideal_output import IdealOutput
from phaseloop.engine.stage3_phase.stored_fit import stored
from phaseloop.engine.stage3_phase.worker import InlineWorker
from phaseloop.engine.stage6_interlock.interlock import Totals
from phaseloop.engine.trigger import Written
from phaseloop.offline.calibration.excerpt import Excerpt
from phaseloop.settings.model import Safety, Settings
from phaseloop.settings.protocol import Protocol
from phaseloop.settings.rhythm import StoredFit
from phaseloop_drivers.channels import find_channel
from phaseloop_drivers.stream import Chunk

CHUNKS_PER_CYCLE = 16  # chunks this short score as single samples do, in far less time
STRETCHES = 10  # neighbouring errors are alike, so these are what counts as independent
LEAST_TRIGGERS = 20  # with fewer, a spread is uncertain by over a sixth
NO_STIMULUS = {"blanking": None, "auto_blanking": False, "echo_test": False}  # in a baseline


@dataclass(frozen=True)
class Trial:
    """The triggers that could be scored, over some span of the baseline."""

    span_s: tuple[float, float]
    cycle_hz: float
    time_s: Floats
    error_deg: Floats
    expected_deg: Floats
    snr_db: Floats
    fit: StoredFit | None = None  # what `learned` had come to by the end

    def half(self, which: int) -> "Trial":
        start, stop = np.linspace(*self.span_s, 3)[which : which + 2].tolist()
        inside = (self.time_s >= start) & (self.time_s < stop)
        return dataclasses.replace(self.only(inside), span_s=(start, stop))

    def only(self, kept: Flags) -> "Trial":
        columns = self.time_s[kept], self.error_deg[kept], self.expected_deg[kept]
        return Trial(self.span_s, self.cycle_hz, *columns, self.snr_db[kept])

    @property
    def share(self) -> float:
        """Of the cycles."""
        return min(1.0, len(self.time_s) / (self.cycle_hz * (self.span_s[1] - self.span_s[0])))

    @property
    def achieved(self) -> PhaseError | None:
        enough = len(self.error_deg) >= LEAST_TRIGGERS
        return summarise(np.radians(self.error_deg)) if enough else None

    @property
    def miss_deg(self) -> float:
        """Bias and spread as one figure."""
        found = self.achieved
        return math.hypot(found.bias_deg, found.spread_deg) if found else math.inf

    def without_each_stretch(self) -> list["Trial"]:
        place = (self.time_s - self.span_s[0]) / (self.span_s[1] - self.span_s[0])
        return [self.only((place * STRETCHES).astype(int) != k) for k in range(STRETCHES)]

    def curve(self) -> tuple[Floats, Floats]:
        """Share of cycles and spread, as an ever looser gate on expected error would give."""
        errors = np.radians(self.error_deg[np.argsort(self.expected_deg)])
        counts = np.arange(1, len(errors) + 1)
        plv = np.abs(np.exp(1j * errors).cumsum() / counts).clip(1e-9, 1)
        shares, spreads = self.share * counts / max(1, len(errors)), np.sqrt(-2 * np.log(plv))
        return shares[LEAST_TRIGGERS:], np.degrees(spreads[LEAST_TRIGGERS:])


def standard_error(left_out: list[float]) -> float:
    """Of a figure, from its values without each stretch (the jackknife)."""
    if not np.isfinite(left_out).all():
        return math.inf
    return math.sqrt(len(left_out) - 1) * float(np.std(left_out))


def doubt(left_out: list[float], confidence: float) -> float:
    """The one-sided margin of that figure."""
    return float(stats.t.ppf(confidence, len(left_out) - 1)) * standard_error(left_out)


def run_trial(settings: Settings, baseline: Excerpt) -> Trial:
    """Stimulate each cycle that the gates allow, whatever the protocol and the limits."""
    info, rhythm = baseline.info, settings.rhythm
    columns = sorted({find_channel(name, info) for band in settings.bands for name in band.weights})
    samples = baseline.samples[:, columns]
    unlimited = {
        "safety": Safety(min_interval_ms=1e-3, max_age_ms=settings.safety.max_age_ms),
        "protocol": Protocol(),
        "gates": settings.gates.model_copy(update=NO_STIMULUS),
        "source": settings.source.model_copy(update={"loopback": None}),
    }
    scorer = _Scorer(settings.model_copy(update=unlimited))
    engine = scorer.engine
    labels, units = (tuple(texts[k] for k in columns) for texts in (info.labels, info.units))
    engine.connect(0.0, dataclasses.replace(info, labels=labels, units=units))
    engine.arm(0.0)
    stamps = np.arange(len(samples)) / info.rate_hz
    step = max(baseline.chunk_samples, int(info.rate_hz / rhythm.frequency_hz / CHUNKS_PER_CYCLE))
    for start in range(0, len(samples), step):
        part = slice(start, start + step)
        scorer.feed(Chunk(samples[part], stamps[part].item(-1), stamps[part]))
    engine.finish()
    times, errors, expected, snr = np.array(scorer.rows).reshape(-1, 4).T
    last, fit = scorer.worker.finished(), None
    if last and last.fit:
        fit = stored(rhythm, last.rate_hz, last.fit.kernels, last.fit_horizon)
    return Trial((0.0, baseline.duration_s), rhythm.frequency_hz, times, errors, expected, snr, fit)


class _Scorer:
    """The engine's sink."""

    def __init__(self, settings: Settings) -> None:
        self._output, self.worker = IdealOutput(), InlineWorker()
        self.engine = Engine(settings, Totals(seed=0), self._output, self, self.worker)
        self.rows: list[tuple[float, float, float, float]] = []
        self._waiting: dict[float, tuple[float, float]] = {}

    def feed(self, chunk: Chunk) -> None:
        for report in self._output.reports(chunk.arrival):
            self.engine.hear(chunk.arrival, report)
            if isinstance(report, Written):
                estimate = self.engine.status(chunk.arrival).estimate
                snr_db = estimate.snr_db if estimate and estimate.snr_db is not None else math.nan
                self._waiting[report.at] = (report.trigger.expected_error_deg, snr_db)
        self.engine.feed(chunk)

    def notice(self, event: str, /, **fields: Any) -> None:
        if event == "scored":
            self.rows += [(at, error, *self._waiting.pop(at)) for at, error in fields["scores"]]

    def estimates(self, values: Floats, newest: float, period: float, frequency_hz: float) -> None:
        """Only the triggers count."""
