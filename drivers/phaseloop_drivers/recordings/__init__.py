"""Open a recording, whatever its format."""

import math
from pathlib import Path

from phaseloop_drivers.errors import RecordingError
from phaseloop_drivers.recording import Recording
from phaseloop_drivers.recordings.mne_formats import open_with_mne
from phaseloop_drivers.recordings.table import open_table
from phaseloop_drivers.recordings.timing import RATES_HZ
from phaseloop_drivers.recordings.xdf import open_xdf

__all__ = ["open_recording"]

_UNREADABLE = {
    b"PK\x03\x04": "is a workbook or a zip archive. Save the sheet as CSV, or unpack it",
    b"\xd0\xcf\x11\xe0": "is an Excel workbook. Save the sheet as CSV",
    b"\x1f\x8b": "is compressed. Unpack it with gunzip",
    b"MATLAB ": "is a MATLAB or EEGLAB file. Export it as EDF, BrainVision or CSV",
}


def open_recording(
    path: Path,
    *,
    rate_hz: float | None = None,
    stream: str | None = None,
    prefer: str | None = None,
) -> Recording:
    """Check a file and find its channels and timing. Every failure is a RecordingError.

    `rate_hz` and `stream` are the user's --rate-hz and --stream: a file that contradicts them is
    refused. `prefer` picks the XDF stream of that name if there is one, and is otherwise ignored.
    """
    if rate_hz is not None and not RATES_HZ[0] <= rate_hz <= RATES_HZ[1]:
        raise RecordingError(
            f"{path}: --rate-hz is {rate_hz:g}. Give the samples per second, from "
            f"{RATES_HZ[0]:g} to {RATES_HZ[1]:,.0f}."
        )
    try:
        recording = _open(path, rate_hz, stream, prefer)
    except OSError as error:
        raise RecordingError(
            f"{path}: cannot be read: {error.strerror or error}. Check the path and permissions."
        ) from error
    if rate_hz is not None and not math.isclose(rate_hz, recording.info.rate_hz, rel_tol=1e-4):
        raise RecordingError(
            f"{path}: is sampled at {recording.info.rate_hz:g} Hz, but --rate-hz says "
            f"{rate_hz:g}. Leave --rate-hz out, or correct the file."
        )
    return recording


def _open(path: Path, rate_hz: float | None, stream: str | None, prefer: str | None) -> Recording:
    path.stat()
    if not path.is_file():
        raise RecordingError(f"{path}: is a folder, pipe or device. Give the recording's file.")
    with path.open("rb") as file:
        start = file.read(8)
    if not start:
        raise RecordingError(f"{path}: is empty. Check that it was saved or copied in full.")
    if start.startswith(b"XDF:"):
        return open_xdf(path, stream, prefer)
    if stream is not None:
        raise RecordingError(f"{path}: only XDF files hold several streams. Leave --stream out.")
    if path.name.lower().endswith((".edf", ".bdf", ".vhdr", ".vmrk", ".eeg", ".fif", ".fif.gz")):
        return open_with_mne(path, rate_hz)
    for magic, problem in _UNREADABLE.items():
        if start.startswith(magic):
            raise RecordingError(f"{path}: {problem}.")
    return open_table(path, rate_hz)
