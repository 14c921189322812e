import numpy as np
import pytest

from phaseloop.engine.stage6_interlock.interlock import Totals
from phaseloop.engine.stage6_interlock.table import Cause
from phaseloop.settings.rules import SettingError
from phaseloop_drivers.emulators.subject import SimulatedSubject
from tests.dsp.signals import noise
from tests.engine.link import BOOT_S, Link, Tone, between
from tests.engine.playing import RATE_HZ, alpha, play
from tests.engine.rig import Run, run, subject


def test_a_detuned_tone_with_offset_and_mains_is_met_on_every_cycle():
    done = run(seconds=20, gates={"echo_test": False})
    assert 0.5 < done.landings()[0] < 1.6
    assert done.share(1.6, 20) > 0.99
    assert abs(done.error().bias_deg) < 1
    assert done.error().spread_deg < 0.5
    assert set(done.withheld) == {"warming_up"}


def test_nothing_is_aimed_before_the_filters_have_settled_even_without_gates():
    done = run(seconds=2, gates={"min_snr_db": None, "artefact_factor": None})
    assert 0.5 <= done.landings()[0] < 0.7


@pytest.mark.parametrize("target_deg", [90, 180, -90, 360])
def test_targets(target_deg):
    done = run(seconds=4, rhythm={"target_deg": target_deg})
    assert {trigger.target_deg for trigger, _ in done.pulses} == {target_deg}
    assert done.locked(1.6, 4)


@pytest.mark.parametrize(("source_ms", "output_ms"), [(17, 0), (0, 23), (40, 90), (200, 210)])
def test_delays_are_allowed_for_even_beyond_a_cycle(source_ms, output_ms):
    delays = {"source": {"delay_ms": source_ms}, "output": {"delay_ms": output_ms}}
    assert run(Link(delay_ms=source_ms), 8, **delays).locked(4, 8, share=0.97)


@pytest.mark.parametrize(
    ("rate_hz", "frequency_hz", "chunk"),
    [
        (1000, 10, 1),
        (1000, 10, 7),
        (1000, 10, 90),
        (250, 0.8, 5),
        (1000, 20, 32),
        (1000, 40, 10),
        (5000, 80, 20),
        (128, 10, 1),
        (128, 20, 4),
        (25, 5, 1),
    ],
)
def test_rates_rhythms_and_chunks(rate_hz, frequency_hz, chunk):
    tone, cycle_s = Tone(1.03 * frequency_hz, mains=30 * (rate_hz > 100)), 1 / frequency_hz
    given = {"rhythm": {"frequency_hz": frequency_hz}, "safety": {"min_interval_ms": 6}}
    done = run(Link(rate_hz, chunk=chunk), 100 * cycle_s, tone, **given)
    assert done.locked(50 * cycle_s, 100 * cycle_s, within_deg=4, share=0.95, tone=tone)
    assert np.diff(done.landings()).min() > 0.9 * cycle_s


def test_chunks_longer_than_a_cycle_give_one_trigger_each_and_count_the_rest():
    tone = Tone(20.6)
    given = {"rhythm": {"frequency_hz": 20}, "safety": {"min_interval_ms": 20}}
    done = run(Link(chunk=80), 10, tone, **given)
    assert len(done.landings(2, 10)) == pytest.approx(8 / 0.08, abs=2)
    assert len(done.pulses) + done.withheld.total() == pytest.approx(206, rel=0.06)
    assert done.worst_deg(2, tone=tone) < 3


def test_a_noisy_rhythm_never_gets_two_triggers_in_a_cycle_and_each_cycle_is_counted():
    samples = SimulatedSubject(500, coherence_cycles=2, background_uv=30).take(20_000)
    given = {"gates": {"min_snr_db": None}, "safety": {"min_interval_ms": 6}}
    done = run(Link(500, chunk=2), 40, lambda _: samples, **given)
    cycles = np.diff(done.landings()) * [trigger.frequency_hz for trigger, _ in done.pulses[1:]]
    assert cycles.min() >= 0.6 - 1e-6
    assert len(done.pulses) + done.withheld.total() == pytest.approx(400, rel=0.1)


