"""Looking back: recent estimates and triggers against the zero-phase reference.

A review works on a copy of the past, so it can run on another thread.
"""

import cmath
import math
from dataclasses import dataclass

import numpy as np

from phaseloop.dsp.arrays import Complexes, Flags, Floats
from phaseloop.dsp.circular import wrap
from phaseloop.dsp.conditioning import Section, response
from phaseloop.dsp.learning import Fit, Learner
from phaseloop.dsp.protophase import true_phase, unevenness
from phaseloop.dsp.reference import EDGE_CYCLES, between, reference
from phaseloop.dsp.transform import fast_length
from phaseloop.dsp.uncertainty import Agreement, ErrorCurve, error_curve
from phaseloop.settings.rhythm import Rhythm

EXAMPLES_PER_CYCLE = 12.36  # not a whole number, so that they fall on every phase
ERROR_MEMORY_CYCLES = 60  # follows a change of state within seconds, on a few dozen errors
MOST_EXAMPLES = 3000  # bounds a review's cost; three memories hold about 2,200
SLOW_MEMORY_CYCLES = 400  # of the calibration from data, and of the cycle's shape
LEAST_CYCLES = 3  # fewer hold hardly one independent error
LEAST_SLOW_CYCLES = 12  # from fewer, a gain or a shape adds more error than it removes
HORIZON_TOLERANCE_CYCLES = 0.1  # a fit is kept through jitter, but not through a new delay
ANGLES = np.radians(np.arange(360))


@dataclass(frozen=True)
class Past:
    """Positions count samples of `signal`."""

    signal: Floats  # conditioned, (rows, n)
    fresh: int  # how many of its samples came since the last review
    bad_spans: list[tuple[int, int]]
    centre: float  # cycles per sample
    horizon: float  # samples from the newest sample to the stimulus
    echt: Complexes  # the plain kernel, (1, taps)
    kernels: Complexes  # those that were in use midway through the fresh samples, (rows, taps)
    stimuli: list[tuple[float, float, float]]  # position, target in degrees, time


@dataclass(frozen=True)
class Findings:
    """The state of knowledge after a review. What is not known yet is None."""

    scores: tuple[tuple[float, float], ...] = ()  # each stimulus's time and error in degrees
    error: ErrorCurve | None = None
    calibration: Agreement | None = None
    fit: Fit | None = None  # its kernels estimate the signal `fit_horizon` samples ahead
    fit_horizon: float = 0.0
    rate_hz: float = math.nan  # of those samples
    warp: list[float] | None = None  # true phase less the estimate's angle, at each of ANGLES


