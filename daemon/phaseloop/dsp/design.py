"""The endpoint-corrected Hilbert transform as a kernel, with its calibration and error bounds.

After Schreglmann et al. 2021 (Nat. Commun. 12:363) and Osmers and Kolossa 2026 (arXiv 2601.13962).
A kernel g gives the estimate ẑ[n] = Σⱼ g[j] x[n−j].
"""

import math
from dataclasses import dataclass
from functools import cache
from numbers import Integral
from typing import Literal, get_args

import numpy as np

from phaseloop.dsp.arrays import Complexes, Floats

Family = Literal["butterworth", "bessel", "chebyshev1", "chebyshev2", "elliptic"]
# For the Chebyshev and elliptic families. Less ripple or a deeper stop band would widen the
# transition between the two, at the low orders that keep the group delay short.
PASSBAND_RIPPLE_DB = 1.0
STOPBAND_DB = 20.0
# A taper lets more drift in. To take all of that back would cost as much precision as it wins.
DRIFT_RESTORED = 1 / 3
_SOLVABLE = 1 + 1e-13 * np.eye(4)  # a window of three samples has fewer weights than conditions


@dataclass(frozen=True, kw_only=True)
class Design:
    """The shape of an ecHT, apart from its sampling rate and centre frequency."""

    # A longer window, a narrower band and a higher order each reject more noise, but add delay.
    window_cycles: float = 2.0
    window_samples: int | None = None  # takes the place of window_cycles
    band: tuple[float, float] = (0.75, 1.25)  # as multiples of the centre frequency
    order: int = 1  # as SciPy counts it: the band-pass has twice as many poles
    family: Family = "butterworth"
    padding_samples: int = 0
    calibrated: bool = True
    taper: float = 0.0  # the share of its weight that the window's oldest sample loses

    def __post_init__(self) -> None:
        if self.family not in get_args(Family):
            raise ValueError(f"family must be one of {', '.join(get_args(Family))}")
        if len(self.band) != 2 or not 0 < self.band[0] < 1 < self.band[1]:
            raise ValueError("band must be multiples of the centre on either side of 1")
        if not 0 < self.window_cycles < math.inf:
            raise ValueError("window_cycles must be a positive number")
        if not 0 <= self.taper <= 1:
            raise ValueError("taper must be from 0 to 1")
        counts = {
            "window_samples": (3 if self.window_samples is None else self.window_samples, 3),
            "order": (self.order, 1),
            "padding_samples": (self.padding_samples, 0),
        }
        for name, (count, least) in counts.items():
            if not isinstance(count, Integral) or count < least:
                raise ValueError(f"{name} must be a whole number, {least} or more")

    def window(self, rate_hz: float, frequency_hz: float) -> int:
        """The window's length in samples."""
        return self.window_samples or max(3, round(self.window_cycles * rate_hz / frequency_hz))


@dataclass(frozen=True)
class Figures:
    """How a design treats a steady tone at its centre: cos θ gives G₊ e^{iθ} + G₋ e^{−iθ}."""

    window_samples: int
    g_plus: complex  # before calibration
    g_minus: complex
    calibration: complex  # 1 where calibration is off
    ripple_deg: float  # bound on the phase error about its mean
    amplitude_error: float  # bound, as a share of the amplitude
    group_delay_ms: float  # a tone 1 Hz above the centre reads 0.36° behind for each millisecond


@cache
def _prototype(family: Family, order: int) -> tuple[Complexes, Complexes, float]:
    """Zeros, poles and gain of the analogue low-pass with its edge at 1 rad/s."""
    if family == "butterworth":  # the default spares its users a second of importing scipy.signal
        poles = -np.exp(1j * np.pi * np.arange(1 - order, order, 2) / (2 * order))
        return np.empty(0, dtype=complex), poles, 1.0
    from scipy import signal

    prototype, *decibels = {
        "bessel": (signal.besselap,),
        "chebyshev1": (signal.cheb1ap, PASSBAND_RIPPLE_DB),
        "chebyshev2": (signal.cheb2ap, STOPBAND_DB),
        "elliptic": (signal.ellipap, PASSBAND_RIPPLE_DB, STOPBAND_DB),
    }[family]
    zeros, poles, gain = prototype(order, *decibels)
    return np.atleast_1d(zeros), np.atleast_1d(poles), float(gain)


