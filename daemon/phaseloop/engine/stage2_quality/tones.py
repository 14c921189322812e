"""A machine's tone that is switched on over a rhythm, such as an amplifier's impedance check.

A tone that is there from the start, or that comes where there was no rhythm, passes for one: labs
test with a signal generator.
"""

import cmath
import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from phaseloop.dsp.arrays import Floats
from phaseloop.dsp.transform import fast_length

STRETCH_HOPS = 4  # twelve cycles, which tell a tone from a rhythm a sixth away
KEPT_HOPS = 2 * STRETCH_HOPS + 2  # a stretch with the tone, its onset, and one from before
RISE = 1.25  # in size or in steps; a tone as strong as the rhythm gives 1.4
EVEN = 1.35  # between the largest and the smallest hop of a stretch that may hold a tone
LEAST_RISE = 12  # in power at its own frequency: more than a burst of alpha rises
MOST_UNSTEADY = 0.002  # of a tone's power: 4% in amplitude or 2.5° in phase, as no tremor keeps
PURE_SHARE = 0.996  # of the power in one line: more than any rhythm has
DOMINANCE = 6  # times the power of all else, now and before; a weaker one must first last
MOST_LEFT = 2.5  # times the earlier signal's power may remain beside it: a tone only adds
NOISE_ALLOWANCE = 3.0  # times what the earlier signal put at its frequency may disturb it
MOST_SURPRISE = 0.03  # and this share of its power: 10°, while its frequency is being found
FOLLOWING = 0.3  # how much of each hop's surprise is taken for a drift of the tone
PADDING = 16  # a peak between two bins then reads low by only 0.1%


@dataclass
class _Tone:
    turn: float  # in cycles per sample
    value: complex  # at the start of the latest stretch
    allowed: float  # the power by which the next may differ from that
    least: float  # the power that the earlier signal may reach at this frequency by itself
    dominant: bool  # so that it is not waited for
    doubts: int = 0
    hops: int = 0  # that it has been followed for


class Tones:
    """Takes the conditioned signal, a hop at a time."""

    def __init__(self, hop: int, band: tuple[float, float]) -> None:
        self.stretch = STRETCH_HOPS * hop
        self._hop, self._band = hop, band  # in cycles per sample
        self._taper = np.hanning(self.stretch)
        self._tone: _Tone | None = None
        self._excused_to = 0

    @property
    def following(self) -> bool:
        return self._tone is not None

    @property
    def turn(self) -> float | None:
        """The frequency of the tone that is on, in cycles per sample."""
        tone = self._tone
        return tone.turn if tone and (tone.dominant or tone.hops >= STRETCH_HOPS) else None

    @property
    def is_sure(self) -> bool:
        """Whether it has lasted as long again and more, as the steadiest tremor does not."""
        return self._tone is not None and self._tone.hops > STRETCH_HOPS + 1

    @staticmethod
    def has_risen(all_sizes: Iterable[float]) -> bool:
        """Whether the last hops are even and larger than before, so that `seek` is worth it."""
        sizes = list(all_sizes)[-KEPT_HOPS:]
        recent, before = sizes[-STRETCH_HOPS:], sizes[:STRETCH_HOPS]
        least = min(recent)
        return max(recent) < EVEN * least and least > RISE * sum(before) / STRETCH_HOPS

    def seek(self, kept: Floats, count: int) -> None:
        """Look for a new tone in the last KEPT_HOPS hops, which end at sample `count`."""
        if count < self._excused_to:
            return
        old, new = kept[: self.stretch], kept[-self.stretch :]
        (old_peaks, before), (peaks, power) = self._spectrum(old), self._spectrum(new)
        k = int(np.argmax(peaks[1:-1])) + 1
        size, noise = peaks[k], old_peaks[max(0, k - PADDING // 2) : k + PADDING // 2].max()
        left = power - size  # a change of gain lifts this too
        is_new = size >= max(before, LEAST_RISE * noise)
        if noise > PURE_SHARE * before and abs(np.argmax(old_peaks) - k) <= PADDING // 8:
            self._excused_to = count + len(kept)  # a generator's knob has made its tone louder
        elif is_new and left < MOST_LEFT * before + MOST_UNSTEADY * size:
            low, top, high = np.log(peaks[k - 1 : k + 2])
            length = fast_length(PADDING * self.stretch)
            offset = (high - low) / (4 * top - 2 * low - 2 * high)
            turn = float(round(self._band[0] * length) + k + offset) / length
            least, dominant = float(NOISE_ALLOWANCE * noise), size > DOMINANCE * max(left, before)
            allowed = float(least + MOST_SURPRISE * size)
            self._tone = _Tone(turn, self._value(new, turn), allowed, least, dominant)

    def follow(self, stretch: Floats) -> None:
        """The tone is over once two stretches in a row are not what it would give, or it fades."""
        tone = self._tone
        assert tone
        tone.value *= cmath.exp(2j * math.pi * tone.turn * self._hop)
        value = self._value(stretch, tone.turn)
        if abs(value - tone.value) ** 2 > tone.allowed:
            tone.doubts += 1
        else:
            slip = cmath.phase(value / tone.value) / math.tau / self._hop
            tone.turn += FOLLOWING**2 * slip
            tone.value += FOLLOWING * (value - tone.value)
            tone.doubts, tone.hops = 0, tone.hops + 1
        # A burst that fades slowly is no surprise at any one hop, and would be followed for ever.
        if tone.doubts == 2 or abs(tone.value) ** 2 < tone.least:
            self._tone = None

    def _spectrum(self, x: Floats) -> tuple[Floats, float]:
        """Within the band: the squared amplitude of a tone at each bin, and of all together."""
        taper, length = self._taper, fast_length(PADDING * self.stretch)
        low, high = (round(edge * length) for edge in self._band)
        power = 4 * np.abs(np.fft.rfft(x * taper, length)[low : high + 1]) ** 2
        return power / taper.sum() ** 2, float(power.sum() / (length * taper @ taper))

    def _value(self, x: Floats, turn: float) -> complex:
        carrier = self._taper * np.exp(-2j * np.pi * turn * np.arange(len(x)))
        return complex(2 * carrier @ x / self._taper.sum())
