"""One stream of an XDF file, read by pyxdf and kept on disk."""

import io
import logging
import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from phaseloop_drivers.errors import RecordingError
from phaseloop_drivers.recording import Recording
from phaseloop_drivers.recordings.cells import shown
from phaseloop_drivers.recordings.period import IrregularError
from phaseloop_drivers.recordings.spool import Spool
from phaseloop_drivers.recordings.timing import SAME_RATE, fit_grid, gapless
from phaseloop_drivers.recordings.xdf_index import Index, Stream, read_index
from phaseloop_drivers.stream import Floats

_ANCHOR_EVERY = 1024  # samples
_JUMP_S = 1.0

# pyxdf logs tracebacks for damage that it then steps over.
logging.getLogger("pyxdf").addHandler(logging.NullHandler())


def open_xdf(path: Path, name: str | None, prefer: str | None) -> Recording:
    try:
        with path.open("rb") as file:
            index = read_index(file)
        stream = _choose(path, index, name, prefer)
        copy = _Copy(path, stream)
        copy.load(index.end)
    except (RecordingError, OSError):
        raise
    except Exception as error:  # pyxdf raises whatever a damaged file runs it into
        raise RecordingError(
            f"{path}: is damaged: {shown(str(error) or type(error).__name__)}. Copy it again."
        ) from error
    length, info = copy.samples.length, stream.info
    if not length:
        raise RecordingError(f"{path}: no sample of {shown(info.name)} is intact. Copy it again.")
    try:
        grid = fit_grid(copy.stamps, length) if length > 1 else gapless(info.rate_hz)
    except IrregularError as error:
        raise RecordingError(
            f"{path}: the times of {shown(info.name)} {error}. If its samples are evenly spaced "
            "and complete, export them as a table without times and give --rate-hz."
        ) from error
    if not math.isclose(grid.rate_hz, info.rate_hz, rel_tol=SAME_RATE):
        info = replace(info, rate_hz=grid.rate_hz)
    # Markers and events are on the recorder's clock, so times follow the measured rate.
    times = grid.clock(grid.rate_hz)

    def pieces() -> Iterator[tuple[Floats, Floats]]:
        for start, stop in copy.samples.spans():
            yield times(start, np.arange(start, stop, dtype=float)), copy.samples.read(start, stop)

    return Recording(info, length, pieces)


def _choose(path: Path, index: Index, name: str | None, prefer: str | None) -> Stream:
    signals = [s for s in index.streams if s.regular and s.number in index.filled]
    listing = "; ".join(_describe(s, index) for s in index.streams[:40]) or "no stream"
    if not signals:
        raise RecordingError(
            f"{path}: holds no regularly sampled signal. It has {listing}. "
            "Record again with the amplifier's stream selected."
        )
    if name is not None:
        found = _named(signals, name) or [s for s in signals if str(s.number) == name]
        if not found:
            raise RecordingError(
                f'{path}: has no regularly sampled signal named "{name}". It has {listing}. '
                "Give a signal's name or number with --stream."
            )
    else:
        # A wrong guess among labelled streams shows when the channel is looked up.
        eeg = [s for s in signals if s.type.casefold() == "eeg"]
        labelled = eeg if len(eeg) == 1 and eeg[0].labelled else []
        found = _named(signals, prefer) or labelled or signals
    if len(found) > 1:
        raise RecordingError(
            f"{path}: holds several signals: {listing}. "
            "Give the name or number of one with --stream."
        )
    return found[0]


def _named(streams: list[Stream], name: str | None) -> list[Stream]:
    exact = [s for s in streams if s.info.name == name]
    return exact or [s for s in streams if name and s.info.name.casefold() == name.casefold()]


def _describe(stream: Stream, index: Index) -> str:
    if stream.number not in index.filled:
        kind = "empty"
    elif stream.regular:
        kind = f"{len(stream.info.labels)} channels at {stream.info.rate_hz:g} Hz"
    else:
        kind = "markers or irregular"
    return f"{stream.number} {shown(stream.info.name)} ({kind})"


class _Copy:
    """Takes a stream's chunks from pyxdf as it reads, and leaves it a few stamps to correct.

    Those anchors, one now and then and one on each side of a jump, carry pyxdf's clock
    synchronisation, resets included, over to the stamps between them.
    """

    def __init__(self, path: Path, stream: Stream) -> None:
        dtype = np.float32 if stream.format in ("float32", "int16", "int8") else np.float64
        self.samples = Spool(path, len(stream.info.labels), dtype)
        self._stamps = Spool(path, 1)
        self._path, self._number = path, stream.number
        self._no_samples, self._no_stamps = np.zeros((0, len(stream.info.labels))), np.zeros(0)
        self._last = math.nan
        self._rows: list[int] = []
        self._anchors: list[float] = []
        self._corrections = np.zeros(0)
        self._failure: RecordingError | None = None

    def load(self, end: int) -> None:
        import pyxdf

        with io.BufferedReader(_Prefix(self._path, end)) as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            streams, _ = pyxdf.load_xdf(
                file, select_streams=[self._number], on_chunk=self._take, dejitter_timestamps=False
            )
        if self._failure is not None:
            raise self._failure
        corrected = streams[0]["time_stamps"]
        del self._rows[len(corrected) :]
        with np.errstate(all="ignore"):
            self._corrections = corrected - np.array(self._anchors[: len(corrected)])

    def stamps(self, start: int, stop: int) -> Floats:
        raw = self._stamps.read(start, stop)[:, 0]
        rows = np.arange(start, start + len(raw), dtype=float)
        with np.errstate(all="ignore"):
            corrections = np.interp(rows, self._rows, self._corrections) if self._rows else 0
            return np.column_stack([raw + corrections, rows])

    def _take(self, values: Floats, stamps: Floats, header: Any, _: int) -> tuple[Any, Any, Any]:
        start = self.samples.length
        try:
            self.samples.append(values)
            self._stamps.append(stamps)
        except RecordingError as error:
            self._failure = error  # pyxdf would take it for damage and carry on
        both = np.concatenate([[self._last], stamps])
        jumps = np.flatnonzero(np.abs(np.diff(both)) > _JUMP_S)
        regular = range(1 + -start % _ANCHOR_EVERY, len(both), _ANCHOR_EVERY)
        floor = self._rows[-1] - start + 1 if self._rows else 0
        picked = sorted(i for i in {*regular, *jumps, *(jumps + 1)} if i > floor)
        self._rows += [start + int(i) - 1 for i in picked]
        self._anchors += both[picked].tolist()
        self._last = both[-1]
        return self._no_samples, both[picked] if picked else self._no_stamps, header


class _Prefix(io.FileIO):
    """A file up to `end`: pyxdf would fill a sample that is cut short with stale bytes."""

    def __init__(self, path: Path, end: int) -> None:
        super().__init__(path)
        self._end = end

    def readinto(self, buffer: Any) -> int | None:
        return super().readinto(memoryview(buffer)[: max(self._end - self.tell(), 0)])
