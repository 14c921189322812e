"""Adds a session to a BIDS data set, through mne-bids.

All is written to a draft first, so a failure leaves the data set as it was.
"""

import re
import shutil
import tempfile
import unicodedata
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from phaseloop.errors import PhaseloopError
from phaseloop.offline.export import bids_tables, mne_raw
from phaseloop.offline.export.session_data import Part, SessionData, find_parts
from phaseloop.record.reader import Session

DESCRIPTION, PARTICIPANTS = "dataset_description.json", "participants.tsv"
# What a folder may hold before it has a description, and still be meant as a data set.
_OF_BIDS = re.compile(
    r"\..*|(README|CHANGES|LICENSE|participants|sub-).*|code|derivatives|sourcedata"
)
INSTALL_HINT = "export needs the bids extra. Install it with: pip install 'phaseloop[bids]'"


@dataclass(frozen=True)
class Labels:
    subject: str
    session: str
    task: str

    @classmethod
    def of(cls, session: Session, subject: str | None, name: str | None, task: str) -> "Labels":
        """BIDS allows only letters and digits, so the defaults keep only those."""
        own = unicodedata.normalize("NFKD", session.settings.subject).removeprefix("sub-")
        started = session.description["started"].partition("+")[0]
        labels = cls(
            _alphanumeric(own) if subject is None else subject.removeprefix("sub-"),
            _alphanumeric(started) if name is None else name.removeprefix("ses-"),
            task.removeprefix("task-"),
        )
        for flag, label in vars(labels).items():
            if not label or label != _alphanumeric(label):
                raise PhaseloopError(
                    f'"{label}" cannot name a {flag} in BIDS. Give --{flag} a name of only the '
                    "letters A to Z and digits."
                )
        return labels

    @property
    def folder(self) -> Path:
        return Path(f"sub-{self.subject}", f"ses-{self.session}")

    @property
    def stem(self) -> str:
        return f"sub-{self.subject}_ses-{self.session}"


def export_bids(
    session: Session, root: Path, labels: Labels, unit: str | None, overwrite: bool
) -> list[Path]:
    """Returns the header file of each recording: one for each part of the session."""
    try:
        import mne_bids
        import pybv  # noqa: F401  (mne-bids would miss it only after the long read)
    except ImportError:
        raise PhaseloopError(INSTALL_HINT) from None
    earlier = _earlier_files(root, labels, overwrite)
    parts, existed = find_parts(session, unit), root.exists()
    root.mkdir(parents=True, exist_ok=True)
    try:
        with tempfile.TemporaryDirectory(prefix=".phaseloop-", dir=root) as name:
            draft, scans = Path(name), labels.folder / f"{labels.stem}_scans.tsv"
            (draft / labels.folder).mkdir(parents=True)
            for shared in (PARTICIPANTS, scans):
                if (root / shared).exists():
                    shutil.copyfile(root / shared, draft / shared)
            mne_bids.make_dataset_description(path=draft, name=root.resolve().name, verbose="error")
            place = mne_bids.BIDSPath(**vars(labels), datatype="eeg", root=draft)
            written = [
                _write(
                    session, part, place.copy().update(run=part.index + 1 if parts[1:] else None)
                )
                for part in parts
            ]
            stale = [path for path in earlier if not (draft / path.relative_to(root)).exists()]
            bids_tables.drop_scans(draft / scans, {f"eeg/{path.name}" for path in stale})
            _move_in(draft, root, labels)
            for path in stale:
                path.unlink()
    finally:
        if not existed and not any(root.iterdir()):
            root.rmdir()
    return [root / path.relative_to(draft.absolute()) for path in written]


def _earlier_files(root: Path, labels: Labels, overwrite: bool) -> list[Path]:
    foreign = root.is_dir() and not all(_OF_BIDS.fullmatch(p.name) for p in root.iterdir())
    if root.is_file() or (foreign and not (root / DESCRIPTION).exists()):
        raise PhaseloopError(
            f"{root} is neither a BIDS data set nor an empty folder. Give --bids one of those, or "
            "a new name."
        )
    ours = re.compile(
        rf"{labels.stem}_task-{labels.task}(_run-\d+)?_(eeg|events|channels|stim)\.[\w.]+",
        re.IGNORECASE,
    )
    found = sorted(p for p in (root / labels.folder).glob("eeg/*") if ours.fullmatch(p.name))
    if found and not overwrite:
        raise PhaseloopError(
            f"{found[0].parent} already holds a recording of the task {labels.task}. Add "
            "--overwrite to replace it, or give another --session or --task."
        )
    return found


def _write(session: Session, part: Part, place: Any) -> Path:
    import mne_bids

    data = SessionData(session, part)
    raw = data.to_mne()
    if len(mains_hz := session.settings.conditioning.mains_hz) == 1:
        raw.info["line_freq"] = mains_hz[0]
    rows = bids_tables.event_rows(session, part, data.marks, raw)
    codes = {row["trial_type"]: int(row["value"]) for row in rows}
    mne_raw.annotate(
        raw,
        [
            mne_raw.Annotation(int(row["sample"]), float(row["duration"]), row["trial_type"])
            for row in rows
            if row["sample"] != "n/a"
        ],
    )
    types = raw.get_channel_types()
    if "eeg" not in types:
        # mne-bids writes no recording without EEG. The tables get the true type back below.
        raw.info["chs"][0]["kind"] = mne_raw.require_mne().io.constants.FIFF.FIFFV_EEG_CH
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Encountered unsupported non-voltage units")
        try:
            path = mne_bids.write_raw_bids(
                raw,
                place,
                event_id=codes or None,
                format="BrainVision",
                allow_preload=True,
                overwrite=True,
                verbose="error",
            )
        except (ValueError, KeyError) as error:
            raise PhaseloopError(
                f"mne-bids cannot add this session ({error}). Check the data set with the BIDS "
                "validator, or export to a new folder."
            ) from None
    header = Path(path.fpath).absolute()
    bids_tables.finish(header, session, part.info, types, rows)
    bids_tables.write_wave(header, session, data)
    return header


def _move_in(draft: Path, root: Path, labels: Labels) -> None:
    """What describes the whole data set may have been written by its owner, and is kept."""
    listed = bids_tables.lists(root / PARTICIPANTS, f"sub-{labels.subject}")
    for path in sorted(path for path in draft.rglob("*") if path.is_file()):
        target = root / path.relative_to(draft)
        if path.parent == draft:
            kept = any(root.glob("README*")) if path.name == "README" else target.exists()
            if kept and (path.name != PARTICIPANTS or listed):
                continue
        target.parent.mkdir(parents=True, exist_ok=True)
        path.replace(target)


def _alphanumeric(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9]", "", text)
