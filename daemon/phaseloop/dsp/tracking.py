"""Where the rhythm is, and how far it stands above the 1/f background."""

import math
from collections.abc import Sequence

import numpy as np

from phaseloop.dsp import conditioning
from phaseloop.dsp.arrays import Floats
from phaseloop.dsp.transform import fast_length

SEGMENT_CYCLES = 12
PEAK = (0.87, 1.13)  # these three are multiples of the centre frequency
LOWER_FLANK = (0.38, 0.70)
UPPER_FLANK = (1.35, 1.82)  # short of the second harmonic
PRESENT_DB = 3.0  # below this the centre holds
HALF_WIDTH = 0.25  # of the weighting around the centre, as a share of it


class Tracker:
    """Follows the power-weighted centre of a rhythm through overlapping segments.

    The background is a power law through the median of each flank of the running mean spectrum.
    Medians keep a neighbouring rhythm from lifting it, and near flanks keep an amplifier's own
    filters from bending it.
    """

    def __init__(
        self,
        rate_hz: float,
        frequency_hz: float,
        range_hz: tuple[float, float],
        memory_segments: float,
        hop_samples: int,
        chain: Sequence[conditioning.Section] = (),
    ) -> None:
        self.frequency_hz = frequency_hz
        self.snr_db = -math.inf  # of the newest segment
        self.background = math.inf  # mean square amplitude of the background within PEAK
        self.segment_samples = samples = round(SEGMENT_CYCLES * rate_hz / frequency_hz)
        self._range_hz, self._memory = range_hz, memory_segments
        self._independent = min(1.0, 2 * hop_samples / samples)
        self._length = fast_length(samples)
        self._bin_hz = rate_hz / self._length
        top = min(int(UPPER_FLANK[1] * range_hz[1] / self._bin_hz) + 2, self._length // 2)
        self._hz = np.arange(1, top + 1) * self._bin_hz
        self._taper = np.hanning(samples)
        passed = np.abs(conditioning.response(chain, self._hz / rate_hz)) ** 2
        self._scale = 4 / (self._length * self._taper @ self._taper) / np.maximum(passed, 0.25)
        self._mean = np.zeros(top)
        self._seen = 0

    def update(self, segment: Floats) -> None:
        """Take the newest `segment_samples` samples, which must be free of artefacts."""
        spectrum = np.fft.rfft(segment * self._taper, self._length)[1 : len(self._hz) + 1]
        power = np.abs(spectrum) ** 2 * self._scale
        self._seen += 1
        self._mean += (power - self._mean) / min(self._seen, self._memory)

        lower, peak, upper = (self._bins(band) for band in (LOWER_FLANK, PEAK, UPPER_FLANK))
        floor = self._power_law(lower, upper)
        if floor is None:
            self.snr_db, self.background = -math.inf, math.inf
            return
        # Broadband noise that sets in lifts the background at once, not over the mean's memory.
        ratio = (power / floor).tolist()
        lift = max(1.0, _median(ratio[lower] + ratio[upper]))
        # A background from few segments may have come out low by chance.
        doubt = 1 + 1 / (1 + (self._seen - 1) * self._independent)
        self.background = sum(floor[peak].tolist()) * lift * doubt
        self.snr_db = 10 * math.log10(max(sum(power[peak].tolist()) / self.background, 1e-12))

        present = 10 ** (PRESENT_DB / 10) * doubt
        inside = self._bins((self._range_hz[0], self._range_hz[1]), 1.0)
        standing = (self._mean[inside] / floor[inside]).tolist()
        if any(
            a > present and b > present * lift for a, b in zip(standing, ratio[inside], strict=True)
        ):
            self._recentre(floor)

    def _bins(self, band: tuple[float, float], unit_hz: float | None = None) -> slice:
        low, high = (edge * (unit_hz or self.frequency_hz) / self._bin_hz for edge in band)
        stop = min(max(round(high), 1), len(self._hz))
        return slice(min(max(round(low), 1), stop) - 1, stop)

    def _power_law(self, lower: slice, upper: slice) -> Floats | None:
        mean, hz = self._mean.tolist(), self._hz.tolist()
        low, high = _median(mean[lower]), _median(mean[upper])
        if not min(low, high) > 0:
            return None
        low_hz, high_hz = _median(hz[lower]), _median(hz[upper])
        slope = math.log(high / low) / math.log(high_hz / low_hz)
        floor: Floats = low * (self._hz / low_hz) ** slope
        return floor

    def _recentre(self, floor: Floats) -> None:
        excess = np.maximum(self._mean - floor, 0)
        for _ in range(2):
            offset = (self._hz - self.frequency_hz) / (HALF_WIDTH * self.frequency_hz)
            weight = excess / (1 + offset**4) ** 2
            centre = float(weight @ self._hz / weight.sum())
            self.frequency_hz = min(max(centre, self._range_hz[0]), self._range_hz[1])


def _median(values: list[float]) -> float:
    ranked = sorted(values)
    return (ranked[len(ranked) // 2] + ranked[(len(ranked) - 1) // 2]) / 2
