"""The facts in an EDF or BDF header that MNE does not act on: units, rates and pauses.

Field widths are those of the EDF and EDF+ specifications (edfplus.info).
"""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Signal:
    label: str
    unit: str
    rate_hz: float


def read_signals(path: Path) -> tuple[list[Signal], bool]:
    """The signals, and whether the recording pauses. Raises ValueError for a damaged header."""
    with path.open("rb") as file:
        fixed = file.read(256)
        record_s, count = (
            float(fixed[244:252].strip(b"\0")) or 1.0,
            int(fixed[252:256].strip(b"\0")),
        )
        fields = file.read(256 * max(count, 0))

        def field(offset: int, width: int) -> list[str]:
            starts = range(offset * count, (offset + width) * count, width)
            return [fields[start : start + width].strip().decode("latin-1") for start in starts]

        labels, sizes = field(0, 16), [int(size.strip("\0")) for size in field(216, 8)]
        notes = [i for i, label in enumerate(labels) if label[1:] == "DF Annotations"]
        paused = False
        if notes and fixed[193:197] == b"DF+D":
            # Each record's annotations open with its onset.
            value_bytes = 3 if fixed[0] == 0xFF else 2
            record_bytes = sum(sizes) * value_bytes
            last = (path.stat().st_size - 256 * (count + 1)) // record_bytes - 1
            onsets = []
            for record in (0, last):
                file.seek(
                    256 * (count + 1) + record * record_bytes + sum(sizes[: notes[0]]) * value_bytes
                )
                onsets.append(float(file.read(32).split(b"\x14")[0]))
            paused = abs(onsets[1] - onsets[0] - last * record_s) > record_s / max(sizes)
    signals = zip(labels, field(96, 8), sizes, strict=True)
    return [
        Signal(label, unit, size / record_s)
        for i, (label, unit, size) in enumerate(signals)
        if i not in notes
    ], paused
