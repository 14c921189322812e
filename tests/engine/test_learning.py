import numpy as np
import pytest

from phaseloop.dsp.design import Design, kernel
from phaseloop.dsp.learning import Learner
from phaseloop.engine.stage3_phase.review import Reviewer
from phaseloop.offline.calibration.excerpt import Excerpt
from phaseloop.offline.calibration.trials import run_trial
from phaseloop.settings.rules import SettingError
from phaseloop_drivers.stream import StreamInfo
from tests.dsp.signals import noise, phase_of
from tests.engine.playing import RATE_HZ, achieved, alpha, column, play
from tests.engine.rig import subject

LEARNED = {"estimator": "learned"}
SLOW_LOOP = {"output": {"delay_ms": 20}}


@pytest.fixture(scope="module")
def tremor():
    phase = phase_of(lambda time_s: 5 + 0.3 * np.sin(time_s), RATE_HZ, 60)
    return np.cos(phase) + 0.2 * np.cos(2 * phase + 1) + 0.1 * noise(len(phase))


def on_tremor(x, chunk=2, **rhythm):
    return play(x, chunk=chunk, rhythm={"frequency_hz": 5} | rhythm, **SLOW_LOOP)


def test_it_starts_as_the_cecht_and_then_does_better(tremor):
    plain, learned = on_tremor(tremor), on_tremor(tremor, **LEARNED)
    assert learned.landings(0, 6) == pytest.approx(plain.landings(0, 6), abs=1e-9)
    assert learned.told("fit_adopted")[0]["error_ratio"] < 1
    before, after = (achieved(run, tremor, 20, hz=5) for run in (plain, learned))
    assert after.spread_deg < 0.85 * before.spread_deg
    assert abs(after.bias_deg) < 3
    assert after.count >= before.count - 1


def test_it_is_deterministic_and_all_but_independent_of_chunking(tremor):
    x = tremor[: 20 * RATE_HZ]
    first, again, chunked = (on_tremor(x, chunk, **LEARNED) for chunk in (1, 1, 2))
    assert first.told("fit_adopted")
    assert first.pulses[20:] == again.pulses[20:]
    # Larger chunks leave older samples to aim from, so the times cannot be the very same.
    assert np.median(np.abs(chunked.landings(10)[:40] - first.landings(10)[:40])) < 0.001


def test_artefacts_stay_out_of_the_fit(tremor):
    spoilt = tremor.copy()
    for start in range(5 * RATE_HZ, 35 * RATE_HZ, 7 * RATE_HZ):
        spoilt[start : start + 30] += 200 * noise(30, 0, seed=start)
    clean, run = on_tremor(tremor, **LEARNED), on_tremor(spoilt, **LEARNED)
    assert len(run.told("artefact")) == 5
    assert not run.told("fit_dropped")
    before, after = (achieved(each, tremor, 40, hz=5).spread_deg for each in (clean, run))
    assert after < 1.1 * before


def test_after_an_artefact_the_cecht_stands_in_until_the_fit_is_clear_of_it(tremor):
    x = tremor[: 30 * RATE_HZ].copy()
    x[25 * RATE_HZ : 25 * RATE_HZ + 10] += 20
    plain, learned = on_tremor(x), on_tremor(x, **LEARNED)
    assert learned.told("fit_adopted")
    assert len(plain.landings(25.1, 26.2)) > 1
    assert learned.landings(25.1, 26.2) == pytest.approx(plain.landings(25.1, 26.2), abs=1e-6)
    assert learned.landings(27.5, 29) != pytest.approx(plain.landings(27.5, 29), abs=1e-4)


def test_a_drift_that_begins_after_a_clean_past_misleads_it_no_more_than_the_cecht(tremor):
    x = tremor[: 40 * RATE_HZ]
    drifting = x + 5 * np.maximum(np.arange(len(x)) / RATE_HZ - 30, 0)
    plain, learned = (achieved(on_tremor(drifting, **keys), x, 30, hz=5) for keys in ({}, LEARNED))
    assert learned.spread_deg < plain.spread_deg
    assert abs(learned.bias_deg) < 5
    assert learned.count >= plain.count - 1


