import numpy as np
import pytest

from phaseloop_drivers.recordings.period import IrregularError
from phaseloop_drivers.recordings.timing import fit_grid

ALL = np.arange(15_000)
LOSSES = {
    "none": ALL,
    "a pause": np.delete(ALL, np.arange(7200, 9600)),
    "packets": np.delete(ALL, (np.arange(600, 14_000, 1200)[:, None] + np.arange(24)).ravel()),
}
LINKS = {
    "coarse": lambda i, rng: np.round(i / 250, 2) - i / 250,
    "jitter": lambda i, rng: rng.normal(0, 0.001, len(i)),
    "late packets": lambda i, rng: rng.exponential(0.005, len(ALL))[i // 12],
    "bursts": lambda i, rng: (23 - i % 24) / 250 + rng.exponential(0.001, len(ALL))[i // 24],
    "a stall": lambda i, rng: np.where((i > 50) & (i < 550), (550 - i) / 250, rng.random() / 1e3),
}


def fitted(stamps):
    rows = np.column_stack([stamps, np.arange(len(stamps))])
    grid = fit_grid(lambda start, stop: rows[start:stop], len(rows))
    return grid, grid.clock(grid.rate_hz)(0, rows[:, 1])


@pytest.mark.parametrize("rate_hz", [100, 160, 256, 400, 500, 512, 800, 960, 1000, 1024, 2048])
@pytest.mark.parametrize("losses", LOSSES)
def test_times_in_whole_milliseconds_give_the_exact_rate_and_gaps(rate_hz, losses):
    kept = LOSSES[losses]
    grid, times = fitted(np.round(kept / rate_hz, 3))
    assert (grid.rate_hz, grid.reversal) == (rate_hz, None)
    np.testing.assert_array_equal(times, kept / rate_hz)


@pytest.mark.parametrize("rate_hz", [160, 256, 1000])
def test_single_lost_samples_stay_lost(rate_hz):
    kept = ALL[np.random.default_rng(2).random(len(ALL)) > 0.05]
    np.testing.assert_array_equal(fitted(np.round(kept / rate_hz, 3))[1], kept / rate_hz)


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("losses", LOSSES)
def test_late_stamps_become_an_even_grid_with_only_the_true_gaps(link, losses):
    kept = LOSSES[losses]
    grid, times = fitted(1.7e9 + kept / 250 + LINKS[link](kept, np.random.default_rng(3)))
    assert (grid.rate_hz, grid.reversal) == (250, None)
    np.testing.assert_allclose(grid.gap_rows, np.flatnonzero(np.diff(kept) > 1) + 1, atol=1)
    assert times[-1] == pytest.approx(kept[-1] / 250, abs=0.01)


def test_times_that_lose_digits_as_they_grow_keep_their_rate_across_blocks():
    kept = np.delete(np.arange(540_000), np.arange(262_144, 262_244))
    grid, times = fitted(np.where(kept < 500_000, kept / 500, np.round(kept / 500, 2)))
    assert grid.rate_hz == 500
    np.testing.assert_array_equal(times, kept / 500)


def test_an_odd_rate_is_not_rounded_away():
    assert fitted(np.round(ALL / 1017.25, 6))[0].rate_hz == 1017.25


def test_a_pause_of_no_whole_number_of_samples_keeps_its_length():
    stamps = ALL / 500 + np.where(ALL < 9000, 0, 1.0007)
    np.testing.assert_allclose(fitted(stamps)[1], stamps, atol=1e-9)


@pytest.mark.parametrize(
    "steps",
    [
        np.random.default_rng(4).exponential(0.01, 5000),
        np.where(ALL < 12_000, 0.004, 0.005),
        np.where(ALL < 12_000, 0.004, 0.002),
        np.where(ALL < 12_000, 0.004, 0.001),
    ],
    ids=["events", "slower", "twice as fast", "four times as fast"],
)
def test_times_without_one_rate_are_refused(steps):
    with pytest.raises(IrregularError):
        fitted(np.cumsum(steps))
