"""Trigger boxes that need no set-up. docs/devices.md describes each."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from phaseloop_drivers.outputs.wire import Wire, WireSettings
from phaseloop_drivers.serial_port import Baud

_Byte = Annotated[int, Field(ge=0, le=255)]
_MMBTS_SLOT_MS = 8.0


def _raw(code: int) -> bytes:
    return bytes((code,))


class SerialSettings(WireSettings):
    """Any box that holds a raw byte on its lines until the next."""

    kind: Literal["serial"] = "serial"
    baud: Baud = 115_200

    def wire(self) -> Wire:
        return Wire(self.baud, _raw, b"\0")


class TriggerBoxSettings(WireSettings):
    """Brain Products TriggerBox, which ignores the baud rate, and TriggerBox Plus."""

    kind: Literal["triggerbox"] = "triggerbox"

    def wire(self) -> Wire:
        return Wire(2_000_000, _raw, b"\0")


class BioSemiSettings(WireSettings):
    """BioSemi USB trigger interface. `pulse_ms` states the width that the box itself gives."""

    kind: Literal["biosemi"] = "biosemi"
    pulse_ms: float = Field(default=8, ge=1, le=99)

    def wire(self) -> Wire:
        return Wire(115_200, _raw, b"")


class MmbtsSettings(WireSettings):
    """Neurospec MMBT-S.

    Its switch cannot be queried. At S the box latches, so a zero always follows; at P every byte,
    the zero too, occupies the box for 8 ms.
    """

    kind: Literal["mmbts"] = "mmbts"
    pulse_ms: float = Field(default=_MMBTS_SLOT_MS, gt=0, le=10_000)

    def wire(self) -> Wire:
        return Wire(9600, _raw, b"\0")

    def busy_ms(self) -> float:
        return max(self.pulse_ms, _MMBTS_SLOT_MS) + _MMBTS_SLOT_MS


class BbtkSettings(WireSettings):
    """Black Box ToolKit USB TTL module."""

    kind: Literal["bbtk"] = "bbtk"

    def wire(self) -> Wire:
        return Wire(115_200, lambda code: b"%02X" % code, b"00")


class BytesSettings(WireSettings):
    """Any other device, by the bytes that start and end a pulse."""

    kind: Literal["bytes"] = "bytes"
    baud: Baud = 115_200
    on_bytes: list[_Byte] = Field(min_length=1, max_length=64)
    off_bytes: list[_Byte] = Field(max_length=64)

    @model_validator(mode="after")
    def _off_does_not_fire(self) -> Self:
        if self.on_bytes == self.off_bytes:
            raise ValueError(
                "off_bytes equals on_bytes, so going idle would stimulate. "
                "Use off_bytes: [] for a device that ends its own pulses"
            )
        return self

    def wire(self) -> Wire:
        return Wire(self.baud, lambda _: bytes(self.on_bytes), bytes(self.off_bytes))

    def carries_codes(self) -> bool:
        return False
