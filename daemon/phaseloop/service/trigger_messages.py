"""What the daemon and the trigger process say to each other, one message a packet.

The plan goes in as JSON on standard input, and orders in binary. Reports come back as JSON lists:

    ["started", realtime]                         ["pong"]
    ["pulse", trigger, pulse, written_at]         ["dropped", cycle, reason]
    ["failed", cause, message]                    ["cancelled", cycle]
    ["opened", lead_ms]                           ["underrun"]
    ["unmarked"]
"""

import struct
from dataclasses import dataclass
from typing import Any

from phaseloop.engine.trigger import Trigger

AIM = struct.Struct("<cd qdIdB?ddddII?d")  # b"a", the session's first sample time, a Trigger
CANCEL = struct.Struct("<cq")  # b"c", the cycle
ALLOW = struct.Struct("<cdq")  # b"u", the last moment for a write, the pulses given so far
PING = b"p"
MOST_REPORT_BYTES = 8192  # a failure's message can hold a whole path


def read_aim(order: bytes) -> tuple[Trigger, float]:
    _, zero, *fields = AIM.unpack(order)
    return Trigger(*fields), zero


@dataclass(frozen=True)
class Plan:
    """All that the trigger process needs to know."""

    output: dict[str, Any] | None  # the subject file's section; None in a dry run
    port_descriptor: int | None
    events_path: str
    conditions: tuple[str, ...]
    output_delay_s: float
    pulse_s: float
    max_late_s: float
    min_interval_s: float
    max_per_minute: int | None
    max_triggers: int | None
    recent: tuple[float, ...]
    max_level_db: float | None = None
    also_descriptor: int | None = None  # of the port of `output.also`
