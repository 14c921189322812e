"""What a BIDS recording says beyond what mne-bids can tell from a `Raw`."""

import gzip
import json
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from phaseloop.offline.export import mne_raw
from phaseloop.offline.export.session_data import Part, SessionData, own_rows
from phaseloop.record.channel_types import volts_in
from phaseloop.record.event_table import Row
from phaseloop.record.events import SIDECAR
from phaseloop.record.played import read_wave
from phaseloop.record.reader import Session
from phaseloop_drivers.errors import printable
from phaseloop_drivers.stream import StreamInfo

COLUMNS: dict[str, dict[str, Any]] = SIDECAR | {
    "onset": {"Description": "The event's sample over the nominal rate", "Units": "s"},
    "duration": {"Description": "Length of the pulse or the gap", "Units": "s"},
    "trial_type": {"Description": "A pulse, a gap, or the label of the experiment's mark"},
    "value": {"Description": "Number of the trial type in the BrainVision marker file"},
    "session_onset": {
        "Description": "When it happened by the computer's clock, as planned_onset counts",
        "Units": "s",
    },
}
# Their order gives their values, which are therefore the same in every recording.
LEVELS = {
    "stim": "A pulse that was written",
    "sham": "A pulse that was decided and timed, but not written",
    mne_raw.GAP: "Samples were lost. A straight line stands in for them",
    mne_raw.MISSING: "Some channels lack values. A straight line stands in for them",
}
TASKS = {
    "live": "Stimuli were timed by the phase of a rhythm in this signal.",
    "dry_run": "Stimuli were timed by the phase of a rhythm in this signal, but none was given.",
    "replay": "Stimuli were simulated on this signal after it was recorded, and none was given.",
}
# The other sections name people, ports and folders.
SHARED_SETTINGS = ("rhythm", "conditioning", "gates", "protocol", "safety")
STIMULUS_KEYS = {"kind", "pulse_ms", "sound", "level_db", "ramp_ms", "ramp_s", "tone_hz"}


def event_rows(session: Session, part: Part, marks: list[dict[str, Any]], raw: Any) -> list[Row]:
    """Pulses, marks and gaps in order of time, with those that lie outside the signal."""
    rate_hz = part.info.rate_hz
    rows = [row | {"session_onset": row["onset"]} for row in own_rows(session, part)]
    for mark in marks:
        sample = "n/a" if mark["sample"] is None else str(mark["sample"])
        row = {"trial_type": mne_raw.mark_name(mark["label"]), "duration": "0", "sample": sample}
        rows.append(row | {"session_onset": f"{mark['onset']:.6f}"})
    spans = raw.annotations
    for onset, duration, name in zip(spans.onset, spans.duration, spans.description, strict=True):
        if name in (mne_raw.GAP, mne_raw.MISSING):
            sample = str(round(onset * rate_hz))
            rows.append({"trial_type": str(name), "duration": f"{duration:.6f}", "sample": sample})
    kinds = [*LEVELS, *sorted({row["trial_type"] for row in rows} - LEVELS.keys())]
    values = {kind: str(value) for value, kind in enumerate(kinds, 1)}
    for row in rows:
        if row["sample"] != "n/a":
            onset = int(row["sample"]) / rate_hz
        elif (onset := float(row["session_onset"]) - part.first_s) > 0:
            onset += (part.length - 1) / rate_hz - (part.last_s - part.first_s)
        row |= {"onset": f"{onset:.6f}", "value": values[row["trial_type"]]}
    return sorted(rows, key=lambda row: float(row["onset"]))


