"""Statistics of phase errors."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from phaseloop.dsp.arrays import Floats


@dataclass(frozen=True)
class PhaseError:
    """A set of phase errors, summarised. A positive bias is late."""

    count: int
    bias_deg: float
    spread_deg: float  # circular standard deviation
    plv: float  # phase-locking value
    pli: float  # phase-lag index

    def __str__(self) -> str:
        return f"bias {self.bias_deg:+.1f}°, spread {self.spread_deg:.1f}°, PLV {self.plv:.2f}"


def wrap(radians: ArrayLike) -> Floats:
    """The same angles within [-π, π)."""
    return (np.asarray(radians, dtype=np.float64) + np.pi) % (2 * np.pi) - np.pi


def spread_deg(plv: float) -> float:
    """The circular standard deviation that goes with a phase-locking value."""
    return math.degrees(math.sqrt(max(0.0, -2 * math.log(max(plv, 1e-12)))))


def summarise(errors_rad: ArrayLike) -> PhaseError | None:
    """Summarise the finite errors; None if there is none."""
    errors = np.asarray(errors_rad, dtype=np.float64)
    errors = errors[np.isfinite(errors)]
    if not len(errors):
        return None
    mean = np.exp(1j * errors).mean()
    return PhaseError(
        count=len(errors),
        bias_deg=float(np.angle(mean, deg=True)),
        spread_deg=spread_deg(float(abs(mean))),
        plv=float(abs(mean)),
        pli=float(abs(np.sign(np.sin(errors)).mean())),
    )
