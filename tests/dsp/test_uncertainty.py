import numpy as np
import pytest

from phaseloop.dsp.circular import spread_deg, summarise
from phaseloop.dsp.uncertainty import Agreement, error_curve


def gaussian(random, count):
    return random.standard_normal((count, 2)) @ [1, 1j] / np.sqrt(2)


@pytest.mark.parametrize(("added", "diffused"), [(0.5, 0), (0.05, 0), (0, 0.2), (0.2, 0.15)])
@pytest.mark.parametrize("unit", [1e-6, 1e3])
def test_the_curve_predicts_added_noise_and_phase_diffusion_alike(added, diffused, unit):
    random = np.random.default_rng(0)
    guess = gaussian(random, 6000)
    errors = np.angle(1 + added * gaussian(random, 6000) / guess) + random.normal(0, diffused, 6000)
    amplitudes = unit * np.abs(guess)
    curve = error_curve(amplitudes, errors, np.full(6000, 0.1))
    for third in np.split(np.argsort(amplitudes), 3):
        spreads = np.radians([curve.spread_deg(a) for a in amplitudes[third]])
        predicted = spread_deg(np.exp(-(spreads**2) / 2).mean())
        assert predicted == pytest.approx(summarise(errors[third]).spread_deg, rel=0.15)
    assert curve.spread_deg(1e6 * unit) == curve.spread_deg(amplitudes.max())
    assert curve.spread_deg(unit) <= curve.spread_deg(0) <= 180


def test_no_error_at_all_predicts_next_to_none():
    assert error_curve(np.ones(50), np.zeros(50), np.full(50, 0.1)).spread_deg(1) < 0.1


def test_the_gain_from_data_scatters_about_as_its_error_says():
    random, found = np.random.default_rng(0), []
    for _ in range(200):
        guess = gaussian(random, 100)
        z = 0.8 * np.exp(0.3j) * guess + 0.4 * gaussian(random, 100)
        found.append(Agreement().joined(1, z, guess, np.full(100, 2.0)))
    gains = np.array([each.gain for each in found])
    assert gains.mean() == pytest.approx(0.8 * np.exp(0.3j), abs=0.01)
    stated = np.mean([each.gain_error_deg for each in found])
    assert np.angle(gains, deg=True).std() == pytest.approx(stated, rel=0.25)
