"""EDF, BDF, BrainVision and FIF, read a piece at a time by MNE."""

import math
import statistics
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from phaseloop_drivers.errors import RecordingError
from phaseloop_drivers.recording import Recording
from phaseloop_drivers.recordings.edf_header import read_signals
from phaseloop_drivers.recordings.spool import spans
from phaseloop_drivers.recordings.timing import RATES_HZ
from phaseloop_drivers.stream import Floats, StreamInfo

_MICROVOLTS = "µV"
_FIFF_VOLTS = 107
# MNE turns these into volts and leaves any other EDF unit as it is. One is µV in Shift JIS.
_EDF_VOLTAGES = ("V", "mV", "uV", "µV", "\x83\xcaV")
_BREAKS = ("new segment", "boundary", "edge boundary", "bad boundary", "bad_acq_skip")


def open_with_mne(path: Path, rate_hz: float | None) -> Recording:
    try:
        import mne
    except ImportError as error:
        raise RecordingError(
            f"{path}: reading this format needs MNE. Install it with: pip install 'phaseloop[mne]'"
        ) from error
    with _reading(path):
        raw, units = _open(mne, path, rate_hz)
        rate, length = float(raw.info["sfreq"]), int(raw.n_times)
        if length <= 0 or not RATES_HZ[0] <= rate <= RATES_HZ[1]:
            raise ValueError(f"it has {length} samples at {rate:g} Hz")
        raw.get_data(start=length - 1, verbose="error")  # a cut file fails now, not hours in
        breaks = _breaks(raw)
    scale = np.array([1e6 if unit == _MICROVOLTS else 1 for unit in units])

    def pieces() -> Iterator[tuple[Floats, Floats]]:
        for start, stop in spans(length, len(units)):
            with _reading(path):
                values = raw.get_data(start=start, stop=stop, verbose="error")
                samples = np.ascontiguousarray(values.T * scale, np.float64)
            for first, end in breaks:
                samples[max(first - start, 0) : max(end - start, 0)] = np.nan
            yield np.arange(start, stop) / rate, samples

    return Recording(StreamInfo(path.name, rate, tuple(raw.ch_names), tuple(units)), length, pieces)


def _open(mne: Any, path: Path, rate_hz: float | None) -> tuple[Any, list[str]]:
    suffix = path.suffix.lower()
    if suffix in (".edf", ".bdf"):
        return _open_edf(mne, path, rate_hz)
    if suffix in (".fif", ".gz"):
        raw = mne.io.read_raw_fif(path, verbose="error")
    else:
        header = path if suffix == ".vhdr" else path.with_suffix(".vhdr")
        raw = mne.io.read_raw_brainvision(header, verbose="error")
    volts = [channel["unit"] == _FIFF_VOLTS for channel in raw.info["chs"]]
    kinds = zip(volts, raw.get_channel_types(), strict=True)
    return raw, [_MICROVOLTS if volt and kind != "stim" else "" for volt, kind in kinds]


def _open_edf(mne: Any, path: Path, rate_hz: float | None) -> tuple[Any, list[str]]:
    signals, paused = read_signals(path)
    if paused:
        raise RecordingError(
            f"{path}: has pauses (EDF+D), which MNE would close up. "
            "Split it into continuous files, for instance with EDFbrowser."
        )
    # MNE would resample the other signals, which lets later values into earlier ones.
    rates = sorted((signal.rate_hz for signal in signals), reverse=True)
    asked = [rate for rate in rates if math.isclose(rate, rate_hz or 0, rel_tol=1e-4)]
    voltages = sorted((s.rate_hz for s in signals if s.unit in _EDF_VOLTAGES), reverse=True)
    rate = statistics.mode(asked or voltages or rates)
    read = mne.io.read_raw_bdf if path.suffix.lower() == ".bdf" else mne.io.read_raw_edf
    others = [signal.label for signal in signals if signal.rate_hz != rate]
    raw = read(path, exclude=others, stim_channel=None, encoding="latin-1", verbose="error")
    units = [signal.unit for signal in signals if signal.label not in others]
    if len(units) != len(raw.ch_names):
        raise ValueError("its signals do not match its header")
    return raw, [_MICROVOLTS if unit in _EDF_VOLTAGES else unit for unit in units]


def _breaks(raw: Any) -> list[tuple[int, int]]:
    """Spans to blank: where acquisition skipped, and the first sample after each splice."""
    rate, found = raw.info["sfreq"], []
    for note in raw.annotations:
        first = round((note["onset"] - raw.first_time) * rate)
        kind = note["description"].casefold()
        if kind.startswith(_BREAKS) and first > 0:
            lost = round(note["duration"] * rate) if kind == "bad_acq_skip" else 1
            found.append((first, first + lost))
    return found


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except RecordingError:
        raise
    except Exception as error:  # MNE raises whatever a damaged file runs it into
        cause = " ".join(str(error).split())[:200].rstrip(".") or type(error).__name__
        raise RecordingError(
            f"{path}: cannot be read: {cause}. Check that it is whole, and that the files of a "
            "BrainVision set (.vhdr, .vmrk, .eeg) lie together under their first names."
        ) from error
