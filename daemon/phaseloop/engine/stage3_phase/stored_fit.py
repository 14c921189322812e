"""A learned kernel as the subject file keeps it, so that a run need not learn from nothing."""

import numpy as np

from phaseloop.dsp.arrays import Complexes, Floats
from phaseloop.dsp.learning import Learner, knots
from phaseloop.settings.rhythm import Rhythm, StoredFit

DIGITS = 6  # a kernel for a smooth signal has large weights that nearly cancel
# The correlation of a sound fit's estimates with the cecHT's is about 0.9, and less only where the
# rhythm fades. A turn of 45°, or as much noise as rhythm, brings it to this.
LEAST_AGREEMENT = 0.7
COMPARED = 25  # estimates in a hop: about eight for each cycle


def purpose(rhythm: Rhythm, rate_hz: float) -> str:
    """All that a kernel depends on, besides the person."""
    terms = [f"{weight:g} {name}" for name, weight in rhythm.weights.items()]
    channel = ", ".join(rhythm.weights if rhythm.has_axes else terms).removeprefix("1 ")
    return f"{channel} at {rhythm.frequency_hz:g} Hz, sampled at {rate_hz:.4g} Hz"


def stored(rhythm: Rhythm, rate_hz: float, kernels: Complexes, horizon: float) -> StoredFit:
    lags = knots(kernels.shape[1], rate_hz / rhythm.frequency_hz)

    def rounded(rows: Floats) -> tuple[tuple[float, ...], ...]:
        return tuple(tuple(float(f"{value:.{DIGITS}g}") for value in row[lags]) for row in rows)

    return StoredFit(
        made_for=purpose(rhythm, rate_hz),
        ahead_ms=round(1000 * horizon / rate_hz, 3),
        lags=tuple(lags),
        real=rounded(kernels.real),
        imaginary=rounded(kernels.imag),
    )


def agrees(kernels: Complexes, echt: Complexes, windows: Floats) -> bool:
    """Whether a stored fit still suits the signal, by some windows of it: (n, rows, samples)."""
    newest_first = windows[:: max(1, len(windows) // COMPARED), :, ::-1]
    ours, plain = (
        np.tensordot(newest_first[:, : len(k), : k.shape[1]], k) for k in (kernels, echt)
    )
    sizes = np.linalg.norm(ours) * np.linalg.norm(plain)
    return bool(np.vdot(plain, ours).real > LEAST_AGREEMENT * sizes)


def restored(rhythm: Rhythm, rate_hz: float, rows: int) -> tuple[Complexes, float] | None:
    """The file's kernels, and how many samples ahead they look. None if made for another use."""
    fit = rhythm.fit
    if not fit or (fit.made_for, len(fit.real)) != (purpose(rhythm, rate_hz), rows):
        return None
    every = np.arange(Learner.taps_for(rate_hz / rhythm.frequency_hz))
    values = np.array(fit.real) + 1j * np.array(fit.imaginary)
    kernels = np.array([np.interp(every, fit.lags, row, right=0) for row in values])
    return kernels, fit.ahead_ms / 1000 * rate_hz
