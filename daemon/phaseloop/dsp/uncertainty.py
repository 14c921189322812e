"""How far to trust an estimate, from how its forerunners compared with the reference."""

import bisect
import math
from dataclasses import dataclass

import numpy as np

from phaseloop.dsp.arrays import Complexes


def _spread_table() -> tuple[list[float], list[float]]:
    """Circular SD of the angle of ρ + e, for complex Gaussian e of unit power (Rice's law)."""
    ratios = np.linspace(0.02, 6, 300)
    half = ratios[:, None] ** 2 / 2
    angles = (np.arange(200) + 0.5) * np.pi / 200
    bessels = (np.exp(half * (np.cos(angles) - 1)) * (1 + np.cos(angles))).mean(axis=1)  # I₀ + I₁
    plv = math.sqrt(math.pi) / 2 * ratios * bessels
    return ratios.tolist(), np.degrees(np.sqrt(-2 * np.log(plv))).tolist()


_RATIOS, _SPREADS = _spread_table()


@dataclass(frozen=True)
class Agreement:
    """Weighted sums over pairs of an estimate ẑ and the reference z."""

    cross: complex = 0j  # Σ z conj(ẑ)
    estimate: float = 0.0  # Σ |ẑ|²
    reference: float = 0.0  # Σ |z|²
    cycles: float = 0.0

    def joined(self, keep: float, z: Complexes, guess: Complexes, cycles: float) -> "Agreement":
        """These sums faded by `keep`, with pairs that span `cycles` cycles added."""
        each = cycles / len(z)
        return Agreement(
            keep * self.cross + each * complex(np.vdot(guess, z)),
            keep * self.estimate + each * np.vdot(guess, guess).real,
            keep * self.reference + each * np.vdot(z, z).real,
            keep * self.cycles + cycles,
        )

    @property
    def gain(self) -> complex:
        """The calibration from data: the factor that brings ẑ closest to z."""
        return self.cross / self.estimate

    @property
    def recoverable(self) -> float:
        """|ρ|², the share of the reference's power that the calibrated estimate explains."""
        return min(1.0, abs(self.cross) ** 2 / (self.estimate * self.reference))

    @property
    def gain_error_deg(self) -> float:
        """The standard error of the gain's angle, with one independent residual in two cycles."""
        share = max(self.recoverable, 1e-6)
        return math.degrees(math.sqrt((1 - share) / (share * self.cycles)))

    @property
    def noise(self) -> float:
        """The root-mean-square error of the estimate as it is, in the estimate's own scale."""
        scale = max(self.gain.real, 1e-6)
        residual = max(self.reference - scale**2 * self.estimate, 0) / self.cycles
        return math.sqrt(residual) / scale


def expected_error_deg(amplitude: float, noise: float) -> float:
    """The circular SD to expect of the phase of an estimate with this amplitude."""
    if amplitude >= _RATIOS[-1] * noise:
        return math.degrees(noise / (math.sqrt(2) * amplitude)) if amplitude else _SPREADS[0]
    return _SPREADS[bisect.bisect_left(_RATIOS, amplitude / noise, hi=len(_RATIOS) - 1)]
