"""Looking back: recent estimates and triggers against the zero-phase reference.

A review works on a copy of the past, so it can run on another thread.
"""

import cmath
import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from phaseloop.dsp.arrays import Complexes, Flags, Floats
from phaseloop.dsp.circular import wrap
from phaseloop.dsp.conditioning import Section
from phaseloop.dsp.learning import Fit, Learner
from phaseloop.dsp.protophase import unevenness
from phaseloop.dsp.reference import EDGE_CYCLES, between, reference
from phaseloop.dsp.uncertainty import Agreement
from phaseloop.settings.model import Rhythm

EXAMPLES_PER_CYCLE = 6.18  # not a whole number, so that they fall on every phase
NOISE_MEMORY_CYCLES = 60
SLOW_MEMORY_CYCLES = 400  # of the calibration from data, and of the cycle's shape
LEAST_CYCLES = 6
REVIEWS_PER_FIT = 3
HORIZON_TOLERANCE_CYCLES = 0.1


@dataclass(frozen=True)
class Past:
    """Positions count samples of `signal`."""

    signal: Floats  # conditioned, (rows, n)
    fresh: int  # how many of its samples came since the last review
    spoilt: list[tuple[int, int]]
    centre: float  # cycles per sample
    horizon: float  # samples from the newest sample to the stimulus
    echt: Complexes  # the plain kernel, (1, taps)
    kernels: Complexes  # those in use, (rows, taps)
    stimuli: list[tuple[float, float, float]]  # position, target in degrees, time


@dataclass(frozen=True)
class Findings:
    """The state of knowledge after a review. What is not known yet is None."""

    scores: tuple[tuple[float, float], ...] = ()  # each stimulus's time and error in degrees
    noise: float | None = None  # root-mean-square error of the estimate, in the signal's unit
    calibration: Agreement | None = None
    fit: Fit | None = None  # its kernels estimate the signal `fit_horizon` samples ahead
    fit_horizon: float = 0.0
    unevenness: Complexes | None = None


class Reviewer:
    def __init__(
        self, rhythm: Rhythm, cycle_samples: float, rows: int, chain: list[Section]
    ) -> None:
        self._rhythm, self._chain = rhythm, chain
        self._learner = Learner(cycle_samples, rows) if rhythm.estimator == "learned" else None
        self._recent, self._lasting = Agreement(), Agreement()
        self._shape: Complexes | None = None
        self._shape_cycles = 0.0
        self._fit: Fit | None = None
        self._horizon = -math.inf
        self._batches = 0

    def review(self, past: Past) -> Findings:
        truth = reference(past.signal[0], past.centre, self._chain)
        edge = EDGE_CYCLES / past.centre
        taps = max(past.echt.shape[1], self._learner.taps if self._learner else 0)
        stop = len(truth) - edge - past.horizon
        spacing = 1 / (past.centre * EXAMPLES_PER_CYCLE)
        ends = np.arange(max(stop - past.fresh, taps), stop, max(1.0, spacing)).astype(np.intp)
        ends = ends[_clear(past, ends - taps, ends + past.horizon + edge / 2)]
        cycles = len(ends) * max(1.0, spacing) * past.centre
        if cycles >= LEAST_CYCLES and truth.any():
            self._compare(past, truth, ends, cycles)
            if self._learner:
                self._learn(self._learner, past, truth, ends)
            if self._rhythm.true_phase:
                self._measure_shape(past, ends, cycles)
        return Findings(
            scores=_score(past, truth),
            noise=self._recent.noise if self._recent.estimate else None,
            calibration=self._lasting if self._lasting.estimate else None,
            fit=self._fit,
            fit_horizon=self._horizon,
            unevenness=self._shape,
        )

    def _compare(self, past: Past, truth: Complexes, ends: np.ndarray, cycles: float) -> None:
        turn = cmath.exp(-2j * math.pi * past.centre * past.horizon)
        wanted = between(truth, ends + past.horizon, past.centre) * turn
        guess = _apply(past.kernels, past.signal, ends)
        keep = math.exp(-cycles / NOISE_MEMORY_CYCLES)
        self._recent = self._recent.joined(keep, wanted, guess, cycles)
        if self._rhythm.calibration == "data":
            plain = _apply(past.echt, past.signal, ends)
            keep = math.exp(-cycles / SLOW_MEMORY_CYCLES)
            self._lasting = self._lasting.joined(keep, wanted, plain, cycles)

    def _learn(self, learner: Learner, past: Past, truth: Complexes, ends: np.ndarray) -> None:
        if abs(past.horizon - self._horizon) * past.centre > HORIZON_TOLERANCE_CYCLES:
            learner.forget()
            self._horizon, self._fit, self._batches = past.horizon, None, 0
        ends = ends[ends + self._horizon < len(truth) - 1]
        learner.add(past.signal, ends, between(truth, ends + self._horizon, past.centre))
        self._batches += 1
        if self._batches < 4 * REVIEWS_PER_FIT or self._batches % REVIEWS_PER_FIT == 0:
            ahead = cmath.exp(2j * math.pi * past.centre * self._horizon)
            self._fit = learner.fit(past.echt[0] * ahead)

    def _measure_shape(self, past: Past, ends: np.ndarray, cycles: float) -> None:
        # Whole cycles of consecutive samples, or the odd part of one would pass for unevenness.
        stride = max(1, int(1 / (past.centre * 50)))
        dense = np.arange(ends[0], ends[-1], stride)
        if len(dense) * stride * past.centre > cycles + 1:
            return  # an artefact lies inside
        angle = np.angle(_apply(past.kernels, past.signal, dense))
        wraps = np.flatnonzero(np.diff(angle) < -math.pi)
        if len(wraps) > 1:
            shape = unevenness(angle[wraps[0] + 1 : wraps[-1] + 1])
            self._shape_cycles = min(self._shape_cycles + cycles, SLOW_MEMORY_CYCLES)
            known = shape if self._shape is None else self._shape
            self._shape = known + (shape - known) * cycles / self._shape_cycles


def _clear(past: Past, first: Floats, last: Floats) -> Flags:
    """Which spans touch nothing spoilt."""
    clear = np.ones(len(first), dtype=bool)
    for start, stop in past.spoilt:
        clear &= (last < start) | (first > stop)
    return clear


def _apply(kernels: Complexes, signal: Floats, ends: np.ndarray) -> Complexes:
    rows, taps = kernels.shape
    windows = sliding_window_view(signal[:rows], taps, axis=1)[:, ends - taps + 1]
    pairs = np.ascontiguousarray(kernels[:, ::-1]).view(np.float64).reshape(rows, taps, 2)
    return np.asarray((windows @ pairs).sum(axis=0)).view(np.complex128)[:, 0]


def _score(past: Past, truth: Complexes) -> tuple[tuple[float, float], ...]:
    if not past.stimuli:
        return ()
    position, target_deg, time = np.array(past.stimuli).T
    margin = EDGE_CYCLES / past.centre / 2
    fair = (position > margin) & _clear(past, position - margin, position + margin)
    phase = np.angle(between(truth, position[fair], past.centre))
    errors = np.degrees(wrap(phase - np.radians(target_deg[fair])))
    return tuple(zip(time[fair].tolist(), errors.tolist(), strict=True))
