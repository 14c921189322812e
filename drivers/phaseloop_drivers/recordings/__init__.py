"""Open a recording, whatever its format."""

from pathlib import Path

import numpy as np

from phaseloop_drivers.encoding import as_text
from phaseloop_drivers.errors import RecordingError
from phaseloop_drivers.recording import Recording
from phaseloop_drivers.stream import StreamInfo

__all__ = ["open_recording"]


def open_recording(
    path: Path,
    *,
    rate_hz: float | None = None,
    stream: str | None = None,
    prefer: str | None = None,
) -> Recording:
    """Read a CSV table with a header, `time` in seconds and one column for each channel."""
    try:
        with as_text(path.open("rb")) as text:
            labels = tuple(label.strip() for label in text.readline().split(","))[1:]
            table = np.loadtxt(text, delimiter=",", ndmin=2)
    except (OSError, ValueError) as error:
        raise RecordingError(f"{path}: {error}") from error
    rate = rate_hz or round((len(table) - 1) / float(table[-1, 0] - table[0, 0]), 2)
    times = np.round((table[:, 0] - table[0, 0]) * rate) / rate
    info = StreamInfo(path.name, rate, labels, ("",) * len(labels))
    return Recording(info, len(table), lambda: iter([(times, table[:, 1:].copy())]))
