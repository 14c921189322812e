"""The part of XDF 1.0 that a session uses: every sample stamped, one clock.

pyxdf cannot write, and reads only whole files. A session is written as it goes and replayed in
bounded memory.
"""

import math
import os
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO, Literal
from xml.etree import ElementTree

import numpy as np

from phaseloop.dsp.arrays import Floats

Format = Literal["double64", "float32", "string"]
FILE_HEADER, STREAM_HEADER, SAMPLES, CLOCK_OFFSET, BOUNDARY = 1, 2, 3, 4, 5
_TYPES = {"double64": "<f8", "float32": "<f4"}
_MAGIC = b"XDF:"
_PREFIX = struct.Struct("<BIH")  # the width of the length, the length, the tag
_COUNT = struct.Struct("<IBI")  # the stream, the width of the count, the count
_TEXT = struct.Struct("<BdBI")  # the width of the stamp, the stamp, the width of the length, length


def _chunk(tag: int, *parts: bytes) -> bytes:
    return b"".join((_PREFIX.pack(4, 2 + sum(map(len, parts)), tag), *parts))


class Appender:
    """Adds chunks to a new file so that no kill and no full disk can leave part of one in view.

    The file ends in a boundary chunk whose length claims all that follows, so readers stop there.
    New chunks go in behind it, and then a write of one byte gives it its true length.
    """

    _OPEN = _PREFIX.pack(4, 0x1000_0012, BOUNDARY) + bytes.fromhex(
        "43a546dccbf5410fb30ed5467383cbe4"
    )
    _TOP_BYTE = 4  # of the length

    def __init__(self, descriptor: int, first: bytes) -> None:
        self._descriptor = descriptor
        version = b'<?xml version="1.0"?><info><version>1.0</version></info>'
        try:
            self._end = self._write(_MAGIC + _chunk(FILE_HEADER, version) + first + self._OPEN, 0)
        except OSError:
            os.close(descriptor)
            raise

    def append(self, chunks: bytes) -> None:
        if chunks:
            end = self._write(chunks + self._OPEN, self._end)
            self._reveal()
            self._end = end

    def close(self) -> None:
        try:
            os.ftruncate(self._descriptor, self._end)
            self._reveal()
            os.fsync(self._descriptor)
        finally:
            os.close(self._descriptor)

    def _reveal(self) -> None:
        self._write(b"\0", self._end - len(self._OPEN) + self._TOP_BYTE)

    def _write(self, data: bytes, position: int) -> int:
        rest = memoryview(data)
        while rest:
            written = os.pwrite(self._descriptor, rest, position)
            rest, position = rest[written:], position + written
        return position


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


def read_samples(
    path: Path, streams: Sequence[int], span: tuple[int, float] = (len(_MAGIC), math.inf)
) -> Iterator[tuple[int, bytes]]:
    """The stream and content of each chunk of samples that starts within a span of bytes."""
    with path.open("rb") as file:
        for _, stream, size in _sample_chunks(file, *span):
            if stream in streams:
                yield stream, file.read(size)[_COUNT.size - 4 :]


def spans(path: Path) -> dict[int, tuple[int, int]]:
    """Where the first and the last chunk of each stream's samples start."""
    found: dict[int, tuple[int, int]] = {}
    with path.open("rb") as file:
        for start, stream, _ in _sample_chunks(file, len(_MAGIC), math.inf):
            found[stream] = (found[stream][0] if stream in found else start, start)
    return found


def _sample_chunks(file: BinaryIO, start: int, last: float) -> Iterator[tuple[int, int, int]]:
    """The start, stream and size of each whole one, with the file at its content."""
    size, head = os.fstat(file.fileno()).st_size, _PREFIX.size + 4
    while start <= min(last, size - head):
        file.seek(start)
        prefix = file.read(head)
        width, length, tag = _PREFIX.unpack_from(prefix)
        if width != 4 or not 6 <= length <= size - start - 5:
            return
        if tag == SAMPLES:
            yield start, int.from_bytes(prefix[_PREFIX.size :], "little"), length - 6
        elif tag == BOUNDARY and length > 18:
            return
        start += 5 + length


def parse_numbers(
    content: bytes, channels: int, value_format: Format = "double64"
) -> tuple[Floats, Floats]:
    rows = np.frombuffer(content, _layout(value_format, channels))
    return rows["time"].astype(np.float64), rows["values"].astype(np.float64)


def parse_text(content: bytes) -> tuple[float, str]:
    return _TEXT.unpack_from(content)[1], content[_TEXT.size :].decode()
