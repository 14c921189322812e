"""Trigger boxes: what their eight lines do with the bytes they receive."""

import re
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from phaseloop_drivers.emulators.terminal import PtyDevice

BOX_KINDS = ("serial", "triggerbox", "biosemi", "mmbts", "xid", "bbtk")

_FIXED_WIDTH_S = 0.008
_XID_EXPIRY_S = 0.1
_XID_COMMAND = re.compile(rb"(?:_c1|_mp|mp....|mh..)\Z", re.DOTALL)


@dataclass
class Pulse:
    """Times are on time.monotonic(). A box that times its own pulses sets `end` in advance."""

    time: float
    code: int
    end: float | None = None


class TriggerBoxEmulator(PtyDevice):
    """`on_pulse` is called from the emulator's thread. An MMBT-S has its switch at P."""

    def __init__(
        self,
        kind: str = "serial",
        link: Path | None = None,
        on_pulse: Callable[[Pulse], None] | None = None,
    ) -> None:
        super().__init__(link)
        self.pulses: list[Pulse] = []
        self._on_pulse = on_pulse
        self._decode = {
            "serial": self._latching,
            "triggerbox": self._latching,
            "biosemi": self._biosemi,
            "mmbts": self._mmbts,
            "xid": self._xid,
            "bbtk": self._bbtk,
        }[kind]
        self._received = bytearray()
        self._command = b""
        self._last_byte_at = self._free_at = self._width_s = 0.0

    @property
    def received(self) -> bytes:
        return bytes(self._received)

    @property
    def level(self) -> int:
        """The state of the lines now."""
        now = time.monotonic()
        pulse = next((pulse for pulse in reversed(self.pulses) if pulse.time <= now), None)
        return pulse.code if pulse and (pulse.end is None or now < pulse.end) else 0

    def _receive(self, data: bytes) -> None:
        now = time.monotonic()
        for byte in data:
            self._decode(byte, now)
            self._last_byte_at = now
        self._received += data

    def _set_lines(self, code: int, now: float, width_s: float = 0.0) -> None:
        end = now + width_s if width_s else None
        if self.pulses and ((last := self.pulses[-1]).end is None or now < last.end):
            if code == last.code:  # no edge, so no new pulse
                last.end = end
                return
            last.end = now
        if code:
            self.pulses.append(Pulse(now, code, end))
            if self._on_pulse:
                self._on_pulse(self.pulses[-1])

    def _latching(self, byte: int, now: float) -> None:
        self._set_lines(byte, now)

    def _biosemi(self, byte: int, now: float) -> None:
        self._set_lines(byte, now, _FIXED_WIDTH_S)

    def _mmbts(self, byte: int, now: float) -> None:
        start = max(now, self._free_at)
        self._free_at = start + _FIXED_WIDTH_S
        self._set_lines(byte, start, _FIXED_WIDTH_S)

    def _bbtk(self, byte: int, now: float) -> None:
        self._command += bytes((byte,))
        if len(self._command) == 2:
            command, self._command = self._command, b""
            if re.fullmatch(rb"[0-9A-F]{2}", command):
                self._set_lines(int(command, 16), now)
            elif command == b"RR":
                self._set_lines(0, now)

    def _xid(self, byte: int, now: float) -> None:
        if now - self._last_byte_at > _XID_EXPIRY_S:
            self._command = b""
        self._command = self._command[-5:] + bytes((byte,))
        if not (match := _XID_COMMAND.search(self._command)):
            return
        command, self._command = match[0], b""
        value = int.from_bytes(command[2:], "little")
        if command == b"_c1":
            self.send(b"_xid0")
        elif command == b"_mp":
            self.send(command + round(self._width_s * 1000).to_bytes(4, "little"))
        elif command.startswith(b"mp"):
            self._width_s = value / 1000
        else:
            self._set_lines(value, now, self._width_s)
