import numpy as np
import pytest
from scipy import signal

from phaseloop_drivers.emulators.subject import SimulatedSubject, TremorSubject

SILENT = {"rhythm_uv": 0, "background_uv": 0, "offset_uv": 0, "mains_uv": 0}


def fundamental(samples, rate_hz=250):
    sos = signal.butter(2, [3.5, 6.5], "band", fs=rate_hz, output="sos")
    return signal.hilbert(signal.sosfiltfilt(sos, samples))


@pytest.mark.parametrize("kind", [SimulatedSubject, TremorSubject])
def test_samples_do_not_depend_on_chunking(kind):
    whole, pieces = kind(250, seed=3), kind(250, seed=3)
    if kind is TremorSubject:
        whole.stimulate(1.2345)
        pieces.stimulate(1.2345)
    parts = [pieces.take(n) for n in (1, 0, 7, 600, 255, 137)]
    assert np.array_equal(np.concatenate(parts), whole.take(1000))


@pytest.mark.parametrize(
    ("part", "rms"),
    [("rhythm_uv", 10), ("background_uv", 10), ("offset_uv", 10), ("mains_uv", 7.07)],
)
def test_each_part_has_the_size_asked_for(part, rms):
    samples = SimulatedSubject(250, **SILENT | {part: 10}).take(100_000)
    assert np.sqrt(np.mean(samples**2)) == pytest.approx(rms, rel=0.1)


def test_rhythm_stands_clear_of_a_one_over_f_background():
    hz, power = signal.welch(SimulatedSubject(500).take(100_000), 500, nperseg=1000)
    assert hz[power[hz < 45].argmax()] == 10
    assert power[hz == 10] > 30 * power[hz == 6]
    background = SimulatedSubject(500, **SILENT | {"background_uv": 1}).take(100_000)
    power = signal.welch(background, 500, nperseg=1000)[1]
    band = (hz >= 1) & (hz <= 40)
    assert np.polyfit(np.log(hz[band]), np.log(power[band]), 1)[0] == pytest.approx(-1, abs=0.15)


@pytest.mark.parametrize("onset_s", [4.0, 4.05, 4.1, 4.15])
def test_one_stimulus_moves_the_tremor_as_its_curves_say(onset_s):
    left, struck = (TremorSubject(250, shift_deg=20, suppression_pct=10) for _ in range(2))
    struck.stimulate(onset_s)
    before, after = fundamental(left.take(2500)), fundamental(struck.take(2500))
    at = round(onset_s * 250)
    phase_deg, change = np.angle(before[at], deg=True), after[at + 75] / before[at + 75]
    assert np.angle(change, deg=True) == pytest.approx(left.phase_shift_deg(phase_deg), abs=2)
    remaining = np.exp(-0.3 / left.recovery_s) * left.amplitude_change_pct(phase_deg)
    assert 100 * (abs(change) - 1) == pytest.approx(remaining, abs=1.5)


def test_a_stimulus_in_the_past_is_refused():
    subject = TremorSubject(250)
    subject.take(250)
    with pytest.raises(ValueError, match="already taken"):
        subject.stimulate(0.5)
