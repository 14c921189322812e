from itertools import cycle, islice

import numpy as np
import pytest
from scipy import stats

from benchmarks.response import DESIGNS, locked_in_hindsight, recordings, replayed
from phaseloop.errors import PhaseloopError
from phaseloop.offline.response import Stimuli, analyse, summary
from phaseloop.offline.response.cleaning import clean
from phaseloop.offline.response.curves import CENTRES_DEG
from phaseloop.offline.response.forecast import forecast
from phaseloop_drivers.emulators.subject import SimulatedSubject, TremorSubject
from tests.offline.response.simulation import (
    locked_onsets,
    locked_tremor,
    random_onsets,
    stimulated_tremor,
    with_artefacts,
)


def rms(values):
    return np.sqrt(np.mean(values**2))


def p_values(samples, rate_hz, frequency_hz, stimuli):
    curves = analyse(samples, rate_hz, frequency_hz, stimuli).curves
    assert curves.comparison != "none"
    return curves.phase_shift_deg.p, curves.amplitude_change_pct.p


def assert_by_chance(p):
    """No more below 0.05 than chance explains, and about half below 0.5, so all at 1 fails too."""
    assert stats.binomtest(int(np.less(p, 0.05).sum()), np.size(p), 0.05, "greater").pvalue > 0.01
    assert stats.binomtest(int(np.less(p, 0.5).sum()), np.size(p), 0.5).pvalue > 0.001


@pytest.mark.parametrize("raw", [False, True])
def test_a_known_curve_is_recovered_from_300_stimuli(raw):
    onset_s = random_onsets(300)
    subject, samples = stimulated_tremor(onset_s, shift_deg=20, suppression_pct=10, noise=0.3)
    if raw:
        time_s = np.arange(len(samples)) / 250
        samples += 1e4 + 0.5 * time_s + 10 * np.sin(2 * np.pi * 50.03 * time_s)
        samples = with_artefacts(samples, 250, onset_s, size=100, decay_s=0.01)
        samples[5000:6000] = samples[::97] = np.nan
    result = analyse(samples, 250, 5.4, Stimuli.of(onset_s))
    shift, gain = result.curves.phase_shift_deg, result.curves.amplitude_change_pct
    truth = subject.phase_shift_deg(CENTRES_DEG)
    assert rms(shift.value - truth) < 3
    assert rms(gain.value - subject.amplitude_change_pct(CENTRES_DEG)) < 3
    assert np.mean((shift.low < truth) & (truth < shift.high)) > 0.7
    assert max(shift.p, gain.p) < 0.01
    assert result.frequency_hz == pytest.approx(5, abs=0.05)
    assert (result.artefact_s > 0.04) == raw


def test_a_phase_shift_does_not_pass_for_a_change_of_amplitude():
    onset_s = random_onsets(300)
    _, samples = stimulated_tremor(onset_s, shift_deg=30, suppression_pct=0)
    assert rms(analyse(samples, 250, 5, Stimuli.of(onset_s)).curves.amplitude_change_pct.value) < 2


@pytest.mark.parametrize(
    "shift_deg", [lambda p: 20 * np.sin(p), lambda p: 45 * np.sin(p), lambda _: 20]
)
def test_a_clean_rhythm_that_is_only_shifted_is_not_said_to_change_its_amplitude(shift_deg):
    onset_s, random = random_onsets(300), np.random.default_rng(0)
    phase = np.cumsum(np.pi / 10 + 0.003 * random.normal(size=round(100 * onset_s[-1] + 200)))
    for at in np.ceil(100 * onset_s).astype(int):
        phase[at:] += np.radians(shift_deg(phase[at]))
    result = analyse(
        np.cos(phase) + 0.02 * random.normal(size=len(phase)), 100, 5, Stimuli.of(onset_s)
    )
    gain = result.curves.amplitude_change_pct
    assert result.curves.phase_shift_deg.p < 0.01
    assert "No effect on the amplitude" in " ".join(summary(result))
    assert (gain.low < 0).all()
    assert (gain.high > 0).all()


def test_a_small_change_of_amplitude_still_shows_beside_a_shift():
    onset_s = random_onsets(300)
    _, samples = stimulated_tremor(onset_s, 100, shift_deg=20, suppression_pct=5)
    assert analyse(samples, 100, 5, Stimuli.of(onset_s)).curves.amplitude_change_pct.p < 0.01


def test_locked_stimuli_are_measured_at_their_own_phase_only():
    subject, samples, onset_s, _ = locked_tremor(
        lambda time_s: 30 if time_s % 1.1 < 0.2 else None, 150, shift_deg=15
    )
    shift = analyse(samples, 250, 5, Stimuli.of(onset_s)).curves.phase_shift_deg
    assert shift.value[1] == pytest.approx(subject.phase_shift_deg(30), abs=3)
    assert np.isnan(shift.value[3:]).all()


