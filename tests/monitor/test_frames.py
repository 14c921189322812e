"""What the page is told, for signals whose truth is known."""

import dataclasses

import numpy as np
import pytest

from phaseloop.monitor.frames import Frames
from tests.engine.link import BOOT_S, TONE
from tests.monitor.views import LINK, watched


def noise(time):
    return np.random.default_rng(len(time)).normal(0, 10, len(time))


def test_pulses_are_drawn_where_they_land_and_the_rose_is_about_their_target(tmp_path):
    _, frame = watched(tmp_path, 6, rhythm={"target_deg": 180}, output={"delay_ms": 30})
    trace, spectrum, rose = frame["trace"], frame["spectrum"], frame["rose"]
    times = trace["start"] + trace["step_s"] * np.arange(len(trace["band"]))
    band, landed = np.array(trace["band"]), np.array([at for at, _ in trace["pulses"]])
    assert np.corrcoef(band, np.cos(TONE.phase(times - BOOT_S)))[0, 1] > 0.98
    assert len(landed) > 20
    assert np.all(np.cos(TONE.phase(landed - BOOT_S)) < -0.98)
    below_mains = np.array(spectrum["db"])[np.array(spectrum["hz"]) < 40]
    assert spectrum["hz"][np.argmax(below_mains)] == pytest.approx(10, abs=0.3)
    assert rose["target_deg"] == 180
    assert np.abs(rose["errors_deg"]).max() < 10
    assert (frame["banner"]["tone"], frame["banner"]["text"]) == ("armed", "Stimulating")


@pytest.mark.parametrize(
    ("signal", "sections", "tone", "text"),
    [
        (noise, {}, "withholding", "No clear rhythm"),
        (np.zeros_like, {}, "withholding", "No usable signal"),
        (TONE, {"protocol": {"baseline_s": 60}}, "armed", "Resting"),
        (TONE, {"protocol": {"baseline_s": 1}}, "armed", "Stimulating"),
        (TONE, {"protocol": {"conditions": [{"kind": "sham"}]}}, "armed", "Giving sham"),
        (TONE, {"protocol": {"on_request": True}}, "armed", "Waiting for a request"),
        (TONE, {"safety": {"min_interval_ms": 9000}}, "armed", "Stimulating"),
        (TONE, {"gates": {"min_amplitude": 1e6}}, "armed", "Waiting for the right amplitude"),
        (TONE, {"safety": {"max_triggers": 3}}, "disarmed", "All allowed pulses are given"),
    ],
)
def test_the_banner_says_why_there_are_no_pulses(tmp_path, signal, sections, tone, text):
    banner = watched(tmp_path, 5, signal, **sections)[1]["banner"]
    assert (banner["tone"], banner["text"]) == (tone, text)


@pytest.mark.parametrize(
    ("signal", "gates", "text", "good"),
    [
        (TONE, {}, "The rhythm is fit to stimulate", True),
        (noise, {}, "No clear rhythm", False),
        (TONE, {"min_amplitude": 1e6}, "Waiting for the right amplitude", False),
    ],
)
def test_a_disarmed_page_says_whether_arming_would_stimulate(tmp_path, signal, gates, text, good):
    fitting = watched(tmp_path, 4, signal, armed=False, gates=gates)[1]["banner"]["fitting"]
    assert (fitting["text"], fitting["planned"]) == (text, good)


def test_mixed_targets_are_drawn_as_errors(tmp_path):
    _, frame = watched(tmp_path, 4, protocol={"conditions": [{"kind": "random_phase"}]})
    assert frame["rose"]["target_deg"] is None


def test_the_rose_says_why_a_long_blank_leaves_it_empty(tmp_path):
    sections = {"gates": {"blanking": {"after_ms": 100}}, "safety": {"min_interval_ms": 2000}}
    assert "blank" in watched(tmp_path, 8, **sections)[1]["rose"]["note"]


def test_doubts_and_warnings_reach_the_page(tmp_path):
    views, _ = watched(tmp_path, 3, lambda time: 1e-6 * TONE(time), link=_in_microvolts())
    view = views[-1]
    frame = Frames(view).next(view)
    assert "assumed, not measured" in frame["doubts"][0]
    assert "small enough to be volts" in frame["warnings"][0]["text"]
    again = {"event": "source_connected", "level": "info", "timestamp": "2999-01-01T00:00Z"}
    assert not Frames(view).next(view | {"events": [*view["events"], again]})["warnings"]


def test_a_stimulator_that_has_gone_quiet_is_shown_while_the_daemon_stays_armed(tmp_path):
    view = watched(tmp_path, 3)[0][-1]
    unseen = {"event": "stimulus_unseen", "level": "warning", "timestamp": "2999-01-01T00:00Z"}
    view["events"].append(unseen)
    assert "does not show them" in Frames(view).next(view)["warnings"][0]["text"]
    view["status"] |= {"state": "disarmed", "cause": "stimulus_unseen"}
    frame = Frames(view).next(view)
    assert (frame["warnings"], frame["banner"]["text"]) == ([], "Pulses are not arriving")


def _in_microvolts():
    class InMicrovolts:
        info, chunks = dataclasses.replace(LINK.info, units=("uV",)), LINK.chunks

    return InMicrovolts
