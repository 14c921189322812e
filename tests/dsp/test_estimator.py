import doctest
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import sosfilt

import phaseloop
from phaseloop import Design, Estimator
from phaseloop.dsp import conditioning
from phaseloop.dsp.circular import wrap
from phaseloop.dsp.reference import between, reference
from tests.dsp.signals import noise, phase_of


def error_deg(estimates, phase):
    return np.degrees(np.abs(wrap(np.angle(estimates) - phase)))


@given(st.lists(st.integers(0, 1500), max_size=40))
def test_estimates_are_the_same_however_samples_are_chunked(cuts):
    x = 1e5 + 20 * noise(1500)
    estimator = Estimator(250, 10)
    parts = [estimator.process(x[a:b]) for a, b in pairwise([0, *sorted(cuts), None])]
    assert np.abs(np.concatenate(parts) - Estimator(250, 10).process(x)).max() < 1e-9


def test_single_numbers_and_integers_are_samples_too():
    x = np.rint(100 * noise(300)).astype(np.int16)
    estimator = Estimator(250, 10)
    singly = [estimator.process(int(value))[0] for value in x]
    assert singly == pytest.approx(Estimator(250, 10).process(x), abs=1e-9)


@pytest.mark.parametrize("mains_hz", [50, 60])
@pytest.mark.parametrize(("rate_hz", "hz"), [(500, 10), (1000, 20), (5000, 4)])
def test_offset_drift_and_mains_are_removed_and_calibrated_out(rate_hz, hz, mains_hz):
    phase, mains = (phase_of(f, rate_hz, 25 / hz) for f in (hz, mains_hz))
    x = 20 * np.cos(phase) + 1e5 + 3 * phase + 300 * np.sin(mains) + 50 * np.sin(3 * mains)
    settled = slice(-len(x) // 3, None)
    estimates = Estimator(rate_hz, hz).process(x)[settled]
    assert error_deg(estimates, phase[settled]).max() < 0.3
    assert np.abs(estimates) == pytest.approx(20, rel=0.01)
    bare = Estimator(rate_hz, hz, highpass=False, mains_hz=()).process(x)[settled]
    assert error_deg(bare, phase[settled]).max() > 10


@pytest.mark.parametrize(("mains", "cycles"), [(0, 4), (300, 7)])
def test_the_first_sample_is_not_taken_for_the_offset(mains, cycles):
    phase = phase_of(10, 500, 2)
    x = 1e5 + 20 * np.cos(phase) + mains * np.cos(phase_of(60, 500, 2))
    assert error_deg(Estimator(500, 10).process(x), phase)[50 * cycles :].max() < 1


def test_the_conditioner_is_the_filter_that_its_sections_describe():
    chain, x = conditioning.sections(500, 10, True, (50, 60)), noise(640).reshape(2, 320)
    conditioner = conditioning.Conditioner(chain, rows=2)
    ours = np.hstack([conditioner.run(part) for part in np.split(x, 5, axis=1)])
    assert ours == pytest.approx(sosfilt(np.insert(chain, 3, 1, axis=1), x), abs=1e-10)


def test_a_rhythm_at_the_mains_frequency_is_not_notched():
    phase = phase_of(50, 1000, 2)
    assert error_deg(Estimator(1000, 50).process(np.cos(phase)), phase)[-500:].max() < 0.1


def test_retuning_keeps_up_with_a_glide_and_makes_no_jump():
    phase = phase_of(lambda time_s: 9 + time_s / 5, 500, 10)
    tuned, parts = Estimator(500, 9), []
    for k, part in enumerate(np.split(np.cos(phase), 100)):
        tuned.retune(9 + k / 50)
        parts.append(tuned.process(part))
    errors = np.degrees(wrap(np.angle(np.concatenate(parts)) - phase))[1000:]
    assert np.abs(errors).max() < 2
    assert np.abs(np.diff(errors)).max() < 1.5
    assert tuned.figures.window_samples == round(1000 / 10.98)
    assert error_deg(Estimator(500, 9).process(np.cos(phase)), phase)[-1] > 20


def test_the_reference_undoes_the_conditioning_and_reads_between_samples():
    phase, chain = phase_of(10.7, 160, 6), conditioning.sections(160, 10, True, (50, 60))
    truth = reference(sosfilt(np.insert(chain, 3, 1, axis=1), np.cos(phase)), 10 / 160, chain)
    where = np.linspace(200, 800, 77)
    expected = np.interp(where, np.arange(len(phase)), phase)
    assert error_deg(between(truth, where, 10 / 160), expected).max() < 0.1


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda: Estimator(100, 45), "half the sampling rate"),
        (lambda: Estimator(0, 10), "half the sampling rate"),
        (lambda: Estimator(np.inf, 10), "half the sampling rate"),
        (lambda: Estimator(250, np.nan), "half the sampling rate"),
        (lambda: Estimator(250, -10), "half the sampling rate"),
        (lambda: Estimator(250, 10, mains_hz=(0,)), "mains_hz"),
        (lambda: Estimator(250, 10).retune(4), "new Estimator"),
        (lambda: Design(order=0), "order"),
        (lambda: Design(order=1.5), "order"),
        (lambda: Design(family="butter"), "butterworth"),
        (lambda: Design(band=(8, 12)), "multiples"),
        (lambda: Design(window_cycles=0), "window_cycles"),
        (lambda: Design(window_samples=0), "window_samples"),
        (lambda: Design(padding_samples=-1), "padding_samples"),
    ],
)
def test_a_bad_setting_is_named(call, named):
    with pytest.raises(ValueError, match=named):
        call()


@pytest.mark.parametrize("bad", [[1, np.nan], [np.inf, -np.inf], [[1, 2]], [1j], ["1"], None])
def test_bad_samples_or_a_bad_centre_change_nothing(bad):
    x, estimator = noise(200), Estimator(250, 10)
    estimator.process(x[:100])
    with pytest.raises(ValueError, match="one channel of finite real numbers"):
        estimator.process(bad)
    with pytest.raises(ValueError, match="half the sampling rate"):
        estimator.retune(120)
    assert estimator.process(x[100:]) == pytest.approx(Estimator(250, 10).process(x)[100:])


def test_the_public_names_are_all_there_and_no_others():
    assert [getattr(phaseloop, name).__name__ for name in phaseloop.__all__] == phaseloop.__all__
    assert not hasattr(phaseloop, "SlidingTransform")


def test_the_manuals_example_gives_what_it_shows():
    page = Path(__file__).parents[2] / "docs/method.md"
    results = doctest.testfile(str(page), module_relative=False, encoding="utf-8")
    assert results.attempted > 3
    assert not results.failed
