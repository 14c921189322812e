"""The bare programs that the daemon is measured beside. Each prints its findings as JSON."""

import cmath
import gc
import json
import os
import socket
import struct
import sys
import time
from contextlib import ExitStack
from http.client import HTTPConnection
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from phaseloop import Estimator
from phaseloop.engine.trigger import LEAD_S
from phaseloop.service.trigger_process import go_realtime
from phaseloop_drivers.emulators.boxes import TriggerBoxEmulator


def writer(port: str, first: str, period: str, count: str, realtime: str) -> list[float]:
    """Sleeps, spins and writes. Returns how late each write was."""
    descriptor, late = os.open(port, os.O_WRONLY | os.O_NOCTTY), []
    gc.disable()
    if realtime == "True":
        go_realtime()
    for k in range(int(count)):
        deadline = float(first) + k * float(period)
        time.sleep(max(0, deadline - LEAD_S - time.monotonic()))
        while (now := time.monotonic()) < deadline:
            pass
        os.write(descriptor, b"\1")
        late.append(now - deadline)
        time.sleep(0.001)
        os.write(descriptor, b"\0")
    return late


def boxes(*links: str) -> list[list[float]]:
    """Returns when each box saw its pulses, once standard input closes."""
    go_realtime()
    with ExitStack() as stack:
        plugged = [stack.enter_context(TriggerBoxEmulator(link=Path(link))) for link in links]
        sys.stdin.read()
    return [[pulse.time for pulse in box.pulses] for box in plugged]


def puller(name: str, count: str) -> list[float]:
    """Returns the time from each sample's stamp to its pull."""
    inlet = _inlet(name)
    stamps = (inlet.pull_sample()[1] for _ in range(int(count)))
    return [time.monotonic() - stamp for stamp in stamps]


def relay(name: str, count: str, frequency_hz: str) -> list[float]:
    """Returns the time from each sample's stamp until a second process has its phase.

    That is the daemon's path with no clock, guard, gate or record on it.
    """
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    message = struct.Struct("dd")
    if os.fork():
        go_realtime()
        stamps = (message.unpack(ours.recv(message.size))[0] for _ in range(int(count)))
        return [time.monotonic() - stamp for stamp in stamps]
    inlet = _inlet(name)
    estimator = Estimator(inlet.info().nominal_srate(), float(frequency_hz))
    for _ in range(int(count)):
        sample, stamp = inlet.pull_sample()
        theirs.send(message.pack(stamp, cmath.phase(estimator.process(sample[0]).item())))
    os._exit(0)


def drain(name: str) -> None:
    """Pulls each sample as it comes, and does nothing with it."""
    inlet = _inlet(name)
    while True:
        inlet.pull_sample()


def crossing(name: str, port: str, frequency_hz: str) -> None:
    """Fires when a chunk shows that the phase has passed zero, with the same estimator."""
    descriptor, inlet = os.open(port, os.O_WRONLY | os.O_NOCTTY), _inlet(name)
    estimator, before = Estimator(inlet.info().nominal_srate(), float(frequency_hz)), 0.0
    while True:
        chunk = [inlet.pull_sample()[0][0], *(row[0] for row in inlet.pull_chunk()[0])]
        phase = cmath.phase(estimator.process(chunk).item(-1))
        if before < 0 <= phase:
            os.write(descriptor, b"\1\0")
        before = phase


def flood(address: str) -> None:
    """Asks the monitor for frames as fast as it answers."""
    url = urlsplit(address)
    connection = HTTPConnection(url.netloc)
    while True:
        connection.request("GET", url.path + "frame")
        connection.getresponse().read()


def block_edge(server: str, frequency_hz: str) -> None:
    """Starts a sound with the first block of samples after each cycle's time has come."""
    os.environ["JACK_DEFAULT_SERVER"] = server
    import sounddevice

    due = time.monotonic()

    def fill(out: Any, *_: object) -> None:
        nonlocal due
        out.fill(0)
        if time.monotonic() >= due:
            out[:48] = 0.1
            due += 1 / float(frequency_hz)

    with sounddevice.OutputStream(device="system", callback=fill):
        print("playing", flush=True)
        sys.stdin.read()


def _inlet(name: str) -> Any:
    import pylsl

    return pylsl.StreamInlet(pylsl.resolve_byprop("name", name)[0])


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
