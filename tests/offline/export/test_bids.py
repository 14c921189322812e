import csv
import dataclasses
import errno
import json
import subprocess
import sys
from pathlib import Path

import mne_bids
import numpy as np
import pytest

from phaseloop.offline.export import bids_tables
from phaseloop.record.events import SIDECAR
from phaseloop_drivers.stream import StreamInfo
from tests.offline.export.sessions import PULSES, awkward
from tests.offline.sessions import command, describe_as
from tests.record.sessions import INFO, ramp, written

WRIST = StreamInfo("wrist", 100.0, ("x", "y"), ("g", "g"))
FORMAT_1 = Path(__file__).parents[2] / "record/format_1"


@pytest.fixture
def export(tmp_path, capsys):
    def run(folder, *flags):
        return command(capsys, "export", folder, "--bids", tmp_path / "bids", *flags)

    return run


def table(root, pattern):
    (path,) = root.rglob(pattern)
    with path.open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file, delimiter="\t", quoting=csv.QUOTE_NONE))


def contents(root):
    return {path: path.is_file() and path.read_bytes() for path in root.rglob("*")}


def read_back(root):
    (path,) = mne_bids.find_matching_paths(root, extensions=".vhdr")
    return mne_bids.read_raw_bids(path, verbose="error")


def two_parts(folder):
    chunks = [ramp(0, 100), dataclasses.replace(INFO, rate_hz=200.0), ramp(0, 400, 200, 5)]
    return written(folder, chunks, [0.5, 6.0]).folder


def with_a_sine(folder):
    output = {"kind": "sine", "device": "hw:1,0", "level_db": -20}
    session = written(folder, [ramp(0, 200)], [0.5], safety={"max_level_db": -20})
    describe_as(folder, settings=session.description["settings"] | {"output": output})
    (folder / "wave.tsv").write_text("time\tvalue\n0.4\t0\n0.5\t0.1\n0.6\t0\n")
    return folder


