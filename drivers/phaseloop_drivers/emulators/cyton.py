"""An OpenBCI Cyton with firmware 3.1.2, as seen through its dongle."""

import struct
import time
from typing import Unpack

import numpy as np

from phaseloop_drivers.emulators.amplifier import Amplifier, Options, digitise
from phaseloop_drivers.emulators.crystal import Signal
from phaseloop_drivers.sources.cyton import CHANNEL_KEYS
from phaseloop_drivers.sources.cyton_packets import (
    AXIS_TAGS,
    FULL_SCALE,
    G_PER_COUNT,
    GAINS,
    PACKET_HZ,
    microvolts_per_count,
)
from phaseloop_drivers.stream import Floats

_BOARD_OFF = b"Failure: Communications timeout - Device failed to poll Host$$$"
_PACKETS_PER_READING = 10


class CytonEmulator(Amplifier):
    """The signal is in microvolts at 250 Hz, with the Daisy too; `accelerometer` in g at 25 Hz.

    Setting `powered` to False switches the board off and leaves the dongle plugged in.
    """

    def __init__(
        self,
        signal: Signal,
        *,
        daisy: bool = False,
        accelerometer: Signal = lambda n: np.tile((0.0, 0.0, 1.0), (n, 1)),
        footer: int = 0xC0,
        streaming: bool = False,
        powered: bool = True,
        reset_s: float = 0.5,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(signal, PACKET_HZ, **options)
        self.streaming, self.powered = streaming, powered
        self.gains = [24] * 16
        self._has_daisy = self._uses_daisy = daisy
        self._accelerometer, self._footer, self._reset_s = accelerometer, footer, reset_s
        self._command = b""
        self._banner_at: float | None = None
        self._counter = 0
        self._previous = np.zeros(16)
        self._reading = bytes(6)

    def encode(self, number: int, sample: Floats) -> bytes:
        current = np.zeros(16)
        current[: len(sample)] = sample
        previous, self._previous = self._previous, current
        aux = self._aux(number)
        self.streaming &= self.powered
        if not self.streaming:
            return b""
        counter, self._counter = self._counter, (self._counter + 1) % 256
        microvolts = (previous + current) / 2 if self._uses_daisy else current
        scaled = microvolts / [microvolts_per_count(gain) for gain in self.gains]
        first = 8 if self._uses_daisy and counter % 2 == 0 else 0
        counts = digitise(scaled[first:], 8, -FULL_SCALE - 1, FULL_SCALE)
        channels = b"".join(count.to_bytes(3, signed=True) for count in counts)
        return bytes((0xA0, counter)) + channels + aux + bytes((self._footer,))

    def _aux(self, number: int) -> bytes:
        since = number % _PACKETS_PER_READING
        if since == 0:
            counts = digitise(np.ravel(self._accelerometer(1)) / G_PER_COUNT, 3, -32768, 32767)
            self._reading = struct.pack(">3h", *counts)
        milliseconds = (round(number * 1000 / PACKET_HZ) % 2**32).to_bytes(4)
        if self._footer == 0xC0 and since == 0:
            return self._reading
        if self._footer in (0xC3, 0xC4) and since < len(AXIS_TAGS):
            return bytes((AXIS_TAGS[since], self._reading[since])) + milliseconds
        return bytes(2) + milliseconds if 0xC3 <= self._footer <= 0xC6 else bytes(6)

    def _tick(self) -> float:
        if self._banner_at is not None and time.monotonic() >= self._banner_at:
            self._banner_at = None
            self.send(
                b"OpenBCI V3 8-16 channel\nOn Board ADS1299 Device ID: 0x3E\n"
                + (b"On Daisy ADS1299 Device ID: 0x3E\n" if self._has_daisy else b"")
                + b"LIS3DH Device ID: 0x33\nFirmware: v3.1.2\n$$$"
            )
        return super()._tick()

    def _receive(self, data: bytes) -> None:
        if not self.powered:
            self.send(_BOARD_OFF)
            return
        for byte in data:
            self._command += bytes((byte,))
            if not self._command.startswith(b"x") or len(self._command) == 9:
                command, self._command = self._command, b""
                self._obey(command)

    def _obey(self, command: bytes) -> None:
        if command == b"b":
            self.streaming, self._counter = True, 0
        elif command == b"s":
            self.streaming = False
        elif command == b"v":
            self.streaming, self._uses_daisy, self.gains = False, self._has_daisy, [24] * 16
            self._banner_at = time.monotonic() + self._reset_s
        elif command == b"c" and self._uses_daisy:
            self._uses_daisy = False
            self._answer(b"daisy removed")
        elif command.startswith(b"x"):
            channel, code = CHANNEL_KEYS.find(command[1]), b"0123456".find(command[3])
            if channel < 0 or code < 0 or not command.endswith(b"X"):
                self._answer(b"Failure: 9th char not X")
            else:
                self.gains[channel] = GAINS[code]
                self._answer(b"Success: Channel set for %d" % (channel + 1))

    def _answer(self, text: bytes) -> None:
        if not self.streaming:
            self.send(text + b"$$$")