def test_missed_cycles_do_not_lengthen_the_horizon_that_is_fitted_for(monkeypatch):
    horizons, review = [], Reviewer.review

    def watched(reviewer, past):
        horizons.append(past.horizon / RATE_HZ)
        return review(reviewer, past)

    monkeypatch.setattr(Reviewer, "review", watched)
    run = play(noise(15 * RATE_HZ), chunk=1, gates={"min_snr_db": None}, **SLOW_LOOP)
    assert run.withheld["missed"] > 5
    assert 0.020 < np.median(horizons) < 0.020 + 0.75 / RATE_HZ


def fitted_to(tremor, **sections):
    settings = subject(rhythm=LEARNED | {"frequency_hz": 5}, **SLOW_LOOP, **sections)
    info = StreamInfo("amp", RATE_HZ, ("O2",), ("",))
    baseline = Excerpt(info, tremor[20 * RATE_HZ :, None], cut=False)
    return run_trial(settings, baseline).fit.model_dump(mode="json")


@pytest.fixture(scope="module")
def fit(tremor):
    return fitted_to(tremor)


def test_a_fit_that_sums_to_zero_serves_after_a_high_pass_too(tremor):
    x, fit = tremor[: 10 * RATE_HZ], fitted_to(tremor, conditioning={"highpass": False})
    cold, warm = (achieved(on_tremor(x, **LEARNED, fit=f), x, 0, hz=5) for f in (None, fit))
    assert warm.spread_deg < 0.8 * cold.spread_deg
    assert abs(warm.bias_deg) < 5


def test_without_a_high_pass_a_stored_fit_is_made_blind_to_an_offset(tremor, fit):
    lifted = fit | {"real": (np.array(fit["real"]) + 0.001).tolist()}
    keys = {"rhythm": LEARNED | {"frequency_hz": 5, "fit": lifted}, **SLOW_LOOP}
    x = tremor[: 6 * RATE_HZ]
    level, offset = (play(x + by, conditioning={"highpass": False}, **keys) for by in (0, 1))
    assert len(level.landings(3)) > 10
    assert offset.landings(3) == pytest.approx(level.landings(3), abs=0.0005)


def test_it_is_settled_from_the_start_with_the_fit_of_a_baseline(tremor, fit):
    x = tremor[: 20 * RATE_HZ]
    cold, warm = on_tremor(x, **LEARNED), on_tremor(x, **LEARNED, fit=fit)
    before, after = (achieved(run, x, 0, 10, hz=5) for run in (cold, warm))
    assert after.spread_deg < 0.8 * before.spread_deg
    assert abs(after.bias_deg) < 3
    assert not warm.told("fit_dropped")


def test_a_fit_that_no_longer_suits_the_person_times_no_trigger(tremor, fit):
    wrong = fit | {"real": fit["imaginary"], "imaginary": (-np.array(fit["real"])).tolist()}
    run = on_tremor(x := tremor[: 20 * RATE_HZ], **LEARNED, fit=wrong)
    assert run.told("fit_dropped")
    assert run.landings(0, 6) == pytest.approx(on_tremor(x).landings(0, 6), abs=1e-6)
    assert abs(achieved(run, x, 0, hz=5).bias_deg) < 5


def test_a_fit_for_another_use_is_left_unused_and_a_damaged_one_is_refused(tremor, fit):
    x, keys = tremor[: 5 * RATE_HZ], LEARNED | {"frequency_hz": 5.5}
    run = on_tremor(x, **keys, fit=fit)
    assert "made for O2 at 5 Hz, sampled at 200 Hz" in run.told("fit_unused")[0]["message"]
    assert list(run.landings()) == list(on_tremor(x, **keys).landings())
    with pytest.raises(SettingError, match="calibrate again"):
        subject(rhythm=LEARNED | {"fit": fit | {"lags": fit["lags"][1:]}})


