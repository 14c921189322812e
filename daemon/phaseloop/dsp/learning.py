"""Fitting the whole kernel to a subject's own past, by ridge least squares."""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from phaseloop.dsp.arrays import Complexes, Floats

KERNEL_CYCLES = 5
KNOTS_PER_CYCLE = 8
BATCHES_KEPT = 48
FOLDS = 4
RIDGES = (1e-5, 1e-4, 1e-3, 1e-2, 1e-1)  # as shares of the signal's power
LEAST_GAIN = 0.02  # the share by which a fit must cut the error of data it has not seen


@dataclass(frozen=True)
class Moments:
    """All that least squares needs to know of a stretch of data."""

    gram: Floats
    cross: Complexes
    power: float

    def __add__(self, other: "Moments") -> "Moments":
        return Moments(self.gram + other.gram, self.cross + other.cross, self.power + other.power)

    def unexplained(self, weights: Complexes) -> float:
        """The share of the target's power that these weights miss, at their best real scale."""
        agreement = max(0.0, np.vdot(weights, self.cross).real)
        size = weights.real @ self.gram @ weights.real + weights.imag @ self.gram @ weights.imag
        return float(1 - agreement**2 / (size * self.power)) if size > 0 else 1.0


@dataclass(frozen=True)
class Fit:
    kernels: Complexes  # (rows, taps), newest sample first
    error_ratio: float  # its root-mean-square error over the cecHT's, on data held out


def _basis(taps: int, cycle: float) -> Floats:
    """Orthonormal piecewise-linear kernels that sum to zero, finest at the newest samples.

    Their number does not grow with the sampling rate, so neither does the cost of a fit.
    """
    knots = [0]
    while knots[-1] < taps - 1:
        step = min(max(knots[-1] / 5, cycle / 64), cycle / KNOTS_PER_CYCLE)
        knots.append(min(taps - 1, knots[-1] + max(1, round(step))))
    hats = np.array([np.interp(np.arange(taps), knots, unit) for unit in np.eye(len(knots))]).T
    return np.asarray(np.linalg.qr((hats - hats.mean(axis=0))[:, :-1])[0], dtype=np.float64)


class Learner:
    """Gathers batches of examples, and fits a kernel that is drawn towards the cecHT."""

    def __init__(self, cycle_samples: float, rows: int) -> None:
        self.taps = self.taps_for(cycle_samples)
        self._rows = rows
        self._basis = _basis(self.taps, cycle_samples)
        self._batches: deque[Moments] = deque(maxlen=BATCHES_KEPT)

    @staticmethod
    def taps_for(cycle_samples: float) -> int:
        return round(KERNEL_CYCLES * cycle_samples)

    def forget(self) -> None:
        self._batches.clear()

    def add(self, signal: Floats, ends: np.ndarray, targets: Complexes) -> None:
        """Add the windows of `signal`, (rows, n), that end at `ends`, and their targets."""
        windows = sliding_window_view(signal, self.taps, axis=1)[:, ends - self.taps + 1]
        features = np.hstack(windows @ self._basis[::-1].copy())
        # Phase counts the same in every cycle, so large windows must not rule the fit.
        size = np.einsum("ij,ij->i", windows[0], windows[0])
        weight = 1 / np.maximum(size, np.median(size))
        weighted = features.T * weight
        cross = weighted @ targets.real + 1j * (weighted @ targets.imag)
        power = float(weight @ np.abs(targets) ** 2)
        self._batches.append(Moments(weighted @ features, cross, power))

    def fit(self, echt: Complexes) -> Fit | None:
        """A kernel that beats `echt`, the first row's, on data it was not fitted on; or None."""
        batches = list(self._batches)
        if len(batches) < 2:
            return None
        size = self._basis.shape[1]
        prior = np.zeros(self._rows * size, dtype=complex)
        prior[:size] = echt[: self.taps] @ self._basis[: len(echt)]
        count = min(FOLDS, len(batches))
        edges = [len(batches) * k // count for k in range(count + 1)]
        folds = [_total(batches[edges[k] : edges[k + 1]]) for k in range(count)]
        trials = [_solve(_total(folds[:k] + folds[k + 1 :]), prior) for k in range(count)]
        errors = [
            sum(fold.unexplained(fits[r]) for fold, fits in zip(folds, trials, strict=True))
            for r in range(len(RIDGES))
        ]
        best = int(np.argmin(errors))
        ratio = errors[best] / max(sum(fold.unexplained(prior) for fold in folds), 1e-12)
        # The rhythm may have moved on from the past, so the newest batches have a veto.
        lately = _total(batches[max(edges[-2], len(batches) - 3) :])
        if ratio > 1 - LEAST_GAIN or lately.unexplained(
            trials[-1][best]
        ) > 1.1 * lately.unexplained(prior):
            return None
        weights = _solve(_total(folds), prior)[best].reshape(self._rows, size)
        return Fit(weights @ self._basis.T, math.sqrt(max(ratio, 0)))


def _total(parts: list[Moments]) -> Moments:
    return sum(parts[1:], parts[0])


def _solve(data: Moments, prior: Complexes) -> list[Complexes]:
    """The weights for each ridge."""
    prior = prior * np.vdot(prior, data.cross).real / np.vdot(prior, data.gram @ prior).real
    missed = data.cross - data.gram @ prior
    sides = np.column_stack([missed.real, missed.imag])
    unit = np.eye(len(prior)) * np.trace(data.gram) / len(prior)
    return [prior + np.linalg.solve(data.gram + r * unit, sides) @ [1, 1j] for r in RIDGES]
