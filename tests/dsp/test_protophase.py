import numpy as np
from scipy.signal import hilbert

from phaseloop.dsp.circular import wrap
from phaseloop.dsp.coupling import synchrony
from phaseloop.dsp.protophase import true_phase, unevenness


def test_an_uneven_angle_is_straightened():
    phase = np.linspace(0, 200 * np.pi, 20_000, endpoint=False)
    protophase = phase + 0.4 * np.sin(phase) + 0.1 * (1 - np.cos(2 * phase))
    straightened = true_phase(wrap(protophase), unevenness(protophase))
    assert np.abs(wrap(straightened - phase)).max() < 0.01


def test_uncoupled_oscillators_show_less_synchrony_in_true_phase():
    time_s = np.arange(100_000) / 250
    phases = [2 * np.pi * hz * time_s for hz in (5.0, 6.6235)]
    angles = [np.angle(hilbert(np.cos(p) + 0.5 * np.cos(2 * p + 1))) for p in phases]
    straightened = [true_phase(angle, unevenness(angle)) for angle in angles]
    assert synchrony(*angles) > 0.05
    assert synchrony(*straightened) < 0.005
