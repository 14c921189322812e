import json
import sys

from phaseloop.offline import tremor_study


def test_the_study_finds_the_suppressing_phase_even_without_the_plot_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    text = tremor_study.run(tmp_path)
    blocks = json.loads((tmp_path / "response.json").read_text())["blocks"]
    assert abs(blocks["best_deg"] - 120) < blocks["best_margin_deg"] < 30
    assert [len(group["blocks_pct"]) for group in blocks["groups"]] == [3] * 7
    assert f"lowest with the target at {blocks['best_deg']:.0f}°" in text
    assert text.count("pip install 'phaseloop[plot]'") == 1
    assert f"phaseloop report {tmp_path}" in text
