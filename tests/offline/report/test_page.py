import re
import sys
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest

from phaseloop.engine.reasons import Reason
from phaseloop.offline.markers import FAULTS
from phaseloop.offline.report import page
from phaseloop.record.reader import open_session
from tests.offline.sessions import BOOT_S, STREAM, command, describe_as, feed, play, recorded

HOSTILE = '<script>alert(1)</script>"><img src=//x>{{7*7}}$\\oops$ 脳'


class Page(HTMLParser):
    def __init__(self, folder):
        super().__init__()
        self.tags, self.sources, self.rows, self.text, self._in_cell = set(), [], [], "", False
        self.feed((folder / "report.html").read_text())
        self.text = " ".join(self.text.split())

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.sources += [value for name, value in attrs if name in ("src", "href")]
        if tag == "tr":
            self.rows.append([])
        elif tag == "td":
            self.rows[-1].append("")
            self._in_cell = True

    def handle_endtag(self, tag):
        self._in_cell &= tag != "td"

    def handle_data(self, data):
        self.text += data
        if self._in_cell:
            self.rows[-1][-1] += data

    def numbers(self, name):
        cells = next(row for row in self.rows if row and row[0] == name)[1:]
        return [float(re.sub("[°,]", "", c).replace("−", "-").replace("–", "nan")) for c in cells]


@pytest.fixture
def report(tmp_path, capsys):
    def run():
        status, printed = command(capsys, "report", tmp_path)
        assert status == 0, printed
        return Page(tmp_path)

    return run


@pytest.fixture
def undrawn(monkeypatch):
    """Figures are built but not rendered, which takes most of a page's time."""
    monkeypatch.setattr(page, "save", lambda *_, **__: None)


def test_the_page_is_self_contained_and_users_text_stays_text(tmp_path, report):
    info = replace(STREAM, name=HOSTILE, labels=(HOSTILE, "y"), units=("$^脳", ""))
    shell = play(tmp_path, 20, info, subject=HOSTILE)
    found, achieved = report(), shell.outcome().achieved
    assert "script" not in found.tags
    assert len(found.sources) == 4
    assert all(source.startswith("data:image/png;base64,iVBOR") for source in found.sources)
    assert f"channel {HOSTILE} of {HOSTILE} at 100 Hz" in found.text
    assert (tmp_path / "report.html").stat().st_mode & 0o007 == 0
    target, triggers, measured, bias, spread = found.numbers("locked")[:5]
    assert (target, triggers, measured) == (90, shell.outcome().pulses, achieved.count)
    assert (bias, spread) == pytest.approx((achieved.bias_deg, achieved.spread_deg), abs=0.06)
    for value in (
        "window of 40 samples",
        "within 3.75–6.25 Hz",
        "40 ms in the output",
        "pauses: 1",
    ):
        assert value in found.text
    assert "mains" not in found.text.split("Methods")[1].split("Settings")[0]  # both past Nyquist


def test_each_kind_of_condition_has_its_row(tmp_path, report, undrawn):
    kinds = [{"target_deg": 200}, *({"kind": k} for k in ("sham", "random_phase", "open_loop"))]
    protocol = {"conditions": kinds, "block_s": 8, "rest_s": 2, "baseline_s": 4, "blind": True}
    play(
        tmp_path,
        44,
        protocol=protocol | {"burst": {"pulses": 2, "interval_ms": 30}},
        safety={"min_interval_ms": 30, "max_age_ms": 200},
    )
    found = report()
    for name, target in (("locked_200", 200), ("sham", 90), ("random_phase", np.nan)):
        row = found.numbers(name)
        assert row[0] == pytest.approx(target, nan_ok=True)
        assert 20 < row[2] <= row[1] <= 41
        assert abs(row[3]) < 15
    assert found.numbers("open_loop")[2] > 35
    assert "details" not in found.tags
    assert "4 blocks of 8 s in balanced random order" in found.text


def test_an_unfinished_blind_session_is_folded_behind_a_warning(tmp_path, capsys, undrawn):
    conditions = [{"name": "secret"}, {"name": "hidden", "kind": "sham"}]
    play(tmp_path, 12, protocol={"conditions": conditions, "block_s": 10, "blind": True})
    for name in ("report", "response"):
        status, printed = command(capsys, name, tmp_path)
        assert (status, printed[:21]) == (0, "This session is blind")
        assert not re.search("secret|hidden|stimuli|sham", printed.replace(str(tmp_path), ""))
    before, inside = (tmp_path / "report.html").read_text().split("<details>")
    assert "This session is blind" in before
    assert not re.search("secret|pulses", before + inside.split("</details>")[1])