def test_gathering_slow_samples_misses_no_more_weak_cycles_than_a_look_at_each(monkeypatch):
    x = alpha(40, coherence_cycles=2) + 5 * noise(40 * RATE_HZ)
    keys = {"chunk": 1, "gates": {"min_snr_db": None}, "output": {"delay_ms": 20}}
    gathered = play(x, **keys).withheld["missed"]
    monkeypatch.setattr("phaseloop.engine.engine.LONGEST_GATHER_S", 0)
    assert 0 < gathered <= 1.25 * play(x, **keys).withheld["missed"]


def test_cycles_are_counted_while_the_phase_stands_still():
    # Interference at the rate of the chunks looks the same at every look.
    done = run(
        signal=Tone(125.0),
        link=Link(chunk=8),
        gates={"min_snr_db": None},
        rhythm={"window_samples": 204, "target_deg": 180},
    )
    assert len(done.pulses) + done.withheld.total() == pytest.approx(60, abs=6)
    assert done.withheld["missed"] > 40


@pytest.mark.parametrize("max_age_ms", [20, 100])
def test_nothing_is_aimed_further_past_the_newest_sample_than_max_age(max_age_ms):
    tone, fired = Tone(2.0), 0
    for end in np.arange(8, 8.5, 0.05):
        given = {"rhythm": {"frequency_hz": 2}, "safety": {"max_age_ms": max_age_ms}}
        done = run(Link(200, chunk=2), end, tone, **given)
        done.at(20)
        assert done.silent(end + max_age_ms / 1000)
        fired += len(done.landings(7))
    assert fired >= 20


def test_an_interval_longer_than_a_cycle_skips_cycles_and_stays_on_target():
    done = run(seconds=8, safety={"min_interval_ms": 250})
    assert np.diff(done.landings()) == pytest.approx(3 / 10.3, abs=0.002)
    assert done.worst_deg() < 3
    assert done.withheld["interval"] == pytest.approx(2 * len(done.pulses), abs=3)


def test_max_triggers_disarms_and_refuses_arming_until_a_reset():
    chunks = Link().chunks(6)
    done = Run(safety={"max_triggers": 7}).play(between(chunks, stop=3))
    done.engine.arm(done.at(3))
    done.play(between(chunks, 3, 4))
    assert len(done.pulses) == 7
    assert done.told("disarmed") == [{"cause": "max_triggers"}]
    done.engine.arm(done.at(4), reset=True)
    done.pulses.clear()
    assert len(done.play(between(chunks, 4)).pulses) == 7


def test_max_per_minute_is_a_sliding_window():
    done = run(Link(200), 125, safety={"max_per_minute": 30})
    assert [len(done.landings(start, start + 10)) for start in (0, 60, 115)] == [30, 30, 30]
    assert len(done.pulses) == 90
    assert {"reason": "limit"} in done.told("withholding")


def test_max_duration_counts_only_time_spent_armed():
    chunks = Link().chunks(9)
    done = Run(safety={"max_duration_s": 5}).play(between(chunks, stop=3))
    done.engine.handle(done.at(3), Cause.OPERATOR)
    done.play(between(chunks, 3, 5))
    done.engine.arm(done.at(5))
    done.play(between(chunks, 5))
    assert done.locked(5.1, 7)
    assert done.silent(7)
    assert done.told("disarmed") == [{"cause": "operator"}, {"cause": "max_duration_s"}]


def test_limits_carry_over_from_an_earlier_run():
    recent = (BOOT_S - 56.0, BOOT_S - 55.0, BOOT_S - 1.0)
    assert len(run(totals=Totals(1, triggers=8), safety={"max_triggers": 10}).pulses) == 2
    assert run(totals=Totals(1, armed_s=7), safety={"max_duration_s": 10}).silent(3)
    assert run(totals=Totals(1, 3, recent), safety={"min_interval_ms": 4000}).silent(stop=3)
    thinned = run(totals=Totals(1, 3, recent), safety={"max_per_minute": 3})
    assert thinned.landings() == pytest.approx([4.05, 5.05], abs=0.05)


