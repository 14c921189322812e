"""Runs one emulator in a terminal, for trying a subject file without hardware."""

import json
import queue
import signal
import time
from contextlib import suppress
from pathlib import Path

from phaseloop_drivers.emulators.amplifier import Amplifier, ModularEegEmulator, TextEmulator
from phaseloop_drivers.emulators.boxes import BOX_KINDS, Pulse, TriggerBoxEmulator
from phaseloop_drivers.emulators.cyton import CytonEmulator
from phaseloop_drivers.emulators.lsl import LslPlayer
from phaseloop_drivers.emulators.subject import SimulatedSubject
from phaseloop_drivers.errors import DriverError
from phaseloop_drivers.loopback import confine_lsl
from phaseloop_drivers.sources import cyton_packets, modulareeg

KINDS = ("lsl", "cyton", "modulareeg", "text", *BOX_KINDS)

_STREAM = "phaseloop-emulated"
_LSL_HZ = 1000
_TEXT_HZ = 250


def emulate(kind: str, link: Path | None) -> None:
    """Print how to use the device, then any pulses it sees, until SIGINT or SIGTERM."""
    if kind not in KINDS:
        raise DriverError(f'There is no emulator "{kind}". Choose from {", ".join(KINDS)}.')
    if kind == "lsl" and link is not None:
        raise DriverError("An LSL stream has no port to link to. Leave out --link.")
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with suppress(KeyboardInterrupt):
            if kind in BOX_KINDS:
                _run_box(kind, link)
            elif kind == "lsl":
                _run_stream()
            else:
                _run_amplifier(kind, link)
    finally:
        signal.signal(signal.SIGTERM, previous)


def _run_box(kind: str, link: Path | None) -> None:
    pulses: queue.SimpleQueue[Pulse] = queue.SimpleQueue()
    with TriggerBoxEmulator(kind, link, pulses.put) as box:
        start = time.monotonic()
        _announce(f"a trigger box at {box.port}", "output", kind, port=box.port)
        while True:
            # The timeout lets a signal that another thread received be handled here.
            with suppress(queue.Empty):
                pulse = pulses.get(timeout=0.1)
                print(f"{pulse.time - start:12.6f} s  code {pulse.code}", flush=True)


def _run_stream() -> None:
    confine_lsl()
    with LslPlayer(_STREAM, _LSL_HZ, ["ch1"], SimulatedSubject(_LSL_HZ).take):
        _announce(
            "a stream, on this machine only, with a subject on ch1", "source", "lsl", name=_STREAM
        )
        _wait()


def _run_amplifier(kind: str, link: Path | None) -> None:
    amplifier: Amplifier
    keys = {}
    if kind == "cyton":
        amplifier = CytonEmulator(SimulatedSubject(cyton_packets.PACKET_HZ).take, link=link)
    elif kind == "modulareeg":
        # The board is AC-coupled, and its ten bits could not hold an electrode's offset.
        subject = SimulatedSubject(modulareeg.RATE_HZ)
        offset = subject.take(int(modulareeg.RATE_HZ)).mean()
        amplifier = ModularEegEmulator(lambda n: subject.take(n) - offset, link=link)
    else:
        amplifier = TextEmulator(SimulatedSubject(_TEXT_HZ).take, _TEXT_HZ, link=link)
        keys = {"rate_hz": _TEXT_HZ}
    with amplifier:
        what = f"an amplifier at {amplifier.port}, with a subject on ch1"
        _announce(what, "source", kind, port=amplifier.port, **keys)
        _wait()


def _announce(what: str, section: str, kind: str, **keys: object) -> None:
    lines = "".join(f"  {key}: {json.dumps(value)}\n" for key, value in keys.items())
    print(
        f"Emulating {what}. Ctrl-C stops it. In the subject file:\n\n"
        f"{section}:\n  kind: {kind}\n{lines}",
        flush=True,
    )


def _wait() -> None:
    while True:
        time.sleep(0.1)
