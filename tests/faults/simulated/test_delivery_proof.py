"""Whether each pulse was delivered, and how late: by a loopback wire, or by its artefact."""

import numpy as np
import pytest

from phaseloop.engine.stage6_interlock.table import Cause, State
from phaseloop.settings.rules import SettingError
from tests.engine.link import BOOT_S
from tests.engine.subjects import Person, Session, box

WIRED = {"source": {"loopback": "AUX"}}


def witnessed(done):
    """For each pulse that has one, by its number."""
    numbers = {t.pulse_at(pulse) + t.unstated_s: k for k, (t, pulse) in enumerate(done.pulses)}
    return {numbers[said["at"]]: said["seen"] for said in done.told("witnessed")}


@pytest.mark.parametrize(("rate_hz", "delay_s"), [(1000, 0.025), (250, 0.003), (500, 0.16)])
def test_the_wire_shows_an_unknown_delay_even_of_over_a_cycle(rate_hz, delay_s):
    done = Session(Person(rate_hz), wire=lambda _: delay_s, **WIRED).until(8)
    assert done.on_phase(2.5, 8, within_deg=12 if delay_s > 0.1 else 6, delay_s=delay_s)
    assert done.status.wire_delay_s == pytest.approx(delay_s, abs=0.5 / rate_hz)
    assert list(witnessed(done).values()).count(True) > len(done.pulses) - 4
    assert done.told("stimulus_unseen") == []


@pytest.mark.parametrize("later_s", [0.02, 0.06])
def test_it_follows_a_delay_that_changes(later_s):
    done = Session(Person(), wire=lambda at: 0.01 if at < 4 else later_s, **WIRED).until(10)
    assert done.on_phase(5.5, 10, delay_s=later_s)
    assert done.told("delay_measured")[-1]["delay_ms"] == pytest.approx(1000 * later_s, abs=2)


def test_the_blanking_follows_the_wire_and_is_logged_from_where_the_stimulus_lands():
    def delay_s(at):
        return 0.06 if at < 6 else 0.03

    def trace(age, number):
        return box(200, 0.01, delay_s(done.now - BOOT_S))(age, number)

    done = Session(Person(), trace, wire=delay_s, **WIRED)
    assert done.until(16).on_phase(10, 16, delay_s=0.03)
    assert [(span["from_ms"], span["to_ms"]) for span in done.told("auto_blanking")] == [
        pytest.approx((0, 10), abs=6)
    ]


def test_what_lies_beyond_the_wire_is_added_and_a_wrong_source_delay_is_not():
    sections = {"source": {"loopback": "AUX", "delay_ms": 40}, "output": {"delay_ms": 15}}
    done = Session(Person(), wire=lambda _: 0.01, **sections).until(6)
    assert done.on_phase(2.5, 6, delay_s=0.01)
    assert done.pulses[-1][0].unstated_s == pytest.approx(-0.03, abs=0.001)


@pytest.mark.parametrize("quiet_s", [0, 4])
def test_a_quiet_wire_disarms_and_a_mended_one_can_be_armed_again(quiet_s):
    done = Session(Person(), wire=lambda at: np.inf if quiet_s < at < 7 else 0.002, **WIRED)
    assert done.until(7).engine.standing[:2] == (State.DISARMED, Cause.STIMULUS_UNSEEN)
    assert 3 <= len(done.landings(quiet_s)) <= 5
    assert sum(not seen for seen in witnessed(done).values()) == len(done.landings(quiet_s))
    done.engine.arm(done.now)
    assert done.until(11).on_phase(8, 11, delay_s=0.002)


def test_a_blind_run_stops_at_once_but_says_so_only_when_the_repeat_is_over():
    conditions = [{"kind": "locked"}, {"kind": "sham"}]
    protocol = {"conditions": conditions, "block_s": 5, "repeats": 2, "blind": True}
    done = Session(Person(), wire=lambda _: np.inf, protocol=protocol, **WIRED).until(11)
    assert sum(not trigger.sham for trigger, _ in done.pulses) == 3
    (at,) = (time for time, event, _ in done.notices if event == "disarmed")
    assert at == pytest.approx(10, abs=0.1)


@pytest.mark.parametrize(("name", "message"), [("AUX2", "no channel"), ("O2", "spare input")])
def test_the_wire_needs_a_channel_of_its_own(name, message):
    with pytest.raises(SettingError, match=f"source.loopback.*{message}"):
        Session(Person(), source={"loopback": name})


@pytest.mark.parametrize(
    "given",
    [lambda n: n < 15, lambda n: n % 2 == 0, lambda n: n % 3 == 0, lambda n: n % 7 > 0],
    ids=["switches itself off", "every other", "one in three", "misses a few"],
)
def test_without_a_wire_the_artefact_is_the_witness(given):
    def trace(age, number):
        return box(3000, 0.008)(age, number) * given(number)

    done = Session(Person(250), trace, protocol={"interval_ms": [400, 600]}).until(22)
    said = witnessed(done)
    assert len(said) >= len(done.pulses) - 5 > 20
    assert said == {number: given(number) for number in said}
    assert sum(f["pulses"] for f in done.told("stimulus_unseen")) == list(said.values()).count(
        False
    )
