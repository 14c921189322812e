"""What an XDF file holds and where its last whole chunk ends, without reading its samples.

pyxdf's own listing fails on a file that was cut short, and cannot tell an empty stream.
The framing is that of the XDF 1.0 specification (sccn/xdf).
"""

import math
import os
from dataclasses import dataclass
from typing import BinaryIO
from xml.etree import ElementTree

from phaseloop_drivers.recordings.lines import MAX_COLUMNS
from phaseloop_drivers.recordings.timing import RATES_HZ
from phaseloop_drivers.stream import StreamInfo

_HEADER, _SAMPLES = 2, 3
_MAX_CHUNK_BYTES = 1 << 26


@dataclass(frozen=True)
class Stream:
    number: int
    info: StreamInfo
    type: str
    format: str
    labelled: bool

    @property
    def regular(self) -> bool:
        return self.format != "string" and RATES_HZ[0] <= self.info.rate_hz <= RATES_HZ[1]


@dataclass(frozen=True)
class Index:
    streams: list[Stream]
    filled: set[int]  # the numbers of the streams that have samples
    end: int  # in bytes


def read_index(file: BinaryIO) -> Index:
    """Raises ValueError or ElementTree.ParseError for a damaged stream header."""
    size = file.seek(0, os.SEEK_END)
    streams: list[Stream] = []
    filled: set[int] = set()
    start = file.seek(4)
    while start < size:
        prefix = file.read(1)[0]
        length = int.from_bytes(file.read(prefix), "little")
        end = start + 1 + prefix + length
        if prefix not in (1, 4, 8) or length > _MAX_CHUNK_BYTES:
            return Index(streams, filled, size)  # pyxdf carries on at the next boundary chunk
        if end > size:
            break
        tag, number = (int.from_bytes(file.read(count), "little") for count in (2, 4))
        if tag == _HEADER:
            streams.append(_stream(number, file.read(max(length - 6, 0))))
        elif tag == _SAMPLES and any(file.read(min(file.read(1)[0], 8))):
            filled.add(number)
        start = file.seek(end)
    return Index(streams, filled, start)


def _stream(number: int, header: bytes) -> Stream:
    xml = ElementTree.fromstring(header.decode("utf-8", "replace"))
    count, rate_hz = (
        int(xml.findtext("channel_count", "")),
        float(xml.findtext("nominal_srate", "")),
    )
    regular = xml.findtext("channel_format") != "string" and rate_hz > 0
    if not math.isfinite(rate_hz) or (regular and not 0 < count <= MAX_COLUMNS):
        raise ValueError(f"a stream has {count} channels at {rate_hz:g} Hz")
    described = xml.findall("desc/channels/channel")
    if len(described) != count:
        described = [ElementTree.Element("channel")] * min(count, MAX_COLUMNS)
    given = [channel.findtext("label", "").strip() for channel in described]
    info = StreamInfo(
        name=xml.findtext("name", ""),
        rate_hz=rate_hz,
        labels=tuple(label or f"ch{n}" for n, label in enumerate(given, 1)),
        units=tuple(channel.findtext("unit", "").strip() for channel in described),
    )
    return Stream(
        number, info, xml.findtext("type", ""), xml.findtext("channel_format", ""), all(given)
    )
