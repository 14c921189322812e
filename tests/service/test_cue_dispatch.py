"""Sounds and the sine from the engine to the card's samples, on a simulated clock."""

import dataclasses
import math

import numpy as np
import pytest

from phaseloop.engine.stage6_interlock.table import Cause
from phaseloop.engine.trigger import Trigger
from tests.engine.link import BOOT_S, TONE, Tone
from tests.service.card_rig import LEAD_S, LEVEL, RATE_HZ, TREMOR, CardRig, errors_deg

SOUND, SINE = {"kind": "sound"}, {"kind": "sine", "ramp_s": 1}
ALPHA = {"signal": TONE, "rhythm": {"frequency_hz": 10}}


@pytest.fixture
def make(tmp_path):
    rigs = []

    def made(*arguments, **sections):
        rigs.append(CardRig(tmp_path, *arguments, **sections))
        return rigs[-1]

    yield made
    for rig in rigs:
        rig.events.close()


def trigger(cycle, at):
    return Trigger(cycle, BOOT_S + at, 1, 0, 1, False, 0, 5, 1, 1, 0, 0)


def assert_smooth(rig):
    """Nowhere twice as steep as a pure sine, and with no more net charge than a half wave has."""
    values = rig.heard()[1] / LEVEL
    assert np.abs(np.diff(values)).max() * RATE_HZ < 1.5 * math.tau * TREMOR.hz
    assert np.abs(values.cumsum()).max() / RATE_HZ < 1 / math.pi / TREMOR.hz
    assert np.abs(values).max() <= 1


@pytest.mark.parametrize("delay_ms", [0, 25, -20])
def test_each_sound_starts_on_target_and_its_row_and_mark_say_when(make, delay_ms):
    rig = make(SOUND | {"delay_ms": delay_ms}, 6, **ALPHA).run(7)
    landed = rig.onsets() + delay_ms / 1000
    assert np.abs(errors_deg(landed[landed > 3], tone=TONE)).max() < 4
    assert np.diff(landed).max() < 1.2 / TONE.hz < 4 < np.ptp(landed)
    assert rig.column("onset") == pytest.approx(landed, abs=0.0003)
    assert rig.marked == pytest.approx(landed, abs=0.001)
    assert set(rig.column("delivery", str)) == {"confirmed"}
    assert rig.engine.status(rig.now).fired == len(landed)


def test_a_sound_after_minutes_of_silence_is_as_punctual(make):
    rig = make(SOUND, 0.1)
    for cycle, at in enumerate([1.2345, 181.2345], 1):
        rig.run(at - 0.1).aim(trigger(cycle, at))
    assert rig.run(182).onsets() == pytest.approx([1.2345, 181.2345], abs=0.0003)


@pytest.mark.parametrize(("stall_s", "marks"), [(0.04, 2), (0.3, 1)])
def test_a_mark_that_a_stall_has_made_late_is_dropped_and_logged(make, stall_s, marks):
    rig = make(SOUND | {"delay_ms": 25}, 0.1)
    rig.run(0.9).aim(trigger(1, 1))
    rig.run(1).now += stall_s
    rig.run(1.9).aim(trigger(2, 2))
    assert len(rig.run(3).marked) == marks
    assert [event for _, event, _ in rig.notices].count("mark_dropped") == 2 - marks


def test_a_sham_is_silent_and_unmarked(make):
    rig = make(SOUND, 4, protocol={"conditions": [{"kind": "sham"}]}, **ALPHA).run(5)
    assert (rig.height(), rig.marked) == (0, [])
    assert set(rig.column("trial_type", str)) == {"sham"}


def test_a_burst_keeps_its_spacing_and_the_total(make):
    limits = {"min_interval_ms": 25, "max_triggers": 6}
    burst = {"burst": {"pulses": 3, "interval_ms": 30}}
    rig = make(SOUND | {"pulse_ms": 10}, 6, safety=limits, protocol=burst).run(6)
    assert np.diff(rig.onsets().reshape(2, 3)) == pytest.approx(0.03, abs=0.0003)
    assert rig.engine.standing.cause is Cause.MAX_TRIGGERS


