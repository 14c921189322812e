"""The phase of a rhythm that a gate depends on: at a fixed frequency, and only at each look."""

import cmath

from phaseloop.dsp.estimator import SlidingTransform, echt
from phaseloop.engine.reasons import Reason
from phaseloop.engine.stage2_quality.cleaned import Cleaned, Layout
from phaseloop.engine.stage3_phase.estimate import Estimate
from phaseloop.settings.rhythm import Band


class FixedPhase:
    def __init__(self, band: Band, layout: Layout) -> None:
        kernel = echt(band.design(), layout.chain, layout.rate_hz, band.frequency_hz)
        self._sliding = SlidingTransform(kernel.shape[1])
        self._sliding.transform.load(kernel)
        self._frequency_hz, self._count = band.frequency_hz, 0

    def follow(self, cleaned: Cleaned) -> Estimate:
        for piece in cleaned.pieces:
            self._sliding.history.append(piece.samples)
            self._count += piece.samples.shape[1]
        (amplitude, phase), hz = cmath.polar(self._sliding.newest()), self._frequency_hz
        # No aim stands on this rhythm alone, so it has nothing to keep through a blank.
        fault = cleaned.fault or (cleaned.doubt if cleaned.doubt is Reason.BLANKING else None)
        return Estimate(cleaned.timed.newest, self._count, phase, amplitude, hz, 1 / hz, fault)
