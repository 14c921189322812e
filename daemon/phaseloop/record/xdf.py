"""The part of XDF 1.0 that a session uses: every sample stamped, one clock.

pyxdf cannot write, and reads only whole files. A session is written as it goes and replayed in
bounded memory.
"""

import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Literal
from xml.etree import ElementTree

import numpy as np

from phaseloop.dsp.arrays import Floats

Format = Literal["double64", "float32", "string"]
FILE_HEADER, STREAM_HEADER, SAMPLES, CLOCK_OFFSET = 1, 2, 3, 4
_TYPES = {"double64": "<f8", "float32": "<f4"}
_MAGIC = b"XDF:"
_PREFIX = struct.Struct("<BIH")  # the width of the length, the length, the tag
_COUNT = struct.Struct("<IBI")  # the stream, the width of the count, the count
_TEXT = struct.Struct("<BdBI")  # the width of the stamp, the stamp, the width of the length, length


def _chunk(tag: int, *parts: bytes) -> bytes:
    return b"".join((_PREFIX.pack(4, 2 + sum(map(len, parts)), tag), *parts))


def file_header() -> bytes:
    return _MAGIC + _chunk(FILE_HEADER, b'<?xml version="1.0"?><info><version>1.0</version></info>')


def stream_header(
    stream: int,
    name: str,
    kind: str,
    rate_hz: float,
    value_format: Format,
    channels: Sequence[tuple[str, str]],
) -> bytes:
    """`channels` holds labels and units."""
    root = ElementTree.Element("info")
    _add(root, name=name, type=kind, channel_count=len(channels), nominal_srate=rate_hz)
    _add(root, channel_format=value_format)
    description = ElementTree.SubElement(root, "desc")
    listed = ElementTree.SubElement(description, "channels")
    for label, unit in channels:
        _add(ElementTree.SubElement(listed, "channel"), label=label, unit=unit)
    # Tells readers to leave the stamps as they are.
    _add(ElementTree.SubElement(description, "synchronization"), can_drop_samples="true")
    number = struct.pack("<I", stream)
    no_offset = _chunk(CLOCK_OFFSET, number, struct.pack("<dd", 0, 0))
    return _chunk(STREAM_HEADER, number, ElementTree.tostring(root)) + no_offset


def _add(parent: ElementTree.Element, **children: object) -> None:
    for tag, value in children.items():
        text = "".join(c if c.isprintable() else "?" for c in str(value))
        ElementTree.SubElement(parent, tag).text = text


def _layout(value_format: Format, channels: int) -> np.dtype[np.void]:
    return np.dtype(
        [("width", "u1"), ("time", "<f8"), ("values", _TYPES[value_format], (channels,))]
    )


def numbers(stream: int, times: Floats, values: Floats, value_format: Format = "double64") -> bytes:
    rows = np.empty(len(times), _layout(value_format, values.shape[1]))
    rows["width"], rows["time"], rows["values"] = 8, times, values
    return _chunk(SAMPLES, _COUNT.pack(stream, 4, len(rows)), rows.tobytes())


def text(stream: int, time: float, value: str) -> bytes:
    data = value.encode()
    return _chunk(SAMPLES, _COUNT.pack(stream, 4, 1), _TEXT.pack(8, time, 4, len(data)), data)


def read_samples(path: Path, streams: Sequence[int]) -> Iterator[tuple[int, bytes]]:
    """The stream and content of each chunk of samples, up to where the file is cut off."""
    with path.open("rb") as file:
        file.seek(len(_MAGIC))
        while len(prefix := file.read(_PREFIX.size + 4)) == _PREFIX.size + 4:
            width, length, tag = _PREFIX.unpack_from(prefix)
            stream, rest = int.from_bytes(prefix[_PREFIX.size :], "little"), length - 6
            if width != 4 or not 0 <= rest <= 1 << 30:
                return
            if tag != SAMPLES or stream not in streams:
                file.seek(rest, 1)
            elif len(content := file.read(rest)) == rest:
                yield stream, content[_COUNT.size - 4 :]


def parse_numbers(
    content: bytes, channels: int, value_format: Format = "double64"
) -> tuple[Floats, Floats]:
    rows = np.frombuffer(content, _layout(value_format, channels))
    return rows["time"].astype(np.float64), rows["values"].astype(np.float64)


def parse_text(content: bytes) -> tuple[float, str]:
    return _TEXT.unpack_from(content)[1], content[_TEXT.size :].decode()