def test_it_starts_disarmed_and_is_warm_when_armed():
    chunks = Link().chunks(5)
    done = Run(armed=False).play(between(chunks, stop=3))
    assert done.silent()
    assert done.withheld["disarmed"] > 15
    done.engine.arm(done.at(3))
    done.engine.arm(done.at(3))
    assert done.play(between(chunks, 3)).locked(3.03, 5)
    assert done.told("armed") == [{}]


def test_disarming_cancels_a_pending_trigger():
    pending, chunks = run().landings(3)[0], Link().chunks(5)
    done = Run().play(between(chunks, stop=pending - 0.002))
    done.engine.handle(done.at(pending - 0.002), Cause.OPERATOR)
    assert done.play(between(chunks, pending - 0.002)).silent(pending - 0.002)


@pytest.mark.parametrize("when", np.arange(3, 3.1, 0.02))
@pytest.mark.parametrize("target_deg", [-25, 180])
def test_reload_moves_the_target_at_once_and_nothing_lands_between(when, target_deg):
    chunks = Link().chunks(4)
    done = Run().play(between(chunks, stop=when))
    done.engine.reload(done.at(when), subject(rhythm={"target_deg": target_deg}))
    done.play(between(chunks, when))
    later = done.pulses[-len(done.landings(when + 0.001)) :]
    assert {trigger.target_deg for trigger, _ in later} == {target_deg}
    assert done.locked(1.6, 4)


def test_reload_takes_gates_but_no_limit_or_channel():
    chunks = Link().chunks(5)
    done = Run().play(between(chunks, stop=3))
    other = {"safety": {"min_interval_ms": 6}, "rhythm": {"channel": "Cz"}}
    done.engine.reload(done.at(3), subject(gates={"min_amplitude": 100}, **other))
    assert done.play(between(chunks, 3)).silent(3.001)
    assert done.engine.settings == subject(gates={"min_amplitude": 100})


def test_a_reload_that_does_not_fit_the_stream_changes_nothing():
    chunks = Link().chunks(5)
    done = Run().play(between(chunks, stop=3))
    unfit = subject(gates={"rhythms": [{"channel": "Cz", "frequency_hz": 1}]})
    with pytest.raises(SettingError, match="Cz"):
        done.engine.reload(done.at(3), unfit)
    assert done.play(between(chunks, 3)).locked(1.6, 5, share=0.97)


def test_achieved_errors_agree_with_the_true_ones():
    done = run(Link(delay_ms=10), 10, source={"delay_ms": 10}, rhythm={"calibration": "none"})
    scores = np.array([score for told in done.told("scored") for score in told["scores"]])
    assert len(scores) > 50
    assert scores[:, 1] == pytest.approx(done.errors_deg()[: len(scores)], abs=2)


@pytest.mark.parametrize("stamps", ["true", "pushed"])
def test_leaving_a_stamped_source_unread_between_looks_costs_no_aim(stamps):
    link = Link(chunk=1, ppm=500, stamps=stamps, push_jitter_ms=0.1, jitter_ms=0.05)
    eager, lazy = run(link), Run(link.info)
    reads = []
    lazy.play(reads.append(chunk) or chunk for chunk in lazy.lazily(link.chunks(6)))
    assert len(between(reads, 2)) < 4000 / 4
    assert lazy.landings(2) == pytest.approx(eager.landings(2), abs=50e-6)
    assert not lazy.faults()


@pytest.mark.parametrize(
    "link",
    [Link(chunk=1, stamps=None), Link(chunk=1, clock_s=1e9, corrected=False), Link(chunk=20)],
)
def test_a_source_timed_by_arrival_or_in_long_chunks_is_read_as_it_comes(link):
    lazy, chunks, reads = Run(link.info), link.chunks(3), []
    lazy.play(reads.append(chunk) or chunk for chunk in lazy.lazily(chunks))
    assert [chunk.arrival for chunk in reads] == [chunk.arrival for chunk in chunks]
