"""Signals of known phase or spectrum."""

import numpy as np


def noise(count, slope=1.0, seed=0):
    """Unit-variance Gaussian noise whose power falls as 1/f^slope."""
    spectrum = np.fft.rfft(np.random.default_rng(seed).standard_normal(count))
    x = np.fft.irfft(spectrum * np.maximum(np.fft.rfftfreq(count), 1e-3) ** (-slope / 2), count)
    return x / x.std()


def phase_of(frequency_hz, rate_hz, seconds):
    """The phase of a rhythm whose frequency is a number, or a function of time."""
    time_s = np.arange(round(seconds * rate_hz)) / rate_hz
    hz = frequency_hz(time_s) if callable(frequency_hz) else np.full(len(time_s), frequency_hz)
    return 2 * np.pi * np.cumsum(hz) / rate_hz
