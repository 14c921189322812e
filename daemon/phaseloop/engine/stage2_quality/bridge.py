"""Fills a short gap or a blank with the rhythm's own continuation."""

import cmath
import math

import numpy as np

from phaseloop.dsp.arrays import Floats
from phaseloop.dsp.conditioning import Conditioner, Section
from phaseloop.dsp.estimator import echt
from phaseloop.dsp.history import History
from phaseloop.settings.rhythm import Band


class Bridge:
    def __init__(self, band: Band, chain: list[Section], rate_hz: float) -> None:
        self.frequency_hz = band.frequency_hz  # the rhythm's, as last known
        self._design, self._chain, self._rate_hz = band.design(), chain, rate_hz
        self._value: complex | None = None  # the analytic signal at the last sample made up

    def end(self) -> None:
        self._value = None

    def fill(self, history: History, conditioner: Conditioner, n: int) -> Floats:
        """The next n conditioned samples. The filters are carried along with them."""
        if self._value is None:
            kernel = echt(self._design, self._chain, self._rate_hz, self.frequency_hz)[0]
            self._value = complex(kernel[::-1] @ history.last(len(kernel))[0])
        turn = 2j * math.pi * self.frequency_hz / self._rate_hz
        filled = history.last(1).repeat(n, axis=1)
        filled[0] += (self._value * np.exp(turn * np.arange(1, n + 1))).real - self._value.real
        self._value *= cmath.exp(turn * n)
        for outputs in filled.T:
            conditioner.force(outputs)
        return filled
