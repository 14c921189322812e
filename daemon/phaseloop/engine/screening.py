"""Which samples are not signal: missing, railed, flat, or an artefact."""

import math
from collections import deque

import numpy as np
from numpy.typing import NDArray

from phaseloop.dsp.arrays import Floats

GOOD, MISSING, RAILED, FLAT, BLANKED = range(5)
NAMES = {MISSING: "missing", RAILED: "railed", FLAT: "flat"}
Verdicts = NDArray[np.int8]
ABSURD = 1e15  # in any unit; squares of larger values would soon overflow
JUMP_ALLOWANCE = 2.0  # steps between samples have heavier tails than the samples
GROSS = 100  # times the usual size
SIZES_KEPT = 40


class RawScreen:
    """Judges raw samples. One bad channel spoils the sample."""

    def __init__(self, channels: int, rails: tuple[float, float] | None, flat_samples: int) -> None:
        low, high = rails or (-ABSURD, ABSURD)
        self._middle, self._reach = (low + high) / 2, (high - low) / 2
        self._flat_samples = flat_samples
        self._previous = np.full((channels, 1), np.nan)
        self._repeats: NDArray[np.int64] | int = 0  # of each channel's newest value

    def judge(self, raw: Floats) -> Verdicts | None:
        """A verdict for each sample of (channels, n); None where all are good."""
        changed = raw != np.concatenate((self._previous, raw[:, :-1]), axis=1)
        self._previous = raw[:, -1:]
        distance = np.abs(raw - self._middle if self._middle else raw)
        inside = distance.item(distance.argmax()) < self._reach  # argmax finds NaN too
        if np.count_nonzero(changed) == changed.size:
            self._repeats = 0
            if inside:
                return None
        index = np.arange(raw.shape[1])
        repeats = index - np.maximum.accumulate(np.where(changed, index, -1 - self._repeats), 1)
        self._repeats = repeats[:, -1:]
        if inside and repeats.max() < self._flat_samples:
            return None
        verdicts = np.zeros(raw.shape[1], dtype=np.int8)
        verdicts[(repeats >= self._flat_samples).any(axis=0)] = FLAT
        verdicts[(distance >= self._reach).any(axis=0)] = RAILED
        verdicts[~np.isfinite(raw).all(axis=0)] = MISSING
        return verdicts


class ArtefactScreen:
    """Judges conditioned samples, and the steps between them, against their own recent size."""

    def __init__(self, factor: float | None) -> None:
        self.factor = factor
        self.size = self._step_size = math.inf
        self._sizes: deque[float] = deque(maxlen=SIZES_KEPT)
        self._step_sizes: deque[float] = deque(maxlen=SIZES_KEPT)

    def learn(self, stretch: Floats) -> None:
        """Take the next few cycles, artefacts included: a lasting change becomes the norm."""
        steps = stretch[1:] - stretch[:-1]
        self._sizes.append(math.sqrt(stretch.dot(stretch) / len(stretch)))
        self._step_sizes.append(math.sqrt(steps.dot(steps) / len(steps)))
        upper_quartile = 3 * len(self._sizes) // 4
        self.size = sorted(self._sizes)[upper_quartile]
        self._step_size = sorted(self._step_sizes)[upper_quartile]

    def is_gross(self, stretch: Floats) -> bool:
        return bool(np.abs(stretch).max() > GROSS * self.size)

    def last_artefact(self, stretch: Floats) -> int | None:
        """How many samples follow the last artefact. The first sample is only the step's start."""
        if self.factor is None or len(stretch) < 2:
            return None
        newer = stretch[1:]
        sizes, steps = np.abs(newer), np.abs(newer - stretch[:-1])
        most, most_step = self.factor * self.size, self.factor * JUMP_ALLOWANCE * self._step_size
        if sizes.item(sizes.argmax()) <= most and steps.item(steps.argmax()) <= most_step:
            return None
        return int(((sizes > most) | (steps > most_step))[::-1].argmax())
