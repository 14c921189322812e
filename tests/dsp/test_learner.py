import numpy as np
import pytest

from phaseloop.dsp.design import Design, kernel
from phaseloop.dsp.learning import Learner
from tests.dsp.signals import noise

CYCLE, SAMPLES = 40, 920
ECHT = kernel(Design(), 10 * CYCLE, 10)
ENDS = np.arange(Learner.taps_for(CYCLE) - 1, SAMPLES, 3)
# Straight between knots, and with a sum that is not zero.
WANTED = np.interp(np.arange(CYCLE), [0, 2, 5, 8], [1, -0.5, 0.25j, 0])


def taught(learner, noises):
    """The kernel after a batch for each size of the noise in the targets."""
    for seed, size in enumerate(noises):
        x = noise(SAMPLES, 0, seed)
        targets = np.convolve(x, WANTED)[ENDS] + size * noise(len(ENDS), 0, seed + 100)
        learner.learn(x[None], ENDS, targets, ECHT)
    return learner.fit.kernels[0]


def miss(found):
    return np.abs(found - np.pad(WANTED, (0, len(found) - CYCLE))).max()


def test_it_finds_the_kernel_that_made_the_targets():
    assert miss(taught(Learner(CYCLE, 1, zero_sum=False), [0] * 8)) < 0.01


def test_without_a_high_pass_its_kernel_ignores_an_offset():
    assert taught(Learner(CYCLE, 1, zero_sum=True), [0] * 8).sum() == pytest.approx(0, abs=1e-9)


def test_a_noisy_stretch_counts_for_little():
    assert miss(taught(Learner(CYCLE, 1, zero_sum=False), [0.1] * 6 + [3, 0.1, 3, 0.1])) < 0.02
