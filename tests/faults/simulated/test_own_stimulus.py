"""Our own stimulus comes back in the signal. Each case is judged by the subject's true phase."""

import numpy as np
import pytest

from tests.engine.rig import SMALLEST
from tests.engine.subjects import Person, Session, biphasic, box, ringing, wave

TREMOR = {"rhythm": {"frequency_hz": 5}}
TMS = {"protocol": {"interval_ms": [1500, 2000]}}
EVOKED = wave(12, 0.1, 0.05, 10)


@pytest.mark.parametrize(
    ("trace", "target_deg", "covers_ms"),
    [
        (box(200, 0.01), 0, (0, 10)),
        (box(-30, 0.01), 90, (0, 10)),
        (box(2000, 0.02, 0.03), 180, (30, 50)),
        (box(150, 0.006, 0.13), 0, (130, 136)),
        (biphasic(500, 0.008, 0.004), 270, (4, 12)),
        (ringing(400, 0.005), 0, (0, 20)),
        (wave(80, 0.015, 0.007), 0, (8, 22)),
    ],
    ids=["box", "faint", "late", "a cycle late", "biphasic", "decaying", "rounded"],
)
def test_an_artefact_of_any_sign_shape_or_lag_is_found_and_kept_out(trace, target_deg, covers_ms):
    done = Session(Person(seed=1), trace, rhythm={"target_deg": target_deg}).until(12)
    assert done.on_phase(4, 12)
    span = done.told("auto_blanking")[-1]
    assert covers_ms[0] - 20 < span["from_ms"] <= covers_ms[0]
    assert covers_ms[1] <= span["to_ms"] < covers_ms[1] + 25
    assert done.told("stimulus_unseen") == []


def test_without_auto_blanking_the_same_artefact_shifts_the_phase():
    done = Session(Person(), box(80, 0.01, 0.015), gates={"auto_blanking": False}).until(8)
    assert abs(done.judged(3, 8)[1]) > 15


def test_a_sine_has_no_onsets_to_blank_even_after_a_fault(monkeypatch):
    monkeypatch.setitem(SMALLEST, "output", {"kind": "sine", "level_db": -30})
    person = Person(250)
    person.x[250:750] = person.x[250:750:4].repeat(4)  # held values
    done = Session(person, box(200, 0.01), safety={"max_level_db": -20}).until(12)
    assert done.told("bad_signal")
    assert len(done.landings(4, 12)) > 20
    assert done.told("auto_blanking") == []


def test_a_tap_on_a_tremor_sensor():
    person = Person(200, 5.1, noise=1)
    assert Session(person, ringing(100, 0.02, 30, 0.01), **TREMOR).until(20).on_phase(6, 20)


def test_an_artefact_under_heavy_mains_that_begins_in_mid_run():
    person = Person()
    person.x += 600 * np.sin(2 * np.pi * 50.02 * person.time)
    done = Session(person, lambda age, n: box(150, 0.01)(age, n) * (n > 30)).until(14)
    assert done.on_phase(8, 14)


@pytest.mark.parametrize(
    ("trace", "sections"),
    [
        (ringing(5000, 0.5), TMS | {"gates": {"blanking": {"after_ms": 100}}}),
        (ringing(150, 0.1), {}),
    ],
    ids=["after TMS", "on every cycle"],
)
def test_a_slow_decay_is_waited_out(trace, sections):
    done = Session(Person(250, seed=2), trace, **sections).until(45)
    assert done.on_phase(7, 45, share=0.04)
    assert done.told("auto_blanking")[-1]["decays"]


def test_a_decay_that_has_gone_leaves_no_bias_behind():
    def trace(age, number):
        decay = ringing(150, 0.1)(age, number) * (number < 8)
        return box(200, 0.01)(age, number) + wave(8, 0.1, 0.05, 10)(age, number) + decay

    done = Session(Person(250, seed=2), trace, rhythm={"estimator": "learned"}).until(90)
    assert done.on_phase(50, 90)
    assert [span["decays"] for span in done.told("auto_blanking")] == [True, False]


def test_a_peaked_waveform_is_no_artefact():
    person = Person()
    person.x += 8 * np.cos(2 * person.phase(person.time)) + 3 * np.cos(
        3 * person.phase(person.time)
    )
    assert Session(person).until(12).told("auto_blanking") == []


@pytest.mark.parametrize(
    ("trace", "sections"),
    [
        (box(100, 0.01), {}),
        (wave(25, 0.1, 0.05, 10), {}),
        (wave(20, 0.3, 0.05, 10), {}),
        (wave(30, 0.1, 0.1, 10), {"protocol": {"interval_ms": [300, 500]}}),
    ],
    ids=["artefact", "evoked wave", "late wave", "spaced pulses"],
)
def test_stimulation_ends_within_12_s_of_the_rhythm(trace, sections):
    done = Session(Person(250, ends_s=13.5), trace, **sections).until(36)
    assert len(done.landings(5, 13)) > 15
    assert len(done.landings(25.5)) <= 3


@pytest.mark.parametrize("tested", [True, False])
def test_the_first_gap_shows_an_echo_that_would_otherwise_go_on(tested):
    done = Session(Person(250, ends_s=4), wave(25, 0.1, 0.05, 10), gates={"echo_test": tested})
    late = len(done.until(16).landings(12))
    assert late == 0 if tested else late > 20


def test_a_real_rhythm_with_an_evoked_wave_keeps_its_cycles_and_the_gaps_are_counted():
    done = Session(Person(250), EVOKED).until(32)
    assert done.on_phase(2, 32, share=0.85, within_deg=20)
    assert done.withheld["echo_test"] > 4
    assert len(done.told("left_out")) > 2


def test_sham_has_the_same_gaps():
    real, sham = (
        Session(Person(250), protocol={"conditions": [{"kind": kind}]}).until(14)
        for kind in ("locked", "sham")
    )
    assert real.withheld["echo_test"] > 0
    assert real.landings().tolist() == sham.landings().tolist()


@pytest.mark.parametrize("ends_s", [12, 14, 16, 18.5, 19.5])
def test_a_faint_unsteady_echo_ends_as_soon_whenever_the_rhythm_does(ends_s):
    sizes = np.random.default_rng(1).uniform(0.4, 1.6, 500)

    def trace(age, number):
        return box(200, 0.01)(age, number) + sizes[number] * wave(8, 0.1, 0.05, 10)(age, number)

    done = Session(Person(250, noise=2, ends_s=ends_s), trace).until(ends_s + 15)
    assert len(done.landings(ends_s, ends_s + 1)) > 5
    assert len(done.landings(ends_s + 12)) == 0
