import csv
import sys

import numpy as np
import pytest
from scipy.integrate import odeint

from phaseloop.errors import PhaseloopError
from phaseloop.offline import coupling
from phaseloop.offline.signals import load_channels
from phaseloop_drivers.emulators.subject import SimulatedSubject
from phaseloop_drivers.recording import Recording
from phaseloop_drivers.stream import StreamInfo


def recording(samples, rate_hz, kept=slice(None), labels=None):
    labels = labels or tuple(str(n + 1) for n in range(samples.shape[1]))
    time_s, samples = (np.arange(len(samples)) / rate_hz)[kept], samples[kept]
    pieces = list(zip(np.array_split(time_s, 3), np.array_split(samples, 3), strict=True))
    info = StreamInfo("test", rate_hz, labels, ("",) * len(labels))
    return Recording(info, len(samples), lambda: iter(pieces))


def van_der_pol(edges, omega=(1, 1.3247, 1.75483)):
    """The network of Kralemann et al., 2,800 time units of it at 10 samples each."""
    count, squares = len(omega), np.square(omega)
    drive = np.zeros((count, count))
    for driver, driven in edges:
        drive[driven - 1, driver - 1] = 0.2

    def slope(state, _):
        x, v = state[:count], state[count:]
        return np.concatenate([v, 0.5 * (1 - x * x) * v - squares * x + drive @ (x + v)])

    start = np.linspace(0.5, 2, 2 * count)
    return odeint(slope, start, np.arange(0, 2900, 0.1), rtol=1e-5, atol=1e-5)[1000:, :count]


def table(folder):
    with (folder / "coupling.tsv").open() as file:
        return {(row["from"], row["to"]): row for row in csv.DictReader(file, delimiter="\t")}


@pytest.fixture
def no_matplotlib(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)


@pytest.mark.parametrize(
    ("edges", "published"),
    [
        ([(3, 2), (2, 1)], {"21": (0.103, 0.104), "32": (0.095, 0.095), "31": (0.018, 0.024)}),
        ([(2, 1), (2, 3)], {"21": (0.113, 0.113), "23": (0.092, 0.092), "13": (0, 0.020)}),
    ],
)
def test_the_van_der_pol_table_is_reproduced(edges, published, tmp_path, no_matplotlib):
    text = coupling.run(recording(van_der_pol(edges), 10), None, None, tmp_path)
    for link, expected in published.items():
        row = table(tmp_path)[tuple(link)]
        found = float(row["strength_rad_s"]), float(row["pairwise_rad_s"])
        assert found == pytest.approx(expected, abs=0.005)
        assert row["verdict"] == "stands out" or expected[0] < 0.05
    assert "Warning" not in text
    assert "pip install" in text


def test_triplets_find_the_links_among_four_channels_with_a_gap(tmp_path):
    samples = van_der_pol([(2, 1), (2, 3)], (1, 1.3247, 1.75483, 2.17))
    kept = np.r_[:9000, 9500 : len(samples)]
    coupling.run(recording(samples, 10, kept, ("$a_", "$b^", "=c", "脳")), None, None, tmp_path)
    strong = {pair for pair, row in table(tmp_path).items() if float(row["strength_rad_s"]) > 0.01}
    assert strong == {("$b^", "$a_"), ("$b^", "'=c")}
    assert (tmp_path / "coupling.png").stat().st_size > 10_000


def test_one_source_on_two_channels_is_flagged_and_a_stranger_is_noise(tmp_path, no_matplotlib):
    one, other = (SimulatedSubject(250, seed=seed).take(30_000) for seed in (0, 1))
    samples = np.c_[one, one + np.random.default_rng(0).normal(0, 30, len(one)), other]
    text = coupling.run(recording(samples, 250), ["1", "2"], None, tmp_path)
    assert "too close to synchrony" in text
    assert {row["verdict"] for row in table(tmp_path).values()} == {"synchronous"}
    coupling.run(recording(samples, 250), ["1", "3"], [10], tmp_path)
    assert {row["verdict"] for row in table(tmp_path).values()} == {"none"}


@pytest.mark.parametrize(
    ("channels", "frequency_hz", "message"),
    [
        (["1"], None, "2 to 20 channels"),
        (["1", "1"], None, "named twice"),
        (None, None, '"3" is flat'),
        (["1", "2"], [1, 2, 3], "3 frequencies for 2 channels"),
        (["1", "2"], [40], "at most 25 Hz"),
        (["1", "2"], [1], "fewer than 30 unbroken cycles"),
    ],
)
def test_what_cannot_be_analysed_is_refused(channels, frequency_hz, message, tmp_path):
    samples = np.random.default_rng(0).standard_normal((2000, 3)) * [1, 1, 0]
    with pytest.raises(PhaseloopError, match=message):
        coupling.run(recording(samples, 100), channels, frequency_hz, tmp_path)


def test_channels_load_on_an_even_grid_and_a_bad_one_spoils_no_other():
    samples = np.c_[np.arange(8.0), np.ones(8), np.full(8, np.inf)]
    source = recording(samples, 250, np.r_[:3, 5:8], ("EEG C3", "Cz", "EOG"))
    loaded = load_channels(source, [{"c3": 1, "Cz": -0.5}, {"EOG": 1}])
    np.testing.assert_equal(loaded[:, 0], [-0.5, 0.5, 1.5, np.nan, np.nan, 4.5, 5.5, 6.5])
    assert np.isnan(loaded[:, 1]).all()
