import numpy as np
import pytest

from phaseloop.offline.response import Stimuli, analyse
from phaseloop_drivers.emulators.subject import SimulatedSubject
from tests.offline.response.simulation import locked_onsets


def wave(time_s):
    return 10 * np.exp(-(((time_s - 0.15) / 0.03) ** 2))


@pytest.mark.parametrize("less", ["sham", "matched"])
def test_the_evoked_wave_is_freed_from_the_locked_rhythm_and_from_noisy_trials(less):
    random = np.random.default_rng(0)
    samples = SimulatedSubject(250).take(100_000)
    time_s = np.arange(len(samples)) / 250
    onset_s = locked_onsets(samples, 250, 10, 0, interval_s=0.7)
    sham = random.random(len(onset_s)) < 0.5
    spikes = np.bincount(np.ceil(onset_s[~sham] * 250).astype(int), minlength=len(samples))
    samples += np.convolve(spikes, wave(time_s[:100]))[: len(samples)]
    samples[5000:10_000] += random.normal(0, 300, 5000)
    stimuli = Stimuli.of(onset_s, sham=sham) if less == "sham" else Stimuli.of(onset_s[~sham])
    (evoked,) = analyse(samples, 250, 10, stimuli).evoked
    error = np.sqrt(np.mean((evoked.average - wave(evoked.time_s))[evoked.time_s > 0] ** 2))
    assert evoked.less == less
    assert error < 2.5  # the locked rhythm is 20
    assert error / 2 < evoked.noise_rms < 2 * error


def test_a_condition_that_steps_through_targets_is_averaged_for_each():
    stimuli = Stimuli.of([1, 2, 3], condition=["a", "a", "b"], target_deg=[0, 180, 0])
    assert stimuli.labels().tolist() == ["a at 0°", "a at 180°", "b"]