def test_the_limits_hold_even_if_the_engine_ignores_them(make):
    rig = make(SOUND, 0.1, safety={"max_triggers": 3})
    for cycle, at in enumerate([1, 1.03, 1.1, 1.2, 1.3], 1):
        rig.aim(trigger(cycle, at))
    assert rig.run(2).onsets() == pytest.approx([1, 1.1, 1.2], abs=0.0003)
    assert rig.engine.status(rig.now).dropped == {"limit": 2}


def test_an_underrun_marks_the_sound_that_it_tore_and_drops_the_one_that_it_swallowed(make):
    rig = make(SOUND | {"pulse_ms": 45}, 0.1)
    for cycle, at in enumerate([1, 2, 2.1, 3], 1):
        rig.aim(trigger(cycle, at))
    rig.run(1.97).stall(0.15)
    rig.run(4)
    assert rig.column("delivery", str).tolist() == ["confirmed", "underrun", "confirmed"]
    assert rig.column("onset") == pytest.approx([1, 2, 3], abs=0.0003)
    assert len(rig.told("underrun")) == 1
    assert rig.engine.status(rig.now).dropped == {"late": 1}


@pytest.mark.parametrize("pulse_ms", [45, 600])
def test_a_sound_that_a_stall_has_torn_still_ends_when_its_row_says(make, pulse_ms):
    rig = make(SOUND | {"pulse_ms": pulse_ms}, 0.1, safety={"min_interval_ms": 700})
    rig.aim(trigger(1, 1))
    rig.run(0.97).stall(0.3)
    assert rig.run(3).height(1.001 + pulse_ms / 1000) == 0
    assert (rig.height(1.5) > 0.3) == (pulse_ms == 600)


def test_a_card_that_has_stopped_gets_no_more_rows(make):
    rig = make(SOUND, 5, **ALPHA).run(3)
    rig.stall(10)
    assert rig.run(4.5).column("delivery", str).tolist().count("pending") <= 3


@pytest.mark.parametrize("before_s", [-0.01, 0.02, 0.05, 0.06, 0.08])
def test_whenever_a_disarm_comes_the_rows_and_the_account_match_the_sounds(make, before_s):
    rig = make(SOUND | {"pulse_ms": 45}, 5, **ALPHA).run(2.5)
    disarmed_at = rig.onsets()[-1] + 2 / TONE.hz - before_s
    rig.run(disarmed_at).engine.handle(rig.now, Cause.OPERATOR)
    assert rig.run(3.2).height(disarmed_at + LEAD_S + 0.005) == 0
    rig.engine.arm(rig.now)
    onsets = rig.run(5.5).onsets()
    assert onsets[-1] > 4.5
    assert rig.column("onset") == pytest.approx(onsets, abs=0.0003)
    assert rig.engine.status(rig.now).fired == len(onsets)
    assert rig.engine.checkpoint(rig.now).totals.triggers == len(onsets)


@dataclasses.dataclass(frozen=True)
class Wandering(Tone):
    def phase(self, time):
        return math.tau * self.hz * time + 5 * np.sin(math.tau * time / 20)  # by 0.25 Hz


def test_the_sine_keeps_its_peak_on_a_wandering_rhythm_and_its_rows_say_when(make):
    tremor = Wandering(hz=5.1, mains=0)
    rhythm, to_learn = {"frequency_hz": 5, "target_deg": 120}, {"baseline_s": 15}
    rig = make(SINE, 37, tremor, rhythm=rhythm, protocol=to_learn).run(38)
    peaks = rig.peaks(16.5, 36.9)  # on a ramp, the top of a half wave is not its peak of phase
    assert len(peaks) > 100
    assert np.quantile(np.abs(errors_deg(peaks, 120, tremor)), 0.75) < 10
    assert np.abs(rig.column("onset")[:, None] - peaks).min(axis=0).max() < 0.001
    assert np.diff(rig.column("onset")).max() < 1.1 / TREMOR.hz  # no echo test has left a hole
    assert_smooth(rig)
    at, values = np.array(rig.voice.trace).T
    assert np.interp(at - BOOT_S, *rig.heard()) == pytest.approx(values, abs=0.01 * LEVEL)