def test_it_learns_from_a_second_channel_that_the_wave_reaches_first():
    wave = alpha(30, coherence_cycles=3)
    channels = wave[:-12], wave[12:] + noise(len(wave) - 12)
    alone, both = (
        achieved(play(*channels, rhythm=LEARNED | {"channel": channel}), channels[0], 15)
        for channel in ("O2", {"O2": 1, "Fz": 0})
    )
    assert both.spread_deg < 0.7 * alone.spread_deg


def test_an_artefact_on_a_channel_outside_the_sum_withholds_triggers_too():
    wave = alpha(15)
    lead = wave[12:].copy()
    lead[10 * RATE_HZ : 10 * RATE_HZ + 20] += 400
    run = play(wave[:-12], lead, rhythm=LEARNED | {"channel": {"O2": 1, "Fz": 0}})
    assert len(run.told("artefact")) == 1
    assert run.silent(10.02, 10.48)  # until it has left the cecHT's window, and the hold is over
    assert len(run.landings(12)) > 20


def test_a_fit_that_the_signal_has_left_behind_is_dropped_and_made_anew():
    # The second channel foretells the first, until it comes loose and picks up another wave.
    wave, other = alpha(45, coherence_cycles=3), alpha(45, seed=1)
    x, lead = wave[:-12], np.append(wave[12 : 20 * RATE_HZ], other[20 * RATE_HZ :])
    run = play(x, lead, rhythm=LEARNED | {"channel": {"O2": 1, "Fz": 0}}, **SLOW_LOOP)
    news = [(time_s, event) for time_s, event, _ in run.notices if event.startswith("fit_")]
    assert [event for _, event in news[:3]] == ["fit_adopted", "fit_dropped", "fit_adopted"]
    assert 20 < news[1][0] < 26
    plain = play(x, **SLOW_LOOP)
    assert achieved(run, x, 26).spread_deg < 1.05 * achieved(plain, x, 26).spread_deg


def test_no_fit_is_offered_where_the_cecht_cannot_be_bettered():
    learner, echt = Learner(20, rows=1), kernel(Design(), RATE_HZ, 10)
    ends = np.arange(100, 460, 2)
    for seed in range(20):
        x = noise(460, seed=seed)
        unrelated = noise(180, 0, seed + 100) + 1j * noise(180, 0, seed + 200)
        targets = np.convolve(x, echt)[ends] + 0.2 * unrelated
        assert learner.learn(x[None], ends, targets, echt) is None


def test_calibration_from_data_removes_a_bias_and_reports_its_gain_ever_less_often():
    x = alpha(60, frequency_hz=11)
    plain, run = (
        play(x, rhythm={"tracking": None, "calibration": c}) for c in ("analytic", "data")
    )
    bias_deg = achieved(plain, x, 20, hz=11).bias_deg
    assert bias_deg > 12
    assert abs(achieved(run, x, 20, hz=11).bias_deg) < 4
    first, *_, last = told = run.told("calibration_updated")
    assert len(told) <= 5
    assert last["angle_deg"] == pytest.approx(bias_deg, abs=3 * last["angle_error_deg"])
    assert last["angle_error_deg"] < first["angle_error_deg"]
    assert 0.7 < last["recoverable"] < 1
    assert not plain.told("calibration_updated")


def test_a_stimulus_in_a_long_blank_is_not_scored_against_made_up_samples():
    x, safety = alpha(20), {"min_interval_ms": 2000}
    short, long = (play(x, safety=safety, gates={"blanking": {"after_ms": ms}}) for ms in (5, 100))
    assert short.told("scored")
    assert not long.told("scored")
    assert np.isfinite(column(long, "expected_error_deg", start=6)).sum() > 4
