"""The public recordings, which docs/accuracy.md lists. They are not part of the project."""

import csv
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from phaseloop.dsp.arrays import Floats
from phaseloop.offline.signals import load_channels
from phaseloop_drivers.recording import Recording
from phaseloop_drivers.recordings import open_recording

DATA = Path(os.environ.get("PHASELOOP_DATA", Path(__file__).resolve().parents[2] / "shared/data"))


class Listed(NamedTuple):
    group: str
    recording: Recording
    channel: str
    peak_hz: float

    def signal(self) -> Floats:
        return load_channels(self.recording, [{self.channel: 1.0}])[:, 0]


def listed(data: Path = DATA) -> Iterator[Listed]:
    path = data / "recordings/index.tsv"
    if not path.is_file():
        sys.exit(f"{data} holds no recordings/index.tsv. Set PHASELOOP_DATA: see docs/accuracy.md.")
    with path.open() as index:
        rows = list(csv.DictReader(index, delimiter="\t"))
    for row in rows:
        recording = open_recording(path.with_name(row["file"]))
        yield Listed(row["group"], recording, row["channel"], float(row["peak_hz"]))
