"""Signals and stimuli with a known answer, for the tests of the response analysis."""

import numpy as np
from scipy import signal

from phaseloop_drivers.emulators.subject import TremorSubject


def random_onsets(count, seed=0):
    """Four to eight cycles of a 5 Hz tremor apart."""
    return 2 + np.cumsum(np.random.default_rng(seed).uniform(0.8, 1.6, count))


def stimulated_tremor(onset_s, rate_hz=250, seed=0, **settings):
    """The subject, and its tremor until 2 s after the last stimulus."""
    subject = TremorSubject(rate_hz, seed=seed, **settings)
    for time_s in onset_s:
        subject.stimulate(time_s)
    return subject, subject.take(round((onset_s[-1] + 2) * rate_hz))


def with_artefacts(samples, rate_hz, onset_s, size, decay_s=0.005):
    """Add a jump that dies away to each stimulus, from the sample before it."""
    impulses = np.bincount((onset_s * rate_hz).astype(int), minlength=len(samples))
    return samples + size * signal.lfilter([1], [1, -np.exp(-1 / (decay_s * rate_hz))], impulses)


def causal_estimate(samples, rate_hz, frequency_hz):
    """A plain two-cycle estimator, unlike the one in the analysis."""
    lags = np.arange(round(2 * rate_hz / frequency_hz))
    kernel = np.exp((2j * np.pi - 1) * frequency_hz * lags / rate_hz)
    return signal.lfilter(kernel - kernel.mean(), 1, samples - samples[0])


def locked_onsets(samples, rate_hz, frequency_hz, target_deg, gate=0.0, interval_s=0.0):
    """When a loop with 10 ms of delay fires, on cycles above the quantile `gate` in amplitude."""
    estimate = causal_estimate(samples, rate_hz, frequency_hz)
    wait_s = (np.radians(target_deg) - np.angle(estimate)) / (2 * np.pi * frequency_hz) - 0.01
    wait_s %= 1 / frequency_hz
    due = (wait_s < 1.5 / rate_hz) & (abs(estimate) >= np.quantile(abs(estimate), gate))
    onsets = [1.0]
    for n in np.flatnonzero(due[: -round(rate_hz)]):
        onset = n / rate_hz + wait_s[n] + 0.01
        if onset - onsets[-1] > max(interval_s, 0.6 / frequency_hz):
            onsets.append(onset)
    return np.array(onsets[1:])


def locked_tremor(plan, seconds, rate_hz=250, seed=0, **settings):
    """Close the loop on a tremor. `plan(time_s)` is a target in degrees, or None for a rest."""
    subject = TremorSubject(rate_hz, seed=seed, **settings)
    lags = np.arange(round(2 * rate_hz / subject.frequency_hz))
    kernel = np.exp(2j * np.pi * subject.frequency_hz * lags / rate_hz)
    samples, onsets, targets = np.zeros(round(seconds * rate_hz)), [-1.0], []
    for n in range(0, len(samples), 5):
        samples[n : n + 5] = subject.take(5)
        now_s = (n + 4) / rate_hz
        if n > len(lags) and (target := plan(now_s)) is not None:
            phase = np.angle(kernel @ samples[n + 4 - lags])
            wait_s = (np.radians(target) - phase) / (2 * np.pi) % 1 / subject.frequency_hz
            if wait_s < 7 / rate_hz and now_s + wait_s - onsets[-1] > 0.6 / subject.frequency_hz:
                onsets.append(now_s + wait_s)
                targets.append(target)
                subject.stimulate(onsets[-1])
    return subject, samples, np.array(onsets[1:]), np.array(targets)


def sweep(seed, repeats=2, block_s=10, rest_s=8, **settings):
    """A study of six targets in random order: the subject, its tremor, onsets and targets."""
    random = np.random.default_rng(seed)
    order = np.concatenate([random.permutation(6) * 60 for _ in range(repeats)])

    def plan(time_s):
        block, within_s = divmod(time_s, block_s + rest_s)
        return order[int(block)] if within_s > rest_s and block < len(order) else None

    return locked_tremor(plan, len(order) * (block_s + rest_s) + 2, seed=seed, **settings)