def test_the_validator_passes_every_kind_of_session_in_one_data_set(tmp_path, export):
    folders = [
        awkward(tmp_path / "mixed").folder,
        awkward(tmp_path / "tremor", WRIST, close=False).folder,
        written(tmp_path / "quiet", [ramp(0, 100)]).folder,
        two_parts(tmp_path / "parts"),
        FORMAT_1,
        with_a_sine(tmp_path / "sine"),
    ]
    for k, folder in enumerate(folders):
        assert export(folder, "--subject", k // 2, "--session", k)[0] == 0
    validator = Path(sys.executable).with_name("bids-validator-deno")
    done = subprocess.run([validator, tmp_path / "bids", "--json"], capture_output=True, text=True)
    verdict = json.loads(done.stdout)
    assert len(verdict["summary"]["sessions"]) == len(folders)
    issues = {(issue["severity"], issue["code"]) for issue in verdict["issues"]["issues"]}
    assert not {code for severity, code in issues if severity == "error"}
    assert not {code for _, code in issues if code.startswith("TSV")}
    assert done.returncode == 0


def test_events_keep_their_columns_and_sit_on_their_samples(tmp_path, export):
    session, root = awkward(tmp_path / "s"), tmp_path / "bids"
    assert export(session.folder)[1].startswith("Wrote ")
    rows, raw = table(root, "*_events.tsv"), read_back(root)
    pulses = [row for row in rows if row["trial_type"] in ("stim", "sham")]
    for ours, theirs in zip(session.events(), pulses, strict=True):
        assert ours.items() <= (theirs | {"onset": theirs["session_onset"]}).items()
    assert [(row["trial_type"], row["onset"]) for row in (*rows[:2], rows[-1])] == [
        ("fitted", "-2.000000"),
        ("stim", "-0.250000"),
        ("done", "30.023959"),
    ]
    at = [each["onset"] for each in raw.annotations if each["description"] in ("stim", "sham")]
    found = raw.get_data("O2", units="uV")[0, raw.time_as_index(at[-4:], use_rounding=True)]
    assert found == pytest.approx(PULSES)
    assert {"BAD_gap", "go\\tleft"} <= set(raw.annotations.description)
    described = json.loads(next(root.rglob("*_events.json")).read_text())
    assert list(described) == list(rows[0])
    assert described["delivery"] == SIDECAR["delivery"]
    units = [(row["type"], row["units"]) for row in table(root, "*_channels.tsv")]
    assert units[:4] == [("EEG", "µV"), ("EOG", "µV"), ("MISC", "µV"), ("MISC", "g")]


def test_a_sine_is_exported_as_it_was_played(tmp_path, export):
    folder = with_a_sine(tmp_path / "s")
    assert export(folder)[0] == 0
    (path,), raw = tmp_path.rglob("*_stim.tsv.gz"), read_back(tmp_path / "bids")
    assert np.loadtxt(path) == pytest.approx(
        np.interp(raw.times, [0.4, 0.5, 0.6], [0, 0.1, 0]), abs=1e-3
    )
    about = json.loads(next(tmp_path.rglob("*_eeg.json")).read_text())["Phaseloop"]
    assert about["stimulus"] == {"kind": "sine", "level_db": -20, "ramp_s": 2}
    (folder / "wave.tsv").unlink()
    export(folder, "--overwrite")
    assert not list(tmp_path.rglob("*_stim.*"))


def test_a_tremor_is_not_passed_off_as_eeg(tmp_path, export):
    export(awkward(tmp_path / "s", WRIST).folder)
    raw = read_back(tmp_path / "bids")
    assert raw.get_channel_types() == ["misc", "misc"]
    assert raw.get_data()[:, 1000] == pytest.approx([1000, 1000])
    assert json.loads(next(tmp_path.rglob("*_eeg.json")).read_text())["EEGChannelCount"] == 0


def test_nothing_is_overwritten_unasked_and_the_owners_files_never_are(tmp_path, export):
    root, folder = tmp_path / "bids", two_parts(tmp_path / "parts")
    export(folder, "--session", "a")
    (root / "participants.tsv").write_text("participant_id\tage\nsub-S01\t61\n")
    (root / "dataset_description.json").write_text('{"Name": "Ours", "BIDSVersion": "1.9.0"}')
    (root / "README").rename(root / "README.md")
    before = contents(root)
    status, said = export(folder, "--session", "a")
    assert (status, contents(root)) == (1, before)
    assert "--overwrite" in said

    assert export(awkward(tmp_path / "other").folder, "--session", "a", "--overwrite")[0] == 0
    after = contents(root)
    assert {path: after[path] for path in root.iterdir()}.items() <= before.items()
    assert not list(root.rglob("*run-*"))
    assert len(table(root, "*_scans.tsv")) == 1

    export(folder, "--subject", "S02")
    assert [row["age"] for row in table(root, "participants.tsv")] == ["61", "n/a"]


def test_a_failure_leaves_the_data_set_as_it_was(tmp_path, export, monkeypatch):
    def fail(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    folder = awkward(tmp_path / "s").folder
    export(folder)
    before = contents(tmp_path / "bids")
    monkeypatch.setattr(bids_tables, "finish", fail)
    assert export(folder, "--overwrite")[0] == export(folder, "--subject", "S02")[0] == 1
    assert contents(tmp_path / "bids") == before


def test_bad_requests_name_their_remedy(tmp_path, export, monkeypatch):
    folder = awkward(tmp_path / "s").folder
    assert "Give --subject a name of only" in export(folder, "--subject", "../up")[1]
    assert not (tmp_path / "bids").exists()
    (tmp_path / "bids").mkdir()
    (tmp_path / "bids/thesis.tex").touch()
    assert "neither a BIDS data set" in export(folder)[1]
    monkeypatch.setitem(sys.modules, "mne_bids", None)
    assert "phaseloop[bids]" in export(folder)[1]


def test_doubts_are_told_and_the_subjects_own_name_stays_out(tmp_path, export):
    info = dataclasses.replace(INFO, units=("",))
    session = awkward(tmp_path / "s", info, close=False)
    settings = session.description["settings"]
    protocol = settings["protocol"] | {"blind": True}
    describe_as(session.folder, settings=settings | {"subject": "Zoë", "protocol": protocol})
    said = export(session.folder, "--subject", "01")[1]
    assert all(words in said for words in ("--unit", "crash", "blind"))
    assert not any(data and b"Zo\xc3" in data for data in contents(tmp_path / "bids").values())
    said = export(session.folder, "--unit", "uV")[1]
    assert "sub-Zoe" in said
    assert "--unit" not in said
