import numpy as np
import pytest
from ruamel.yaml import YAML
from scipy import signal

from phaseloop.errors import PhaseloopError
from phaseloop.offline.calibration.excerpt import excerpt
from phaseloop.offline.calibration.survey import survey
from phaseloop.settings.loading import validate
from phaseloop.settings.writing import changed
from phaseloop_drivers.stream import StreamInfo
from tests.offline.calibration.baselines import RATE_HZ, eeg, in_memory
from tests.settings.samples import SMALLEST

SUBJECT = validate(YAML(typ="safe").load(SMALLEST))
TIME_S = np.arange(60 * RATE_HZ) / RATE_HZ


@pytest.mark.parametrize("frequency_hz", [7.5, 10.3, 13.0])
def test_it_finds_the_peak_through_offset_and_mains(frequency_hz):
    found = survey(SUBJECT, in_memory(O2=eeg(60, frequency_hz, drift=0)))
    assert found.changes["rhythm", "frequency_hz"] == pytest.approx(frequency_hz, abs=0.15)


def test_artefacts_gaps_and_a_flat_stretch_do_not_move_the_peak():
    values = eeg(90, drift=0)
    values[1000::2000] += 1e5
    values[::97], values[4200:4700], values[8000:8600], values[50] = np.nan, np.nan, 0, np.inf
    found = survey(SUBJECT, in_memory(O2=values))
    assert found.spectrum.peak_hz == pytest.approx(11, abs=0.2)
    assert not found.spectrum.clean[1000::2000].any()


@pytest.mark.parametrize(
    ("person", "lines"),
    [({"mains_hz": 50}, [50]), ({"mains_hz": 60}, [60]), ({"mains_uv": 0}, None)],
)
def test_it_names_the_mains_only_where_it_sees_one(person, lines):
    found = survey(SUBJECT, in_memory(O2=eeg(30, **person)))
    assert found.changes.get(("conditioning", "mains_hz")) == lines


@pytest.mark.parametrize("cycles", [3, 10])
def test_the_coherence_time_and_the_error_band_are_those_of_narrow_band_noise(cycles):
    baselines = [
        in_memory(O2=eeg(120, 10, seed, coherence_cycles=cycles, drift=0)) for seed in range(8)
    ]
    found = [survey(SUBJECT, baseline).correlogram for baseline in baselines]
    assert np.mean([c.coherence_s for c in found]) == pytest.approx(cycles / 10, rel=0.2)
    ripple = np.concatenate([(c.values / c.error)[c.lag_s > cycles / 2] for c in found])
    assert ripple.std() == pytest.approx(1, abs=0.25)


def test_a_tone_outlasts_what_the_baseline_can_show():
    found = survey(SUBJECT, in_memory(O2=np.cos(2 * np.pi * 10.3 * TIME_S)))
    assert found.spectrum.peak_hz == pytest.approx(10.3, abs=0.02)
    assert found.correlogram.at_least


def noise(seed):
    return np.random.default_rng(seed).standard_normal(len(TIME_S))


NO_RHYTHM = {
    "white": noise,
    "1/f": lambda seed: eeg(60, seed=seed, rhythm_uv=0),
    "1/f²": lambda seed: noise(seed).cumsum(),
    "a hump": lambda seed: signal.lfilter(
        *signal.butter(2, (5, 16), "band", fs=RATE_HZ), noise(seed)
    ),
    "another rhythm": lambda seed: eeg(60, 20, seed),
    "mains alone": lambda seed: np.sin(2 * np.pi * 50 * TIME_S + seed),
    "a ramp": lambda seed: TIME_S + seed,
}


@pytest.mark.parametrize("kind", NO_RHYTHM)
def test_no_rhythm_is_found_on_any_of_many_channels_of(kind):
    channels = {f"O{k}": NO_RHYTHM[kind](k) for k in range(16)}
    found = survey(SUBJECT, in_memory(**channels))
    assert found.correlogram is None
    assert not found.changes


def test_a_weak_rhythm_is_found_beside_a_strong_one():
    theta = changed(
        SUBJECT, {("rhythm", "frequency_hz"): 6, ("rhythm", "tracking", "range_hz"): [4, 7.5]}
    )
    both = eeg(120, 6, drift=0, rhythm_uv=8) + eeg(120, 10, seed=1, background_uv=0)
    assert survey(theta, in_memory(O2=both)).spectrum.peak_hz == pytest.approx(6, abs=0.15)


def test_a_weighted_sum_is_named_as_one():
    laplacian = changed(SUBJECT, {("rhythm", "channel"): {"C3": 1, "Cz": -0.25}})
    found = survey(laplacian, in_memory(C3=eeg(30), Cz=eeg(30, seed=1)))
    assert found.channel == "C3 − 0.25 × Cz"


def test_only_a_clearly_better_channel_replaces_the_files():
    weak, strong = eeg(60, rhythm_uv=5), eeg(60)
    assert survey(SUBJECT, in_memory(O2=weak, O1=strong)).changes["rhythm", "channel"] == "O1"
    assert survey(SUBJECT, in_memory(O2=0 * weak, O1=weak)).channel == "O1"
    assert survey(SUBJECT, in_memory(O1=strong, O2=eeg(60, rhythm_uv=18))).channel == "O2"


@pytest.mark.parametrize(
    "pin", [{("rhythm", "channel"): {"O2": 1}}, {("gates", "min_amplitude"): 5}]
)
def test_weights_or_a_bound_on_amplitude_keep_the_channel(pin):
    found = survey(changed(SUBJECT, pin), in_memory(O2=eeg(60, rhythm_uv=5), O1=eeg(60)))
    assert ("rhythm", "frequency_hz") in found.changes
    assert ("rhythm", "channel") not in found.changes


def test_a_tracking_range_is_searched_and_narrowed_to_what_the_peak_allows():
    subject = changed(SUBJECT, {("rhythm", "tracking", "range_hz"): [5, 20]})
    found = survey(subject, in_memory(O2=eeg(60, 16, drift=0)))
    assert changed(subject, found.changes).rhythm.range_hz == pytest.approx((8, 20), abs=0.3)


@pytest.mark.parametrize("level", [0.0, 187500.0, np.nan])
def test_a_flat_line_is_called_flat(level):
    with pytest.raises(PhaseloopError, match=r"no rhythm: O2 .* is flat"):
        survey(SUBJECT, in_memory(O2=np.full(len(TIME_S), level)))


def test_only_the_start_of_an_endless_recording_is_read():
    def pieces():
        for second in range(10**9):
            yield second + np.arange(100) / 100.2, np.ones((100, 1))

    start = excerpt(StreamInfo("night", 100, ("Fz",), ("",)), pieces(), frequency_hz=10)
    assert (start.cut, start.duration_s) == (True, 300)
    assert (start.samples == 1).all()
