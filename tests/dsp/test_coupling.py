import numpy as np
import pytest

from phaseloop.dsp.coupling import links, synchrony


def test_a_known_coupling_function_is_recovered():
    phases = np.random.default_rng(0).uniform(0, 2 * np.pi, (4000, 3))
    a, b, c = phases.T
    own, joint = 0.5 * np.cos(b), 0.4 * np.sin(a + b + c)  # neither is a link
    velocities = np.c_[1 + 0 * a, 2 + 0.3 * np.sin(a - 2 * b) + own + joint, 3 + 0 * a]
    found = links(phases, velocities, 3)
    grid = np.linspace(0, 6, 7)
    assert found[0, 1].function(grid) == pytest.approx(
        0.3 * np.sin(grid[:, None] - 2 * grid), abs=1e-3
    )
    assert found.pop((0, 1)).strength == pytest.approx(0.3 / np.sqrt(2), abs=1e-3)
    assert max(link.strength for link in found.values()) < 1e-3


def test_the_noise_is_the_strength_that_chance_gives():
    random = np.random.default_rng(0)
    found = links(random.uniform(0, 7, (5000, 4)), random.standard_normal((5000, 4)), 2).values()
    assert np.mean([link.strength / link.noise for link in found]) == pytest.approx(1, abs=0.15)


def test_synchrony_sees_two_to_three_locking():
    phase = np.linspace(0, 500, 5000)
    assert synchrony(2 * phase, 3 * phase + 1) == pytest.approx(1)
    assert synchrony(phase, 1.3247 * phase) < 0.1
