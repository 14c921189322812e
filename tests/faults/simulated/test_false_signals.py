"""Signals that are not what they seem: on the true phase, or silent with the cause."""

import numpy as np
import pytest
from scipy.signal import butter, lfilter, square

from tests.engine.subjects import Person, Session

TREMOR = {"rhythm": {"frequency_hz": 5}}
BETA = {"rhythm": {"frequency_hz": 18, "tracking": {"range_hz": [14, 30]}}}
BETA |= {"safety": {"min_interval_ms": 30}}


def spoilt(change, seconds=8, person=None, **sections):
    person = person or Person(250)
    person.x = change(person.x, person.time)
    return Session(person, **sections).until(seconds)


def causes(done):
    """Each has its remedy."""
    said = done.told("bad_signal") + done.told("interference")
    assert all(fields["message"].count(". ") for fields in said)
    return {fields["reason"] for fields in said}


def sine(size, hz, time):
    return size * np.sin(2 * np.pi * hz * time)


@pytest.mark.parametrize("rails", [(-1000, 1000), (-np.inf, 1200)], ids=["both", "one"])
def test_mains_clips_at_an_unknown_rail(rails):
    done = spoilt(lambda x, t: np.clip(x + sine(1500, 50.02, t), *rails), person=Person(256))
    assert (done.silent(), causes(done)) == (True, {"clipped"})


def test_clipping_that_begins_and_ends_in_mid_run():
    def clipped(x, t):
        return np.minimum(x + sine(300, 50.02, t) + 200 * np.exp(-((t - 9) ** 2) / 4), 400)

    done = spoilt(clipped, 18)
    assert causes(done) == {"clipped"}
    assert done.silent(9.2, 10.2)
    assert done.on_phase(15, 18)


@pytest.mark.parametrize(
    ("rate_hz", "size", "change", "cause"),
    [
        (250, 45_000, lambda x, _: (x.round() + 32768) % 65536 - 32768, "wrapped"),
        (50, 45_000, lambda x, _: (x.round() + 32768) % 65536 - 32768, "wrapped"),
        (250, 3000, lambda x, _: x.round() % 2**24, "wrapped"),
        (250, 3000, lambda x, _: 0.0223 * (x.round() % 65536), "square"),
    ],
    ids=["wraps", "wraps at a low rate", "unsigned", "unsigned and scaled"],
)
def test_values_wrap_around(rate_hz, size, change, cause):
    done = spoilt(change, person=Person(rate_hz, 5.1, size, 200), **TREMOR)
    assert done.silent()
    assert cause in causes(done)


@pytest.mark.parametrize(("hold", "silent"), [(2, False), (4, True), (10, True)])
def test_a_sensor_repeats_each_value(hold, silent):
    person = Person(250, 5.1, noise=1)
    done = spoilt(lambda x, _: np.repeat(x[::hold], hold), person=person, **TREMOR)
    assert causes(done) == ({"held"} if silent else set())
    assert done.silent() if silent else done.on_phase(4, 8)


@pytest.mark.parametrize("steps", [3, 12])
def test_a_coarse_converter_is_neither_clipped_nor_held(steps):
    done = spoilt(lambda x, _: (x * steps / 20).round(), person=Person(500, noise=1))
    assert causes(done) == set()
    assert done.on_phase(2, 8)


def hum(time, mains_hz, harmonic, size):
    phase = 2 * np.pi * mains_hz * time + 0.6 * np.sin(time / 5)
    return 800 * np.sin(phase) + size * np.sin(harmonic * phase)


@pytest.mark.parametrize(("rate_hz", "mains_hz", "harmonic"), [(250, 60, 4), (160, 50, 3)])
def test_a_mains_harmonic_is_aliased_into_the_band(rate_hz, mains_hz, harmonic):
    person = Person(rate_hz, size=0)
    done = spoilt(lambda x, t: x + hum(t, mains_hz, harmonic, 8), 15, person)
    assert len(done.pulses) < 10
    assert f"harmonic {harmonic} of {mains_hz} Hz" in done.told("interference")[0]["message"]


def test_a_real_rhythm_beside_that_hum_is_stimulated():
    assert spoilt(lambda x, t: x + hum(t, 60, 4, 2), 15).on_phase(2, 15)


@pytest.mark.parametrize("value", [5000, -300, 1e30])
def test_a_corrupt_sample_each_second_is_bridged(value):
    done = spoilt(lambda x, _: np.where(np.arange(len(x)) % 256 == 100, value, x), 14)
    assert done.on_phase(4, 14, share=0.93)
    assert len(done.told("gap_bridged")) > 10


@pytest.mark.parametrize(("value", "event"), [(0, "bad_signal"), (1e-4, "channel_suspect")])
def test_a_dead_channel_in_a_sum_is_named(value, event):
    done = Session(Person(250), rhythm={"channel": {"O2": 1, "AUX": -0.5}})
    done._aux *= value
    (said,) = done.until(3).told(event)
    assert said["channel"] == "AUX"


def rounded_square(size, hz, time):
    return lfilter(*butter(2, 60, fs=250), size * square(2 * np.pi * hz * time))


@pytest.mark.parametrize(
    ("hz", "sections", "change"),
    [
        (20.3, BETA, lambda x, t: x + sine(120, 31.25, t)),
        (20.3, BETA, lambda x, t: x + sine(35, 27, t)),
        (10.2, {}, lambda x, t: x + sine(60, 7.8, t)),
        (10.2, {}, lambda x, t: x + sine(5000, 10, t)),
        (10.2, {}, lambda x, t: x + rounded_square(100, 10, t)),
        (10.2, {}, lambda x, t: 0.1 * x + rounded_square(1000, 2, t)),
    ],
    ids=["impedance", "weak", "below", "same frequency", "square", "slow square"],
)
def test_a_test_signal_switched_on_in_mid_run(hz, sections, change):
    def switched(x, t):
        return np.where((t > 6) & (t < 16), change(x, t), x)

    done = spoilt(switched, 23, Person(250, hz), **sections)
    assert done.silent(7.8, 16)
    assert causes(done) & {"tone", "square"}
    assert done.on_phase(20, 23, share=0.7)


def test_a_burst_that_was_taken_for_a_tone_is_let_go_as_it_fades():
    def bursting(_, t):
        return person.noise + sine(np.interp(t, [6, 6.2, 9, 14], [20, 90, 90, 20]), 10, t)

    person = Person(250)
    done = spoilt(bursting, 30, person)
    assert causes(done) == {"tone"}
    assert len(done.landings(17)) > 120


@pytest.mark.parametrize("start_s", [0, 6])
def test_a_pure_sine_stays_usable(start_s):
    person = Person(250)
    done = spoilt(lambda _, t: person.noise + sine(100, 10, t) * (t >= start_s), 16, person)
    assert causes(done) == set()
    assert len(done.landings(12)) > 36


def test_a_cause_that_nobody_foresaw_is_caught_by_the_achieved_error():
    """Tracking is off, and the rhythm is far from the centre for a while."""
    slow, fast = Person(250, 7.6), Person(250, 10)
    sections = {"rhythm": {"tracking": None}, "gates": {"min_snr_db": None}}
    done = spoilt(lambda x, t: np.where(t < 14, slow.x, x), 26, fast, **sections)
    assert "tracking.range_hz" in done.told("off_target")[0]["message"]
    assert done.silent(8, 14)
    assert done.withheld["off_target"] > 40
    assert done.on_phase(22, 26)
