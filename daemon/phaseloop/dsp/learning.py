"""Fitting the whole kernel to a subject's own past, by ridge least squares."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from phaseloop.dsp.arrays import Complexes, Floats

KERNEL_CYCLES = 5  # a longer kernel averages more noise, but has more weights to fit
KNOTS_PER_CYCLE = 10  # at least: draws the rhythm and its first harmonics with few weights
FINEST_KNOTS_PER_CYCLE = 64  # at the newest samples, which say most about what comes next
KNOT_STEP_SHARE = 1 / 8  # of a knot's age: between those two, the spacing grows geometrically
# A batch is one review's examples, so this is about 600 cycles. More would steady the fit, but
# follow a change in the rhythm more slowly.
MEMORY_BATCHES = 32
# Cross-validation costs twenty solves to a refit's one, and its verdict changes slowly. So it waits
# until the number of batches has doubled, but for no more than this many.
LONGEST_WAIT_BATCHES = MEMORY_BATCHES // 2
UNFITTED_WAIT_SHARE = 1 / 4  # of that wait, while no fit is good enough to use
FULL_WEIGHT_SHARE = 0.8  # of a batch's examples: the largest of the rest would dominate the fit
# A batch that leaves less of its power unexplained counts no more for that. Otherwise a test tone
# would outweigh the person for many memories.
LEAST_UNEXPLAINED = 0.01
# The high-pass turns a steady drift into an offset. A fit allows for one of this share of the
# amplitude even if it has seen none, or a clean past would leave it defenceless when a drift began.
UNSEEN_OFFSET_SHARE = 0.1
# A fit's squared error on new batches, over the cecHT's, at which it is dropped. Nearer 1, one
# unlucky batch would drop a good fit.
MOST_ERROR_RATIO = 1.1
FOLDS = 4  # each trial fit sees three quarters of the data, and each further fold costs a solve
# An old sample says little about what comes next, so a change of its weight is mostly chance. The
# ridge grows with the square of exp(age), in cycles, as a rhythm's memory fades.
UNIT_RIDGE_CYCLES = 0.6  # the age at which that factor is 1
# The ridge weighs a change by the power that it lets through, since EEG has far more of it at low
# frequencies. This share of it is spread evenly, for the frequencies at which there is none.
EVEN_RIDGE_SHARE = 0.003
# As shares of the signal's power, from almost none for a clean signal to a strong pull towards the
# cecHT for a short or noisy one. Cross-validation picks one.
RIDGES = (1e-7, 1e-5, 1e-3, 3e-2, 1.0)
# The share by which a fit must cut the error of data it has not seen. The margin is there because
# the best of several ridges is partly luck.
LEAST_IMPROVEMENT = 0.02


@dataclass(frozen=True)
class NormalEquations:
    """All that least squares needs to know of a stretch of data."""

    gram: Floats
    cross: Complexes
    power: float

    def __add__(self, other: "NormalEquations") -> "NormalEquations":
        return NormalEquations(
            self.gram + other.gram, self.cross + other.cross, self.power + other.power
        )

    def __mul__(self, share: float) -> "NormalEquations":
        return NormalEquations(self.gram * share, self.cross * share, self.power * share)

    def scale(self, weights: Complexes) -> float:
        """The real factor that suits these weights best."""
        return float(np.vdot(weights, self.cross).real / np.vdot(weights, self.gram @ weights).real)

    def unexplained(self, weights: Complexes) -> float:
        """The share of the target's power that these weights miss, at their best real scale."""
        agreement = max(0.0, float(np.vdot(weights, self.cross).real))
        size = weights.real @ self.gram @ weights.real + weights.imag @ self.gram @ weights.imag
        return float(1 - agreement**2 / (size * self.power)) if size > 0 else 1.0


@dataclass(frozen=True)
class Fit:
    kernels: Complexes  # (rows, taps), newest sample first
    error_ratio: float  # its root-mean-square error over the cecHT's, on data held out, or NaN
    echt_scale: float = 1.0  # shrinks the cecHT's amplitudes as the fit shrinks its own


