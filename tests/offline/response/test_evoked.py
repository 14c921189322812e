import numpy as np
import pytest

from phaseloop.offline.response import Stimuli, analyse
from phaseloop_drivers.emulators.subject import SimulatedSubject
from tests.offline.response.simulation import locked_onsets


def wave(time_s):
    return 10 * np.exp(-(((time_s - 0.15) / 0.03) ** 2))


def measured(less, seed):
    """The error of the average, and the noise that it claims."""
    random = np.random.default_rng(seed)
    samples = SimulatedSubject(125, seed=seed).take(40_000)
    onset_s = locked_onsets(samples, 125, 10, 0, interval_s=0.7)
    sham = random.random(len(onset_s)) < 0.5
    spikes = np.bincount(np.ceil(onset_s[~sham] * 125).astype(int), minlength=len(samples))
    samples += np.convolve(spikes, wave(np.arange(50) / 125))[: len(samples)]
    samples[2500:5000] += random.normal(0, 300, 2500)
    stimuli = Stimuli.of(onset_s, sham=sham) if less == "sham" else Stimuli.of(onset_s[~sham])
    (evoked,) = analyse(samples, 125, 10, stimuli).evoked
    assert evoked.less == less
    error = (evoked.average - wave(evoked.time_s))[evoked.time_s > 0]
    return np.sqrt(np.mean(error**2)), evoked.noise_rms


@pytest.mark.parametrize("less", ["sham", "matched"])
def test_the_evoked_wave_is_freed_from_the_locked_rhythm_and_from_noisy_trials(less):
    # One average of a narrow rhythm has few degrees of freedom, so the noise is judged on several.
    error, noise = np.sqrt(np.mean([np.square(measured(less, seed)) for seed in range(5)], axis=0))
    assert error < 2.5  # the locked rhythm is 20
    assert error / 2 < noise < 2 * error


def test_a_condition_that_steps_through_targets_is_averaged_for_each():
    stimuli = Stimuli.of([1, 2, 3], condition=["a", "a", "b"], target_deg=[0, 180, 0])
    assert stimuli.labels().tolist() == ["a at 0°", "a at 180°", "b"]


def test_sham_blocks_are_subtracted_whatever_their_length():
    samples = SimulatedSubject(125, seed=0).take(20_000)
    onset_s = locked_onsets(samples, 125, 10, 0, interval_s=0.5)
    for length in range(74, 79):  # at one, each real block spans an even number of stretches
        sham = (onset_s * 125 // (6 * length)) % 2 == 1
        (evoked,) = analyse(samples, 125, 10, Stimuli.of(onset_s, sham=sham)).evoked
        assert evoked.less == "sham"
        assert np.abs(evoked.average).max() < 8  # the locked rhythm is 20