def test_a_crashed_live_session_shows_its_lateness_and_what_is_unsure(tmp_path, report, undrawn):
    play(tmp_path, 60)
    describe_as(tmp_path, kind="live", ended=None)
    header, *rows = (row.split("\t") for row in (tmp_path / "events.tsv").read_text().splitlines())
    for row in rows:
        row[header.index("planned_onset")] = f"{float(row[0]) - 0.00025:.6f}"
        row[header.index("delivery")] = "pending" if row is rows[-1] else "confirmed"
    (tmp_path / "events.tsv").write_text("\n".join(map("\t".join, [header, *rows, ["59.9"]])))
    signal = (tmp_path / "signal.xdf").read_bytes()
    (tmp_path / "signal.xdf").write_bytes(signal[:-100])
    text = report().text
    for part in ("no recorded end", "never confirmed: 1.", "Median 0.250 ms", "pulses were sent"):
        assert part in text


def test_a_reload_and_a_lost_source_are_shown(tmp_path, report, undrawn):
    time_s = np.arange(1000) / 100
    samples = np.cos(2 * np.pi * np.outer(time_s, [5, 7]))
    with recorded(tmp_path, gates={"min_snr_db": None}) as shell:
        feed(shell, time_s, samples)
        rhythm = shell.settings.rhythm.model_copy(update={"target_deg": 270})
        shell.reload(BOOT_S + 10, shell.settings.model_copy(update={"rhythm": rhythm}))
        shell.disconnect(BOOT_S + 10)
        feed(shell, time_s + 20, samples)
    found = report()
    assert [row[1] for row in found.rows if row[:1] == ["locked"]] == ["90°", "270°"]
    assert ["0:00:10", "reload rhythm.target_deg: 270"] in found.rows
    session = open_session(tmp_path)
    line, spectrum = page.traces.timeline(session, time_s), page.traces.spectrum(session, time_s)
    assert np.isnan(line.amplitude).mean() == pytest.approx(1 / 3, abs=0.04)
    assert np.nanmedian(line.amplitude) == pytest.approx(1, abs=0.05)
    assert spectrum.segments == (2, 2)
    assert spectrum.frequency_hz[spectrum.power[1].argmax()] == 5


@pytest.mark.parametrize(
    ("samples", "words"),
    [
        (None, "The source never connected"),
        (np.ones((1, 2)), "There was no trigger"),
        (np.zeros((800, 2)), "There was no trigger"),
        (np.full((800, 2), np.nan), "bad_signal"),
    ],
)
def test_a_session_with_nothing_in_it_still_has_a_page(tmp_path, report, undrawn, samples, words):
    with recorded(tmp_path) as shell:
        if samples is not None:
            feed(shell, np.arange(len(samples)) / 100, samples)
    assert words in report().text


def test_the_response_of_a_long_session_says_how_much_it_covers(
    tmp_path, report, undrawn, monkeypatch
):
    monkeypatch.setattr(page, "MOST_RESPONSE_SAMPLES", 1000)
    monkeypatch.setattr("phaseloop.offline.signals.BATCH_VALUES", 1000)
    monkeypatch.setattr("phaseloop.record.reader.PIECE_BYTES", 1000)
    play(tmp_path, 60)
    assert "This covers the first" in report().text


@pytest.mark.parametrize("module", ["jinja2", "matplotlib.figure"])
def test_without_the_plot_extra_the_install_command_is_given(tmp_path, capsys, monkeypatch, module):
    play(tmp_path, 1)
    monkeypatch.setitem(sys.modules, module, None)
    status, printed = command(capsys, "report", tmp_path)
    assert status == 1
    assert "pip install 'phaseloop[plot]'" in printed


def test_a_damaged_row_is_named(tmp_path, capsys):
    play(tmp_path, 1)
    with (tmp_path / "events.tsv").open("a") as file:
        file.write("soon\n")
    assert "events.tsv:2: this row" in command(capsys, "report", tmp_path)[1]


def test_every_reason_and_fault_is_explained():
    template = Path(page.__file__).with_name("page.html").read_text()
    assert {*Reason, *FAULTS} <= set(re.findall(r'(?m)^  "(\w+)": "', template))


def test_what_rounds_to_zero_has_no_sign():
    assert [page._number(n, "+.1f") for n in (-0.04, -0.4, 10)] == ["0.0", "−0.4", "+10.0"]