def band_pass(design: Design, centre: float, frequencies: Floats) -> Complexes:
    """The causal band-pass response. Both frequency arguments are in cycles per sample.

    This is the bilinear transform evaluated in place: SciPy's answer at a twentieth of its cost.
    """
    low, high = (math.tan(math.pi * centre * edge) for edge in design.band)
    warped = np.tan(np.pi * frequencies)
    # The prototype's variable is above / below; clearing the fraction keeps DC finite.
    above, below = 1j * (warped * warped - low * high), warped * (high - low)
    zeros, poles, gain = _prototype(design.family, design.order)
    response = np.full(len(frequencies), gain, dtype=complex)
    for k, pole in enumerate(poles):
        response *= (above - zeros[k] * below if k < len(zeros) else below) / (above - pole * below)
    return response


def _raw_kernel(design: Design, rate_hz: float, frequency_hz: float) -> Complexes:
    if not 0 < frequency_hz * design.band[1] < rate_hz / 2 < math.inf:
        raise ValueError(
            f"the band {design.band} × {frequency_hz:g} Hz must lie between 0 and "
            f"{rate_hz / 2:g} Hz, half the sampling rate"
        )
    window = design.window(rate_hz, frequency_hz)
    length = window + design.padding_samples
    spectrum = band_pass(design, frequency_hz / rate_hz, np.arange(length // 2 + 1) / length)
    spectrum[1 : (length + 1) // 2] *= 2
    raw = np.fft.ifft(spectrum, length)[:window]
    return _tapered(raw, frequency_hz / rate_hz, design.taper) if design.taper else raw


def _tapered(raw: Complexes, centre: float, taper: float) -> Complexes:
    """Less weight on old samples, but the same answer to an offset and to a tone at the centre.

    The DFT wraps the Hilbert transform's response to the future around onto the oldest samples,
    where it only adds delay and lets other frequencies in.
    """
    age = np.arange(len(raw))
    tone = np.exp(2j * np.pi * centre * age)
    kept = np.array([tone.conj(), np.ones(len(raw)), tone, age / len(raw)])
    faded = raw * (1 - taper * age / len(raw))
    faded *= (kept[0] @ raw) / (kept[0] @ faded)
    # The least change that restores those answers, with each weight moved in step with its size.
    moves, lost = kept.conj().T * np.abs(faded)[:, None], kept @ (raw - faded)
    gram = (kept @ moves) * _SOLVABLE
    free, held = (faded + moves[:, :n] @ np.linalg.solve(gram[:n, :n], lost[:n]) for n in (3, 4))
    restored: Complexes = free + DRIFT_RESTORED * (held - free)
    return restored


def _gains(raw: Complexes, centre: float) -> tuple[complex, complex, complex]:
    """G₊, G₋ and the calibration with the least mean-square error."""
    tone = np.exp(2j * np.pi * centre * np.arange(len(raw)))
    plus, minus = complex(np.vdot(tone, raw)) / 2, complex(tone @ raw) / 2
    return plus, minus, plus.conjugate() / (abs(plus) ** 2 + abs(minus) ** 2)


def kernel(design: Design, rate_hz: float, frequency_hz: float) -> Complexes:
    """The kernel g, newest sample first."""
    raw = _raw_kernel(design, rate_hz, frequency_hz)
    return raw * _gains(raw, frequency_hz / rate_hz)[2] if design.calibrated else raw


def figures(design: Design, rate_hz: float, frequency_hz: float) -> Figures:
    raw = _raw_kernel(design, rate_hz, frequency_hz)
    centre = frequency_hz / rate_hz
    plus, minus, calibration = _gains(raw, centre)
    applied = calibration if design.calibrated else 1 + 0j
    moment = _gains(raw * np.arange(len(raw)), centre)[0]
    return Figures(
        window_samples=len(raw),
        g_plus=plus,
        g_minus=minus,
        calibration=applied,
        ripple_deg=math.degrees(math.asin(min(1.0, abs(minus / plus)))),
        amplitude_error=abs(abs(applied * plus) - 1) + abs(applied * minus),
        group_delay_ms=1000 * (moment / plus).real / rate_hz,
    )
