"""Each experiment's preset on its simulated participant, with a shorter protocol."""

import json

import pytest

from phaseloop.cli.main import _parser, main
from phaseloop.offline import recipes
from phaseloop.record.played import read_wave
from phaseloop.settings.loading import validate
from tests.lab import rows_of


def shortened(preset, **protocol):
    keys = recipes.settings_for(preset).model_dump(mode="json")
    return validate(keys | {"protocol": keys["protocol"] | protocol})


@pytest.mark.parametrize(
    ("preset", "seconds", "first_s", "least"),
    [("alpha-sound", 28, 20, 70), ("slow-wave-sound", 185, 120, 6), ("mu-tms", 30, 0, 7)],
)
def test_a_preset_meets_its_participants_rhythm(preset, seconds, first_s, least, tmp_path):
    assert _parser().parse_args(["demo", preset]).preset == preset
    recipe = recipes.RECIPES[preset]._replace(most_s=seconds)
    outcome, error = recipes.simulate(recipes.settings_for(preset), recipe, tmp_path)
    assert outcome.pulses >= least
    assert abs(error.bias_deg) < 15
    assert error.spread_deg < 25
    assert float(rows_of(tmp_path)[0]["onset"]) > first_s


def test_the_sine_study_finds_its_phase_and_draws_what_was_played(tmp_path, monkeypatch, capsys):
    conditions = [{"target_deg": 120}, {"target_deg": 300}, {"kind": "sham"}, {"kind": "open_loop"}]
    timing = {"baseline_s": 8, "block_s": 12, "rest_s": 6, "repeats": 1}
    short = shortened("tremor-sine", conditions=conditions, **timing)
    monkeypatch.setattr(recipes, "settings_for", lambda _: short)
    assert main(["demo", "tremor-sine", "--out", str(tmp_path)]) == 0
    said = capsys.readouterr().out
    assert "A sine was aimed at" in said
    assert "ingle stimuli" not in said
    groups = json.loads((tmp_path / "response.json").read_text())["blocks"]["groups"]
    change_pct = {group["condition"]: group["change_pct"] for group in groups}
    # One unlocked block starts at any phase, and so can do as much as a locked one.
    assert change_pct["locked_120"] < change_pct["sham"] < change_pct["locked_300"]
    assert change_pct["locked_120"] < -10 < 10 < change_pct["locked_300"]
    assert {"sham", "open_loop"} < set(change_pct)
    assert all(0.18 < float(row["duration"]) < 0.22 for row in rows_of(tmp_path))  # one cycle
    page = (tmp_path / "report.html").read_text()
    assert "The sine as played" in page
    assert "channel <bdi>the strongest" not in page
    assert "a continuous sine at -20 dB" in page
    assert max(value for _, value in read_wave(tmp_path)) == pytest.approx(0.1, rel=0.01)


def test_a_wave_that_a_crash_cut_off_is_read_up_to_there(tmp_path):
    assert not list(read_wave(tmp_path))
    (tmp_path / "wave.tsv").write_text("time\tvalue\n1.00000\t0\n1.00625\t0.01\n1.01250\t1.2")
    assert list(read_wave(tmp_path)) == [(1, 0), (1.00625, 0.01)]
