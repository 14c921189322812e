from dataclasses import replace

import numpy as np
import pytest

from phaseloop.offline import signals
from phaseloop.record.reader import open_session
from tests.offline.sessions import STREAM, feed, recorded


@pytest.fixture(scope="module")
def session(tmp_path_factory):
    """Each sample holds its own time. The crystal is fast, and the source twice goes away."""
    folder = tmp_path_factory.mktemp("clock")
    with recorded(folder) as shell:
        for start_s, count, rate_hz in ((0, 400, 200), (10, 2001, 100), (500, 2000, 100)):
            time_s = start_s + np.arange(count) / (rate_hz * 1.002)
            feed(shell, time_s, np.c_[time_s, time_s], replace(STREAM, rate_hz=rate_hz))
    return open_session(folder)


@pytest.mark.parametrize("factor", [1, 3])
def test_times_fall_on_their_own_samples_across_connections(session, factor, monkeypatch):
    monkeypatch.setattr(signals, "BATCH_VALUES", 100)
    times_s = np.array([12.345, 29.5, 519.001, 900])
    rate_hz = signals.main_stream(session).rate_hz
    grid = signals.load_session(session, [{"x": 1}], rate_hz, times_s, factor)
    grid_s = np.arange(len(grid.samples)) / grid.rate_hz
    found_s = np.interp(grid.placed_s, grid_s, grid.samples[:, 0])
    np.testing.assert_allclose(found_s, [*times_s[:3], np.nan], atol=1e-3)
    assert np.isnan(grid.samples).sum() / grid.rate_hz == pytest.approx(10 + 60, abs=0.2)


def test_a_limit_cuts_the_session_short_and_says_where(session):
    grid = signals.load_session(session, [{"x": 1}], 100, np.array([20, 510]), most_samples=2000)
    assert grid.cut_s == pytest.approx(30, abs=0.1)
    assert np.isnan(grid.placed_s).tolist() == [False, True]