class Reviewer:
    def __init__(
        self,
        rhythm: Rhythm,
        rate_hz: float,
        rows: int,
        chain: list[Section],
        earlier: tuple[Complexes, float] | None = None,
    ) -> None:
        """`earlier` is a fit to start from, with its horizon."""
        self._rhythm, self._rate_hz, self._chain = rhythm, rate_hz, chain
        cycle_samples = rate_hz / rhythm.frequency_hz
        has_offset = abs(complex(response(chain, 0.0))) > 0.5  # no high-pass has taken it out
        learned = rhythm.estimator == "learned"
        self._learner = Learner(cycle_samples, rows, has_offset) if learned else None
        if earlier and has_offset:
            earlier = earlier[0] - earlier[0].mean(axis=1, keepdims=True), earlier[1]
        self._earlier = earlier
        self._examples = np.empty((4, 0))  # amplitude, angle, error, and the cycles each stands for
        self._error: ErrorCurve | None = None
        self._agreement = Agreement()
        self._shape: Complexes | None = None
        self._shape_cycles, self._shape_fitted = 0.0, False
        self._warp: Floats | None = None
        self._fit = Fit(earlier[0], math.nan) if earlier else None
        self._horizon = earlier[1] if earlier else -math.inf
        self._learning = False
        self.first = Findings(fit=self._fit, fit_horizon=self._horizon, rate_hz=rate_hz)

    def review(self, past: Past) -> Findings:
        mended = _mended(past)
        truth = reference(mended[0], past.centre, self._chain)
        edge = EDGE_CYCLES / past.centre
        taps = max(past.echt.shape[1], past.kernels.shape[1])
        stop = len(truth) - edge - past.horizon
        spacing = max(1.0, 1 / (past.centre * EXAMPLES_PER_CYCLE))
        ends = np.arange(max(stop - past.fresh, taps + spacing), stop, spacing).astype(np.intp)
        ends = ends[_clear(past, ends - taps, ends + past.horizon + edge / 2)]
        cycles = len(ends) * spacing * past.centre
        if cycles >= LEAST_CYCLES and truth.any():
            self._compare(past, truth, ends, spacing)
            if self._learner:
                self._learn(self._learner, past, mended, truth, ends)
            if self._rhythm.true_phase:
                self._measure_shape(past, ends, cycles)
        return Findings(
            scores=_score(past, truth),
            error=self._error,
            calibration=self._agreement if self._agreement.cycles > LEAST_SLOW_CYCLES else None,
            fit=self._fit,
            fit_horizon=self._horizon,
            rate_hz=self._rate_hz,
            warp=None if self._warp is None else self._warp.tolist(),
        )

    def _compare(self, past: Past, truth: Complexes, ends: np.ndarray, spacing: float) -> None:
        turn = cmath.exp(-2j * math.pi * past.centre * past.horizon)
        wanted = between(truth, ends + past.horizon, past.centre) * turn
        guess, cycles = _estimates(past.kernels, past, ends, spacing)
        if not (cycles.any() and guess.all()):
            return
        fresh = np.array([np.abs(guess), np.angle(guess), np.angle(wanted / guess), cycles])
        examples = np.hstack([self._examples, fresh])
        age = np.cumsum(examples[-1, ::-1])[::-1] / ERROR_MEMORY_CYCLES
        self._examples = examples[:, age < 3][:, -MOST_EXAMPLES:]
        amplitudes, angles, errors, weights = self._examples
        weights = weights * np.exp(-age[-len(weights) :])
        if self._warp is not None:
            errors = errors - self._warp[np.rint(np.degrees(angles)).astype(np.intp)]
        self._error = error_curve(amplitudes, errors, weights)
        if self._rhythm.calibration == "data":
            plain, cycles = _estimates(past.echt, past, ends, spacing)
            keep = math.exp(-cycles.sum() / SLOW_MEMORY_CYCLES)
            self._agreement = self._agreement.joined(keep, wanted, plain, cycles)

    def _learn(
        self, learner: Learner, past: Past, signal: Floats, truth: Complexes, ends: np.ndarray
    ) -> None:
        moved = abs(past.horizon - self._horizon) * past.centre > HORIZON_TOLERANCE_CYCLES
        if moved or not self._learning:
            start = None
            if self._earlier and not self._learning:
                kernels, horizon = self._earlier
                start = kernels * cmath.exp(2j * math.pi * past.centre * (past.horizon - horizon))
            learner.forget(start)
            self._horizon, self._fit, self._learning = past.horizon, learner.fit, True
        ends = ends[_clear(past, ends - learner.taps, ends) & (ends >= learner.taps)]
        if len(ends) >= LEAST_CYCLES * EXAMPLES_PER_CYCLE:
            # The horizon of now, which the first aims knew only roughly, turned to the fit's own.
            turn = cmath.exp(2j * math.pi * past.centre * (self._horizon - past.horizon))
            targets = between(truth, ends + past.horizon, past.centre) * turn
            ahead = cmath.exp(2j * math.pi * past.centre * self._horizon)
            self._fit = learner.learn(signal, ends, targets, past.echt[0] * ahead)

    def _measure_shape(self, past: Past, ends: np.ndarray, cycles: float) -> None:
        # Whole cycles of consecutive samples, or the odd part of one would pass for unevenness.
        stride = max(1, int(1 / (past.centre * 50)))
        dense = np.arange(ends[0], ends[-1], stride)
        if len(dense) * stride * past.centre > cycles + 1:
            return  # an artefact lies inside
        angle = np.angle(_apply(past.kernels, past.signal)[dense])
        wraps = np.flatnonzero(np.diff(angle) < -math.pi)
        if len(wraps) > 1:
            # A fitted kernel lets other harmonics through than the cecHT does.
            if (fitted := past.kernels.shape != past.echt.shape) != self._shape_fitted:
                self._shape_cycles, self._shape_fitted = 0.0, fitted
            shape = unevenness(angle[wraps[0] + 1 : wraps[-1] + 1])
            self._shape_cycles = min(self._shape_cycles + cycles, SLOW_MEMORY_CYCLES)
            known = shape if self._shape is None else self._shape
            self._shape = known + (shape - known) * cycles / self._shape_cycles
            if self._shape_cycles > LEAST_SLOW_CYCLES:
                self._warp = true_phase(ANGLES, self._shape) - ANGLES


def _mended(past: Past) -> Floats:
    """The signal with lines across bad spans, which would ring through the reference."""
    signal = past.signal.copy()
    for start, stop in past.bad_spans:
        if (span := signal[:, max(0, start) : stop + 1]).size:
            span[:] = np.linspace(span[:, 0], span[:, -1], span.shape[1], axis=1)
    return signal


def _clear(past: Past, first: Floats, last: Floats) -> Flags:
    """Which spans touch no bad one."""
    clear = np.ones(len(first), dtype=bool)
    for start, stop in past.bad_spans:
        clear &= (last < start) | (first > stop)
    return clear


def _estimates(
    kernels: Complexes, past: Past, ends: np.ndarray, spacing: float
) -> tuple[Complexes, Floats]:
    """Estimates, and the cycles that each stands for.

    Triggers fall where the estimate passes the target, so more often where it runs fast, and there
    it tends to lag. Weighting by its advance makes the examples a fair sample of triggers.
    """
    step = int(spacing)
    every = _apply(kernels, past.signal)
    guess = every[ends]
    turns = np.angle(guess * every[ends - step].conj()) / math.tau
    return guess, np.clip(turns / step, 0, 2 * past.centre) * spacing


def _apply(kernels: Complexes, signal: Floats) -> Complexes:
    """The estimate at every sample that has a whole window before it."""
    length = fast_length(signal.shape[1])
    spectra = np.fft.fft(kernels, length) * np.fft.fft(signal[: len(kernels)], length)
    return np.fft.ifft(spectra.sum(axis=0))


def _score(past: Past, truth: Complexes) -> tuple[tuple[float, float], ...]:
    if not past.stimuli:
        return ()
    position, target_deg, time = np.array(past.stimuli).T
    margin = EDGE_CYCLES / past.centre / 2
    fair = (position > margin) & _clear(past, position - margin, position + margin)
    phase = np.angle(between(truth, position[fair], past.centre))
    errors = np.degrees(wrap(phase - np.radians(target_deg[fair])))
    return tuple(zip(time[fair].tolist(), errors.tolist(), strict=True))
