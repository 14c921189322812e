"""OpenBCI Cyton packets: bytes in, samples out. Format: docs.openbci.com, Cyton Data Format."""

import math
import struct

import numpy as np

from phaseloop_drivers.sources.framing import Framer
from phaseloop_drivers.stream import Floats

PACKET_HZ = 250.0
ACCELEROMETER_HZ = 25.0
GAINS = (1, 2, 4, 6, 8, 12, 24)  # in the order of their command codes
FULL_SCALE = 2**23 - 1
G_PER_COUNT = 0.000125
AXIS_TAGS = b"XxYyZz"  # high and low byte of each axis, one to a time-stamped packet

_LOST = (math.nan,) * 8


def microvolts_per_count(gain: int) -> float:
    return 4.5e6 / gain / FULL_SCALE


def _framer() -> Framer:
    return Framer(b"\xa0", rb".{30}[\xc0-\xcf]", 33)


def _counts(packet: bytes | None) -> tuple[float, ...]:
    if packet is None:
        return _LOST
    return tuple(int.from_bytes(packet[at : at + 3], signed=True) for at in range(2, 26, 3))


class CytonParser:
    """Gives microvolts. With the Daisy, a sample is an odd packet and the even one after it."""

    def __init__(self, gain: int = 24, daisy: bool = False) -> None:
        self._framer = _framer()
        self._scale, self._daisy = microvolts_per_count(gain), daisy
        self._first_half: tuple[float, ...] | None = None

    def feed(self, data: bytes) -> Floats:
        rows = []
        for counter, packet in self._framer.feed(data):
            if not self._daisy:
                rows.append(_counts(packet))
            elif counter % 2:
                self._first_half = _counts(packet)
            elif self._first_half is not None:  # the stream's first packet is invalid
                whole = packet is not None and self._first_half is not _LOST
                rows.append(self._first_half + _counts(packet) if whole else _LOST * 2)
        return np.array(rows, np.float64).reshape(-1, 16 if self._daisy else 8) * self._scale


class AccelerometerParser:
    """Gives x, y and z in g. The packets between two readings carry zeros."""

    def __init__(self) -> None:
        self._framer = _framer()
        self._tagged = b""
        self._packets_since: int | None = None

    def feed(self, data: bytes) -> Floats:
        rows: list[tuple[float, ...]] = []
        for _, packet in self._framer.feed(data):
            if self._packets_since is not None:
                self._packets_since += 1
            reading = self._reading(packet)
            if not any(reading):
                continue
            if self._packets_since is not None:
                # The sensor has its own clock: readings come 9 to 11 packets apart.
                periods = round(self._packets_since * ACCELEROMETER_HZ / PACKET_HZ)
                rows += [_LOST[:3]] * min(periods - 1, int(60 * ACCELEROMETER_HZ))
            rows.append(struct.unpack(">3h", reading))
            self._packets_since = 0
        return np.array(rows, np.float64).reshape(-1, 3) * G_PER_COUNT

    def _reading(self, packet: bytes | None) -> bytes:
        """The six bytes of the reading that this packet completes, if any."""
        earlier, self._tagged = self._tagged, b""
        if packet is None:
            return b""
        if packet[32] == 0xC0:
            return packet[26:32]
        if packet[32] in (0xC3, 0xC4):
            position = AXIS_TAGS.find(packet[26])
            if position in (0, len(earlier)):
                self._tagged = earlier[:position] + packet[27:28]
        if len(self._tagged) < len(AXIS_TAGS):
            return b""
        reading, self._tagged = self._tagged, b""
        return reading
