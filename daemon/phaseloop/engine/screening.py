"""Which samples are not signal: missing, railed, flat, or an artefact."""

import math
from collections import deque
from itertools import pairwise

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
        self._low, self._high = rails or (-ABSURD, ABSURD)
        self._flat_samples = flat_samples
        self._previous = [math.nan] * channels
        self._repeats = [0] * channels  # of each channel's newest value

    def judge(self, raw: Floats) -> Verdicts | None:
        """A verdict for each sample of (channels, n); None where all are good."""
        # On the few samples of a block, a plain loop costs less than NumPy's calls.
        low, high, verdicts = self._low, self._high, None
        for channel, values in enumerate(raw.tolist()):
            previous, repeats = self._previous[channel], self._repeats[channel]
            for k, value in enumerate(values):
                if value != previous and low < value < high:
                    repeats = 0
                else:
                    repeats = repeats + 1 if value == previous else 0
                    if verdict := self._verdict(value, repeats):
                        verdicts = np.zeros(len(values), np.int8) if verdicts is None else verdicts
                        verdicts[k] = min(verdict, verdicts.item(k) or verdict)
                previous = value
            self._previous[channel], self._repeats[channel] = previous, repeats
        return verdicts

    def _verdict(self, value: float, repeats: int) -> int:
        if self._low < value < self._high:
            return FLAT if repeats >= self._flat_samples else GOOD
        return RAILED if math.isfinite(value) else MISSING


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
        if self.factor is None:
            return None
        most, most_step = self.factor * self.size, self.factor * JUMP_ALLOWANCE * self._step_size
        values = stretch.tolist()
        # No value exceeds the root sum of squares, and that takes one call.
        if math.hypot(*values) <= most and math.dist(values[1:], values[:-1]) <= most_step:
            return None
        for since, (value, before) in enumerate(pairwise(reversed(values))):
            if abs(value) > most or abs(value - before) > most_step:
                return since
        return None