def knots(taps: int, cycle: float) -> list[int]:
    """The lags between which a kernel runs straight, closest at the newest samples.

    Their number does not grow with the sampling rate, so neither does the cost of a fit.
    """
    lags = [0]
    while lags[-1] < taps - 1:
        step = max(lags[-1] * KNOT_STEP_SHARE, cycle / FINEST_KNOTS_PER_CYCLE)
        step = min(step, cycle / KNOTS_PER_CYCLE)
        lags.append(min(taps - 1, lags[-1] + max(1, round(step))))
    return lags


def _basis(taps: int, cycle: float, zero_sum: bool) -> Floats:
    """Orthonormal kernels on the knots."""
    lags = knots(taps, cycle)
    hats = np.array([np.interp(np.arange(taps), lags, unit) for unit in np.eye(len(lags))]).T
    if zero_sum:
        hats = (hats - hats.mean(axis=0))[:, :-1]
    return np.asarray(np.linalg.qr(hats)[0], dtype=np.float64)


class Learner:
    """Gathers batches of examples, and fits a kernel that is drawn towards the cecHT.

    It is drawn towards an earlier fit instead, for as long as that is the better of the two.

    Batches go in turn to folds whose sums decay, so memory and cost stay the same for ever.
    """

    def __init__(self, cycle_samples: float, rows: int, zero_sum: bool = True) -> None:
        """`zero_sum` makes kernels ignore an offset.

        After a high-pass there is none, and a kernel that is free to use the slowest waves can win
        back the high-pass's delay.
        """
        self.taps = self.taps_for(cycle_samples)
        self._rows = rows
        self._basis = _basis(self.taps, cycle_samples, zero_sum)
        # A kernel of straight pieces bends only at its knots and its ends.
        bends = np.diff(np.pad(self._basis, ((2, 2), (0, 0))), 2, axis=0)
        self._lags = np.union1d(np.add(knots(self.taps, cycle_samples), 1), [0, self.taps + 1])
        self._bends = bends[self._lags]
        growth = np.exp(np.arange(self.taps) / cycle_samples - UNIT_RIDGE_CYCLES)
        self._by_age = np.kron(np.eye(rows), self._basis.T @ (self._basis * growth[:, None]))
        self._even = self._by_age @ self._by_age * EVEN_RIDGE_SHARE / len(self._by_age)
        sums = UNSEEN_OFFSET_SHARE * self._basis.sum(axis=0)
        self._offset = np.kron(np.eye(rows), np.outer(sums, sums))
        self.forget()

    @staticmethod
    def taps_for(cycle_samples: float) -> int:
        return round(KERNEL_CYCLES * cycle_samples)

    def forget(self, earlier: Complexes | None = None) -> None:
        """Start again, from these kernels if any."""
        self._earlier = None if earlier is None else (earlier @ self._basis).ravel()
        self._folds: deque[NormalEquations] = deque()
        self._batches = self._validated_at = 0
        self._ridge, self._error_ratio = RIDGES[-1], math.inf  # from the last cross-validation
        self._weights = self._earlier
        self.fit = None if earlier is None else Fit(earlier, math.nan)
        self._loss = 0.0  # log of the fits' error over the cecHT's, on the batches that came next

    def learn(
        self, signal: Floats, ends: np.ndarray, targets: Complexes, echt: Complexes
    ) -> Fit | None:
        """Add the windows of `signal`, (rows, n), that end at `ends`, and their targets.

        Returns a kernel that beats `echt`, the first row's, on data it was not fitted on; or None.
        """
        prior = np.zeros(self._rows * self._basis.shape[1], dtype=complex)
        prior[: self._basis.shape[1]] = echt[: self.taps] @ self._basis[: len(echt)]
        batch = self._equations(signal, ends, targets, prior)
        ours = plain = max(batch.unexplained(prior), 1e-9)
        if self._weights is not None:
            ours = max(batch.unexplained(self._weights), 1e-9)
            # Past wins count for little, or they would excuse a fit for long after it has failed.
            loss = 0.5 * (self._loss + math.log(ours / plain))
            self._loss = max(loss, -math.log(MOST_ERROR_RATIO))
        # Least squares is most precise with each batch weighted by the inverse of its error's
        # power. A noisy stretch then counts for little, and mere amplitude for nothing.
        batch *= len(ends) / (batch.power * max(min(ours, plain), LEAST_UNEXPLAINED))
        # Losing on the newest batches means that the rhythm has moved on from the past.
        outdated = self._loss > math.log(MOST_ERROR_RATIO)
        kept = 0.5 if outdated else 1 - 1 / MEMORY_BATCHES
        self._folds = deque(fold * kept for fold in self._folds)
        self._folds.append(batch + self._folds.popleft() if len(self._folds) == FOLDS else batch)
        self._batches += 1
        if len(self._folds) > 1:
            self._refit(prior, outdated)
        return None if outdated else self.fit

    def _equations(
        self, signal: Floats, ends: np.ndarray, targets: Complexes, echt: Complexes
    ) -> NormalEquations:
        # Summed twice by parts, a window's product with a kernel has a term for each bend alone.
        sums = np.zeros((self._rows, signal.shape[1] + 2))
        sums[:, 2:] = signal.cumsum(axis=1).cumsum(axis=1)
        features = np.hstack([row[ends[:, None] + 2 - self._lags] @ self._bends for row in sums])
        # An example's size is that of its estimate. That of its window would be mostly drift.
        size = (features @ echt.real) ** 2 + (features @ echt.imag) ** 2
        weight = 1 / np.maximum(size, np.sort(size)[int(FULL_WEIGHT_SHARE * len(size))])
        weighted = features.T * weight
        cross = weighted @ targets.real + 1j * (weighted @ targets.imag)
        gram = weighted @ features + (weight @ size) * self._offset
        return NormalEquations(gram, cross, float(weight @ np.abs(targets) ** 2))

    def _refit(self, echt: Complexes, outdated: bool) -> None:
        whole = _total(list(self._folds))
        prior = echt if self._earlier is None else min(echt, self._earlier, key=whole.unexplained)
        ridge = self._by_age @ whole.gram @ self._by_age / np.trace(whole.gram) + self._even
        share = 1 if self.fit else UNFITTED_WAIT_SHARE
        wait = share * min(self._validated_at, LONGEST_WAIT_BATCHES)
        if outdated or self._batches >= self._validated_at + wait:
            self._validated_at = self._batches
            self._cross_validate(echt, prior, ridge)
        self._weights = _solve(whole, prior, ridge, [self._ridge])[0]
        self.fit = None
        if self._error_ratio < 1 - LEAST_IMPROVEMENT:
            rows = self._weights.reshape(self._rows, -1)
            kernels = rows.real @ self._basis.T + 1j * (rows.imag @ self._basis.T)
            self.fit = Fit(kernels, math.sqrt(self._error_ratio), abs(whole.scale(echt)))

    def _cross_validate(self, echt: Complexes, prior: Complexes, ridge: Floats) -> None:
        """Find the best size of the ridge, and its squared error over the cecHT's."""
        folds, errors = list(self._folds), np.zeros(len(RIDGES))
        for k, fold in enumerate(folds):
            trials = _solve(_total(folds[:k] + folds[k + 1 :]), prior, ridge, RIDGES)
            errors += [fold.unexplained(weights) for weights in trials]
        plain = max(sum(fold.unexplained(echt) for fold in folds), 1e-12)
        self._ridge, self._error_ratio = RIDGES[errors.argmin()], max(errors.min(), 0) / plain


def _total(parts: list[NormalEquations]) -> NormalEquations:
    return sum(parts[1:], parts[0])


def _solve(
    data: NormalEquations, prior: Complexes, ridge: Floats, sizes: Sequence[float]
) -> Complexes:
    """A row of weights for each size of the ridge."""
    prior = prior * data.scale(prior)
    missed = data.cross - data.gram @ prior
    sides = np.column_stack([missed.real, missed.imag])
    ridges = np.multiply.outer(sizes, ridge * np.trace(data.gram))
    changes = np.linalg.solve(data.gram + ridges, sides)
    return np.asarray(prior + changes.view(np.complex128)[..., 0])
