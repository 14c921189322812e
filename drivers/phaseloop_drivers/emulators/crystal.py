"""When an emulated amplifier takes and sends its samples."""

import time
from collections.abc import Callable

import numpy as np

from phaseloop_drivers.stream import Floats

# The next n samples, as (n, channels), or as (n,) for one channel.
Signal = Callable[[int], Floats]


class Crystal:
    """Takes sample k at `start_time + k / rate_hz`, and hands samples out in whole chunks."""

    def __init__(self, signal: Signal, nominal_hz: float, chunk: int, error_ppm: float) -> None:
        self.rate_hz = nominal_hz * (1 + error_ppm / 1e6)
        self.start_time = time.monotonic()
        self._signal, self._chunk = signal, chunk
        self._taken = 0

    def wait_s(self) -> float:
        """How long until the last sample of the next chunk has been taken."""
        due = self.start_time + (self._taken + self._chunk - 1) / self.rate_hz
        return max(0.0, due - time.monotonic())

    def take(self) -> tuple[range, Floats]:
        """The next chunk's sample numbers and values. Call once `wait_s` is zero."""
        numbers = range(self._taken, self._taken + self._chunk)
        self._taken = numbers.stop
        return numbers, np.reshape(self._signal(self._chunk), (self._chunk, -1))
