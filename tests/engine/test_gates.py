import numpy as np
import pytest

from phaseloop.dsp.circular import wrap
from tests.dsp.signals import noise, phase_of
from tests.engine.playing import RATE_HZ, achieved, alpha, column, play

OPEN = {"min_snr_db": None}


def tone(seconds, hz=10):
    return np.cos(phase_of(hz, RATE_HZ, seconds))


@pytest.mark.parametrize("slope", [0, 1, 2])
@pytest.mark.parametrize(("rate_hz", "hz"), [(100, 5), (250, 10), (1000, 20)])
def test_noise_is_stimulated_on_under_5_percent_of_cycles(slope, rate_hz, hz):
    x = noise(400 * rate_hz // hz, slope, seed=slope + hz)
    run = play(x, rate_hz=rate_hz, chunk=5, rhythm={"frequency_hz": hz})
    assert len(run.pulses) < 0.05 * 400
    assert run.withheld["no_rhythm"] > 250


@pytest.mark.parametrize("seed", range(3))
def test_triggers_stop_with_the_rhythm_and_return_with_it(seed):
    x = 20 * tone(40)
    x[10 * RATE_HZ : 35 * RATE_HZ] = 0
    run = play(x + 8 * noise(len(x), seed=seed))
    assert len(run.landings(2, 10)) > 75
    assert len(run.landings(10, 35)) < 0.05 * 250
    assert len(run.landings(37, 40)) > 27


def test_broadband_noise_that_sets_in_is_no_rhythm():
    x = noise(40 * RATE_HZ) * np.repeat([1, 4], 20 * RATE_HZ)
    assert len(play(x).landings(20)) < 0.05 * 200


@pytest.mark.parametrize("level", [0.0, 5000.0])
def test_a_flat_line_is_never_stimulated(level):
    assert play(np.full(10 * RATE_HZ, level)).silent()


@pytest.mark.parametrize("seed", range(3))
def test_clear_alpha_is_stimulated_on_over_75_percent_of_cycles(seed):
    assert len(play(alpha(20, seed, rhythm_uv=12)).pulses) > 0.75 * 200


def test_the_threshold_is_settable_and_the_gate_can_be_off():
    assert play(alpha(10), gates={"min_snr_db": 40}).silent()
    assert len(play(noise(10 * RATE_HZ), gates=OPEN).pulses) > 70


def test_absolute_bounds_pass_only_amplitudes_between_them():
    x = tone(20) * np.linspace(10, 30, 20 * RATE_HZ)
    run = play(x, gates={"min_amplitude": 15, "max_amplitude": 25})
    assert run.landings()[[0, -1]] == pytest.approx([5, 15], abs=0.3)
    assert run.withheld["amplitude"] == pytest.approx(88, abs=5)


def test_a_percentile_range_passes_its_share_and_follows_the_signals_size():
    size = 2 + np.sin(phase_of(0.5, RATE_HZ, 40))
    x = tone(40) * size * np.repeat([1, 0.3], 20 * RATE_HZ)
    run = play(x, gates=OPEN | {"amplitude_percentile": [70, 100], "percentile_window_s": 6})
    for start in (8, 28):
        times = run.landings(start, start + 12)
        assert len(times) == pytest.approx(0.3 * 120, abs=7)
        assert size[(times * RATE_HZ).astype(int)].min() > 2.2
    assert run.withheld["amplitude"] > 250


def test_the_error_gate_keeps_its_promise():
    x = alpha(60, rhythm_uv=8)
    free, gated = play(x, gates=OPEN), play(x, gates=OPEN | {"max_error_deg": 18})
    assert column(gated, "expected_error_deg").max() <= 18
    assert achieved(gated, x, 0).spread_deg < 18 < 25 < achieved(free, x, 0).spread_deg
    assert len(gated.pulses) > 100
    assert gated.withheld["expected_error"] > 100


def test_triggers_carry_an_expected_error_from_the_twentieth_cycle():
    expected = column(play(alpha(5), gates=OPEN), "expected_error_deg", start=1.9)
    assert len(expected) > 20
    assert np.isfinite(expected).all()


@pytest.mark.parametrize(("window", "middle_deg"), [([-45, 45], 0), ([135, 225], 180)])
def test_alpha_is_stimulated_only_at_a_phase_of_a_slow_wave(window, middle_deg):
    slow = phase_of(0.83, RATE_HZ, 30)
    wave = {"channel": "Fz", "frequency_hz": 0.83, "phase_deg": window}
    run = play(tone(30), np.cos(slow), gates={"rhythms": [wave]}, output={"delay_ms": 60})
    at = np.interp(run.landings() * RATE_HZ, np.arange(len(slow)), slow)
    away_deg = np.degrees(wrap(at - np.radians(middle_deg)))
    assert [away_deg.min(), away_deg.max()] == pytest.approx([-45, 45], abs=5)
    assert len(run.landings(6)) == pytest.approx(240 / 4, abs=6)
    assert run.withheld["other_rhythm"] > 170


def test_another_rhythm_must_be_as_large_as_asked_and_its_channel_sound():
    beta = tone(16, 20) * np.repeat([1, 3, 3, 3], 4 * RATE_HZ)
    beta[8 * RATE_HZ : 12 * RATE_HZ] = np.nan
    other = {"channel": "Fz", "frequency_hz": 20, "min_amplitude": 2}
    run = play(tone(16), beta, gates={"rhythms": [other]})
    assert run.silent(0, 4)
    assert run.silent(8.1, 12)
    assert min(len(run.landings(5, 8)), len(run.landings(13, 16))) >= 29
    assert [told["channel"] for told in run.told("bad_signal")] == ["Fz"]


def test_targets_in_true_phase_divide_a_skewed_cycle_evenly():
    phase = phase_of(5.03, RATE_HZ, 14)
    x = np.cos(phase) + 0.5 * np.cos(2 * phase + 1)

    def unevenness_deg(true_phase):
        rhythm = {"frequency_hz": 5, "band": [0.5, 1.6], "true_phase": true_phase}
        lands = []
        for target_deg in (0, 90, 180, 270):
            times = play(x, chunk=1, rhythm=rhythm | {"target_deg": target_deg}).landings(9)
            at = np.interp(times * RATE_HZ, np.arange(len(x)), phase)
            lands.append(np.angle(np.exp(1j * at).mean()))
        return np.abs(np.degrees(wrap(np.diff(lands, append=lands[0]))) - 90).max()

    assert unevenness_deg(True) < 3
    assert unevenness_deg(False) > 15