def finish(
    header: Path, session: Session, info: StreamInfo, types: list[str], rows: list[Row]
) -> None:
    """Put our own events, units and settings into the files beside a recording's header."""

    def beside(suffix: str) -> Path:
        return header.with_name(header.name.replace("_eeg.vhdr", f"_{suffix}"))

    if rows:
        _write_table(beside("events.tsv"), [*COLUMNS], rows)
        used = dict.fromkeys(row["trial_type"] for row in rows)
        levels = {kind: LEVELS.get(kind, "A mark that the experiment set") for kind in used}
        columns = COLUMNS | {"trial_type": COLUMNS["trial_type"] | {"Levels": levels}}
        _write_json(beside("events.json"), columns)

    names, channels = _read_table(beside("channels.tsv"))
    for channel, kind, unit in zip(channels, types, info.units, strict=True):
        # mne-bids takes the band from 0 to half the rate, but the amplifier's is not known.
        channel |= {"low_cutoff": "n/a", "high_cutoff": "n/a"}
        if channel["type"] == "EEG" and kind != "eeg":
            channel |= {"type": "TRIG" if kind == "stim" else kind.upper(), "description": "n/a"}
        if kind == "misc":
            channel["units"] = "µV" if volts_in(unit) else printable(unit) or "n/a"
    _write_table(beside("channels.tsv"), names, channels)

    about, settings = json.loads(beside("eeg.json").read_bytes()), session.settings
    counted = {"EEG": "eeg", "EOG": "eog", "ECG": "ecg", "EMG": "emg", "Trigger": "stim"}
    about |= {f"{name}ChannelCount": types.count(kind) for name, kind in counted.items()}
    about |= {name: types.count("misc") for name in about if name.lower() == "miscchannelcount"}
    kind = session.description["kind"]
    about |= {
        "Manufacturer": "n/a",  # mne-bids names the maker of the file format
        "SoftwareVersions": f"phaseloop {session.description['software_version']}",
        "TaskDescription": TASKS[kind],
        "Phaseloop": {
            "kind": kind,
            "inverted": bool(settings.source.invert),
            "source_delay_ms": settings.source.delay_ms,
            "output_delay_ms": settings.output.delay_ms,
            "stimulus": _stimulus(session),
            **settings.model_dump(mode="json", include=set(SHARED_SETTINGS)),
        },
    }
    _write_json(beside("eeg.json"), about)


def _stimulus(session: Session) -> dict[str, Any]:
    keys = session.settings.output.model_dump(mode="json", include=STIMULUS_KEYS)
    if "sound" in keys:
        keys["sound"] = Path(keys["sound"]).name
    if keys.get("sound") != "tone":
        keys.pop("tone_hz", None)
    if keys["kind"] == "sine":
        del keys["pulse_ms"]
    return keys


def write_wave(header: Path, session: Session, data: SessionData) -> None:
    """A sine as it was played, at each sample of the recording, as BIDS's stimulus file."""
    wave = np.fromiter(chain.from_iterable(read_wave(session.folder)), np.float64)
    if not len(wave):
        return
    values = np.interp(data.times_s, wave[::2], wave[1::2], left=0, right=0)
    stem = header.name.removesuffix("_eeg.vhdr")
    with gzip.GzipFile(header.with_name(f"{stem}_stim.tsv.gz"), "wb", mtime=0) as file:
        np.savetxt(file, values, "%.5g")
    about = {
        "SamplingFrequency": data.rate_hz,
        "StartTime": 0,
        "Columns": ["sine"],
        "sine": {"Description": "The sine as it was played, as a share of the card's full scale"},
    }
    _write_json(header.with_name(f"{stem}_stim.json"), about)


def lists(participants: Path, name: str) -> bool:
    rows = _read_table(participants)[1] if participants.exists() else []
    return any(row.get("participant_id") == name for row in rows)


def drop_scans(scans: Path, files: set[str]) -> None:
    if files:
        names, rows = _read_table(scans)
        _write_table(scans, names, [row for row in rows if row["filename"] not in files])


def _read_table(path: Path) -> tuple[list[str], list[Row]]:
    names, *rows = (line.split("\t") for line in path.read_text("utf-8-sig").splitlines() if line)
    return names, [dict(zip(names, row, strict=False)) for row in rows]


def _write_table(path: Path, names: list[str], rows: list[Row]) -> None:
    with path.open("w", encoding="utf-8") as file:
        file.write("\t".join(names) + "\n")
        file.writelines("\t".join(row.get(name, "n/a") for name in names) + "\n" for row in rows)


def _write_json(path: Path, content: object) -> None:
    path.write_text(json.dumps(content, indent=2, ensure_ascii=False) + "\n", "utf-8")
