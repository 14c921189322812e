"""A kernel applied through planned FFTW transforms: one forward transform and one product."""

from collections.abc import Callable

import numpy as np
import pyfftw

from phaseloop.dsp.arrays import Complexes, Floats

# Windows for each planned transform. A batch is rounded up to the next of these, so more sizes
# would waste less work, but each is planned at start-up.
BATCHES = (1, 2, 4, 8, 12, 16, 24, 32)
LARGEST_BATCH = BATCHES[-1]


def fast_length(samples: int) -> int:
    """The next length of the form 2ᵃ, 3·2ᵃ or 5·2ᵃ, which FFTW runs well without measuring."""
    return min(f << max(1, ((samples - 1) // f).bit_length()) for f in (1, 3, 5))


class Transform:
    """Estimates from windows of a fixed, even length, for any kernel that fits in them.

    Pairs of samples go in as complex numbers. That is the first half of a real transform, and the
    weights absorb the second.

    The length never follows the kernel's, so tracking and learning change only the stored weights
    and nothing is planned after start-up. Plans are estimated, not measured: a measured plan, and
    with it the rounding, would differ from run to run.
    """

    def __init__(self, length: int, rows: int = 1) -> None:
        self.length = length
        windows = pyfftw.zeros_aligned((LARGEST_BATCH, rows, length), dtype="float64")
        pairs = windows.view(np.complex128)
        spectra = pyfftw.zeros_aligned(pairs.shape, dtype="complex128")
        plans = {
            size: pyfftw.FFTW(pairs[:size], spectra[:size], flags=("FFTW_ESTIMATE",))
            for size in BATCHES
        }
        parts = spectra.reshape(LARGEST_BATCH, 1, -1).view(np.float64)
        self._batches: dict[int, tuple[Floats, Callable[[], None], Floats]] = {
            n: (windows[:n], plans[min(s for s in BATCHES if s >= n)].execute, parts[:n])
            for n in range(1, LARGEST_BATCH + 1)
        }
        # Two rows of real weights give the estimate's real and imaginary parts.
        self._weights = np.zeros((2, rows * length))
        self._window, self._execute, self._parts = windows[0], plans[1].execute, parts[0, 0]
        self._pair = np.zeros(2)
        self._value = self._pair.view(np.complex128)

    def load(self, kernels: Complexes) -> None:
        """Take kernels as (rows, taps), newest sample first. Rows left out count for nothing."""
        rows, taps = kernels.shape
        oldest_first = np.zeros((2, len(self._window), self.length))
        oldest_first[0, :rows, -taps:] = kernels.real[:, ::-1]
        oldest_first[1, :rows, -taps:] = kernels.imag[:, ::-1]
        # By Parseval's theorem, the product of the spectra is that of kernel and window.
        spectra = np.fft.fft(oldest_first.view(np.complex128), norm="forward")
        self._weights[:] = spectra.reshape(2, -1).view(np.float64)

    def one(self, window: Floats) -> complex:
        """The estimate at the end of one window, (rows, length). Allocates no array."""
        self._window[...] = window
        self._execute()
        self._weights.dot(self._parts, self._pair)
        return self._value.item()

    def many(self, windows: Floats, out: Floats) -> None:
        """Write the estimates for up to LARGEST_BATCH windows into `out`, as (real, imaginary)."""
        inputs, execute, parts = self._batches[len(windows)]
        inputs[...] = windows
        execute()
        np.vecdot(parts, self._weights, out)  # a matrix product this narrow takes twice as long
