import json
import sys
from dataclasses import replace

import numpy as np
import pytest

from phaseloop.errors import PhaseloopError
from phaseloop.offline.response import Stimuli, analyse, figure, summary, write
from phaseloop.offline.response.blocks import BlockEffects
from phaseloop.offline.response.curves import Curve
from phaseloop_drivers.emulators.subject import TremorSubject
from tests.offline.response.simulation import random_onsets


def respond(stimuli):
    return analyse(TremorSubject(100).take(10_000), 100, 5, stimuli)


def test_the_numbers_are_repeatable_and_the_figure_keeps_names_as_text(tmp_path):
    block = np.arange(80) // 10
    stimuli = Stimuli.of(
        random_onsets(80), sham=block == 7, condition=r"$\oops$", block=block, target_deg=block * 90
    )
    write(respond(stimuli), tmp_path / "new")
    content = json.loads((tmp_path / "new/response.json").read_text())
    assert content["summary"] == summary(respond(stimuli))
    assert content["phase_deg"] == list(range(0, 360, 30))
    for key in ("phase_shift_deg", "amplitude_change_pct"):
        assert [value is None for value in content[key]] == [n < 5 for n in content["count"]]
    assert 0 < content["p_phase"] <= 1
    assert [group["sham"] for group in content["blocks"]["groups"]] == [False] * 4 + [True]
    assert (tmp_path / "new/response.png").stat().st_size > 10_000


@pytest.mark.parametrize("stimuli", [Stimuli.of([50]), Stimuli.of(range(5, 90), sham=True)])
def test_too_few_stimuli_give_nulls_even_without_matplotlib(stimuli, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert "pip install" in write(respond(stimuli), tmp_path)[-1]
    content = json.loads((tmp_path / "response.json").read_text())
    assert (content["phase_shift_deg"], content["p_phase"]) == ([None] * 12, 1)
    assert "needs at least 20" in content["summary"][-1]


def test_a_folder_that_cannot_be_made_is_named(tmp_path):
    (tmp_path / "taken").touch()
    with pytest.raises(PhaseloopError, match="taken: cannot write"):
        write(respond(Stimuli.of([50])), tmp_path / "taken")


def test_the_figure_has_no_empty_curves_and_wraps_the_best_phases_margin():
    result = replace(respond(Stimuli.of([50])), blocks=BlockEffects([], True, 0.01, 355, 30))
    blocks, _ = figure(result).axes
    spans = [(span.get_x(), span.get_x() + span.get_width()) for span in blocks.patches]
    assert spans == [(-20, 25), (325, 340)]


def test_no_effect_is_named_at_a_phase_whose_band_holds_zero():
    result = respond(Stimuli.of(random_onsets(80)))
    vague = Curve(0.04, np.full(12, 0.5), np.full(12, -6.0), np.full(12, 7.0))
    said = summary(replace(result, curves=replace(result.curves, amplitude_change_pct=vague)))
    assert any("at no one phase" in line and "amplitude" in line for line in said)
    assert "+0.5%" not in "".join(said)