def test_the_sine_turns_to_each_new_target_without_a_step_or_a_charge(make):
    rig = make(SINE).run(4)
    for k, target_deg in enumerate([180, 350, 160, 240, 100, 300, 120, 310]):
        rhythm = rig.settings.rhythm.model_copy(update={"target_deg": target_deg})
        rig.engine.reload(rig.now, rig.settings.model_copy(update={"rhythm": rhythm}))
        end_s = rig.run(4 + 1.37 * (k + 1)).now - BOOT_S
        assert np.abs(errors_deg(rig.peaks(end_s - 0.6), target_deg)).max() < 6
    assert_smooth(rig)


def test_blocks_ramp_up_and_down_and_a_sham_turns_round(make):
    conditions = [{"target_deg": 90}, {"kind": "sham"}, {"kind": "open_loop"}]
    protocol = {"conditions": conditions, "order": "listed", "block_s": 4, "baseline_s": 4}
    rig = make(SINE, 20, protocol=protocol | {"rest_s": 1}).run(20)
    assert rig.height(0, 4) == rig.height(8.05, 9) == rig.height(11.7, 14) == rig.height(18.05) == 0
    for start_s in (4, 9, 14):
        assert 0.15 < rig.height(start_s, start_s + 0.6) < 0.6
        assert rig.height(start_s + 1, start_s + 1.5) > 0.95
    for end_s in (8, 18):
        assert rig.height(end_s - 1.6, end_s - 1.2) > 0.97
        assert 0.15 < rig.height(end_s - 0.6, end_s) < 0.65
    assert np.abs(errors_deg(rig.peaks(5, 7), 90)).max() < 6
    assert 1 / np.diff(rig.peaks(15, 16.7)) == pytest.approx(TREMOR.hz, rel=0.01)
    assert_smooth(rig)


@pytest.mark.parametrize("cause", ["disarm", "silence"])
def test_the_sine_fades_within_the_stated_time_however_long_its_ramp(make, cause):
    rig = make(SINE | {"ramp_s": 3}).run(7)
    assert rig.height(6.7) > 0.97
    within_s = LEAD_S + 0.5
    if cause == "disarm":
        rig.engine.handle(rig.now, Cause.OPERATOR)
    else:  # neither samples nor orders, as from a daemon that hangs
        within_s += 0.1 + 1.5 / TREMOR.hz
    assert rig.run(10, fed=cause == "disarm").height(7 + within_s) == 0
    assert rig.height(7.3) > 0.1
    assert set(rig.column("delivery", str)) == {"confirmed"}
    assert_smooth(rig)


@pytest.mark.parametrize("stall_s", [0.1, 0.17, 0.3, 0.7])
def test_after_a_stall_the_sine_rises_anew_and_on_target(make, stall_s):
    rig = make(SINE).run(5)
    rig.stall(stall_s)
    assert rig.run(8).height(5.07, 5.2 + stall_s) < 0.2 < 0.97 < rig.height(7.5)
    onsets = rig.column("onset")
    assert np.abs(errors_deg(onsets[onsets > 4])).max() < 6
    at, values = np.array(rig.voice.trace).T
    assert np.interp(BOOT_S + 5.03 + stall_s, at, values) == 0


def test_a_sine_that_is_disarmed_during_a_stall_does_not_come_back(make):
    rig = make(SINE).run(5)
    rig.stall(0.8)
    rig.run(5.1).engine.handle(rig.now, Cause.OPERATOR)
    assert rig.run(7).height(5.1) == 0


def test_the_sine_has_ramped_down_when_a_limit_is_reached(make):
    rig = make(SINE, safety={"max_duration_s": 7}).run(8)
    assert rig.height(7) == 0 < rig.height(6.5) < 0.5 < 0.97 < rig.height()
    rig = make(SINE, safety={"max_triggers": 20}).run(9)
    assert 19 <= len(rig.peaks()) <= 21
    assert rig.height(rig.column("onset")[-2]) < 0.4


def test_the_sine_is_over_at_the_time_limit_even_if_the_engine_ignores_it(make):
    rig = make(SINE, 0.1)
    rig.allow(BOOT_S + 3, 0)
    for cycle in range(1, 30):
        rig.aim(trigger(cycle, cycle / 5))
    assert rig.run(5).height(3.01) == 0 < 0.97 < rig.height()
