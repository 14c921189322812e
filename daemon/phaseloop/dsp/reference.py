"""The zero-phase reference that achieved phase is measured against. It needs the future."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from phaseloop.dsp import conditioning
from phaseloop.dsp.arrays import Complexes, Floats
from phaseloop.dsp.design import Design, band_pass
from phaseloop.dsp.transform import fast_length

FILTER = Design(order=2)  # Butterworth on 0.75 to 1.25 times the centre, forwards and backwards
EDGE_CYCLES = 4  # the reference is not to be trusted this close to either end


def reference(
    signal: Floats, centre: float, chain: Sequence[conditioning.Section] = ()
) -> Complexes:
    """The analytic signal around `centre`, in cycles per sample.

    `chain` is the conditioning that the signal went through; its phase shift is undone.
    """
    length = fast_length(len(signal) + round(EDGE_CYCLES / centre))
    bins = np.arange(int(centre * length / 4) + 1, min(int(4 * centre * length), length // 2))
    frequencies = bins / length
    gain = 2 * np.abs(band_pass(FILTER, min(centre, 0.39), frequencies)) ** 2
    passed = conditioning.response(chain, frequencies)
    undone = passed.conj() / np.maximum(np.abs(passed) ** 2, 0.25)  # a notch cannot be undone
    spectrum = np.zeros(length, dtype=complex)
    spectrum[bins] = np.fft.rfft(signal - signal.mean(), length)[bins] * gain * undone
    return np.fft.ifft(spectrum)[: len(signal)]


def between(analytic: Complexes, positions: ArrayLike, centre: float) -> Complexes:
    """The analytic signal at fractional sample positions, which must lie inside it."""
    where = np.asarray(positions, dtype=np.float64)
    before = np.minimum(where.astype(np.intp), len(analytic) - 2)
    share, turn = where - before, 2j * np.pi * centre
    mixed = analytic[before] * (1 - share) + analytic[before + 1] * (share * np.exp(-turn))
    return np.asarray(mixed * np.exp(turn * share), dtype=np.complex128)