def test_the_phase_at_a_stimulus_is_not_bent_by_its_effect_or_artefact():
    onset_s = random_onsets(100)
    phases = []
    for delivered in (onset_s[:-1], onset_s):
        subject = TremorSubject(250, shift_deg=60)
        for time_s in delivered:
            subject.stimulate(time_s)
        samples = with_artefacts(subject.take(32_000), 250, delivered, size=100)
        cleaned = clean(samples, 250, 5, Stimuli.of(delivered))
        phases.append(forecast(cleaned, 0).phase[cleaned.index(onset_s)[-1] + np.array([0, 75])])
    at_stimulus, later = np.abs(np.angle(np.exp(1j * np.subtract(*phases)), deg=True))
    assert at_stimulus < 0.5
    assert later > 10


def test_idle_locked_stimuli_reach_significance_by_chance_on_simulated_signals():
    p = []
    for seed in range(36):
        random = np.random.default_rng(seed)
        subject = TremorSubject(100, 5, seed) if seed % 2 else SimulatedSubject(160, 10, seed)
        rate_hz, hz = subject.rate_hz, subject.frequency_hz
        samples = subject.take(round(600 * rate_hz / hz))
        onset_s = locked_onsets(samples, rate_hz, hz, random.uniform(0, 360), gate=0.4)
        sham = random.random(len(onset_s)) < 0.6
        samples = with_artefacts(samples, rate_hz, onset_s[~sham], 50 * samples.std(), 0.002)
        stimuli = Stimuli.of(onset_s, sham=sham) if seed % 3 == 0 else Stimuli.of(onset_s[~sham])
        p.append(p_values(samples, rate_hz, hz, stimuli))
    assert_by_chance(p)


def test_a_tremors_harmonics_do_not_make_idle_locked_triggers_look_effective():
    p = []
    for seed in range(12):
        samples = TremorSubject(100, 5, seed).take(20_000)
        stimuli = replayed(samples, 100, 5, "fixed interval", np.random.default_rng(seed))
        p += p_values(samples, 100, 5, stimuli)
    assert np.sum(np.array(p) < 0.05) <= 2


def test_idle_triggers_reach_significance_by_chance_on_replays_of_recordings(data):
    p, random = [], np.random.default_rng(0)
    for (samples, rate_hz, hz), design in zip(recordings(data), cycle(DESIGNS[:4])):
        samples = samples[: round(60 * rate_hz)]
        stimuli = replayed(samples, rate_hz, hz, design, random)
        curves = analyse(samples, rate_hz, hz, stimuli).curves
        if curves.comparison != "none":
            p += [curves.phase_shift_deg.p, curves.amplitude_change_pct.p]
    assert len(p) >= 30
    assert_by_chance(p)


def test_cycles_that_a_gate_refused_do_not_make_idle_triggers_look_effective(data):
    samples, rate_hz, hz = next(islice(recordings(data), 4, None))
    stimuli = replayed(samples, rate_hz, hz, "every cycle", np.random.default_rng(0))
    assert analyse(samples, rate_hz, hz, stimuli).curves.amplitude_change_pct.p > 0.05


def test_a_loop_that_knows_more_than_the_channel_does_not_seem_to_attract_the_phase():
    trials = (locked_in_hindsight(seed, noise=0.5, cycles=1000) for seed in range(10))
    assert_by_chance([p_values(samples, 100, 5, stimuli)[0] for samples, stimuli in trials])


@pytest.mark.parametrize("gate", [0, 0.5])
def test_stimuli_on_every_eligible_cycle_have_no_fair_comparison_without_sham(gate):
    samples = SimulatedSubject(250).take(20_000)
    onset_s = locked_onsets(samples, 250, 10, 0, gate)
    result = analyse(samples, 250, 10, Stimuli.of(onset_s))
    assert result.curves.phase_shift_deg.p == result.curves.amplitude_change_pct.p == 1
    assert np.isnan(result.curves.phase_shift_deg.value).all()
    assert "no fair comparison" in " ".join(summary(result))
    sham = np.random.default_rng(0).random(len(onset_s)) < 0.5
    assert analyse(samples, 250, 10, Stimuli.of(onset_s, sham=sham)).curves.comparison == "sham"


@pytest.mark.parametrize(
    ("samples", "frequency_hz", "onset_s", "message"),
    [
        (np.zeros(9000), 5, [1, 2], "flat"),
        (np.full(9000, np.nan), 5, [1, 2], "unbroken cycles"),
        (np.sin(np.arange(900)), 5, [1, 2], "unbroken cycles"),
        (np.sin(np.arange(9000)), 100, [1, 2], "at most 62.5 Hz"),
        (np.sin(np.arange(9000)), 5, [1000, 2000], "in seconds from its first sample"),
        (np.sin(np.arange(9000)), 5, [], "no stimuli"),
    ],
)
def test_what_cannot_be_analysed_is_refused(samples, frequency_hz, onset_s, message):
    with pytest.raises(PhaseloopError, match=message):
        analyse(samples, 250, frequency_hz, Stimuli.of(onset_s))
