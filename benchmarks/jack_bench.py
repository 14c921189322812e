"""A JACK server with no card, and a client that hears what PortAudio plays on it.

The listener shares no code with the player, and times what it hears by JACK's own clock.
"""

import os
import shutil
import subprocess
import time
import uuid
from contextlib import suppress
from ctypes.util import find_library
from importlib.util import find_spec
from typing import Any, Self

import numpy as np

from phaseloop.dsp.arrays import Floats

RATE_HZ = 48_000
DEVICE = "system"
BUFFERED_BLOCKS = 2  # the dummy driver's playback latency: the listener hears that much early


def missing() -> str | None:
    """Why this machine cannot run the bench."""
    if not shutil.which("jackd") or not find_library("portaudio"):
        return "needs jackd and PortAudio: apt install jackd2 libportaudio2"
    if not find_spec("jack") or not find_spec("sounddevice"):
        return "needs JACK-Client and sounddevice: pip install -e '.[dev]'"
    return None


class JackBench:
    """Give `env` to the player's process, and call `listen` once it has opened its stream."""

    def __init__(self, block: int = 1024) -> None:
        self.block, self.name = block, f"phaseloop-{uuid.uuid4().hex[:8]}"
        self.early_s = BUFFERED_BLOCKS * block / RATE_HZ
        self.env = {"JACK_DEFAULT_SERVER": self.name, "JACK_NO_AUDIO_RESERVATION": "1"}
        self.blocks: list[tuple[float, Any]] = []  # when each began, and its samples
        self.xruns: list[float] = []

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def start(self) -> None:
        import jack

        jack.set_error_function(lambda _: None)
        driver = ["-d", "dummy", "-r", str(RATE_HZ), "-p", str(self.block)]
        self.server = subprocess.Popen(
            ["jackd", "-n", self.name, *driver],
            env=os.environ | self.env,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        give_up = time.monotonic() + 20
        while True:
            try:
                self._client = jack.Client("ear", no_start_server=True, servername=self.name)
                break
            except jack.JackError:
                if self.server.poll() is not None or time.monotonic() > give_up:
                    self.server.kill()
                    raise
                time.sleep(0.05)
        self._port = self._client.inports.register("in")
        self._client.set_process_callback(self._hear)
        self._client.set_xrun_callback(lambda _: self.xruns.append(time.monotonic()))
        self._client.activate()

    def crash(self) -> None:
        """Follow it with `start`: only a server of the same name frees what this one leaves."""
        self.server.kill()
        self.server.wait()
        self._client.close()

    def stop(self) -> None:
        if self.server.poll() is None:
            self._client.deactivate()
            self._client.close()
            self.server.terminate()
            with suppress(subprocess.TimeoutExpired):
                self.server.wait(10)
            self.server.kill()
            self.server.wait()

    def listen(self) -> None:
        """To whatever plays on the first channel."""
        import jack

        with suppress(jack.JackError):  # it is already heard, or has just gone
            for port in self._client.get_all_connections(f"{DEVICE}:playback_1"):
                self._client.connect(port, self._port)

    def heard(self, start: float = -np.inf, stop: float = np.inf) -> tuple[Floats, Floats]:
        """The time and value of each sample, in the blocks that began in this span."""
        blocks = [(at, samples) for at, samples in list(self.blocks) if start <= at < stop]
        within = np.arange(self.block) / RATE_HZ
        times = np.array([at for at, _ in blocks])[:, None] + within
        return times.ravel(), np.array([samples for _, samples in blocks], dtype=float).ravel()

    def cable(self, times: Floats) -> Floats:
        """What an amplifier's channel that is wired to the card holds at these recent times."""
        heard_at, values = self.heard(times[0] - 0.1)
        return np.interp(times, heard_at, values, 0, 0) if len(values) else np.zeros(len(times))

    def onsets(self, start: float = -np.inf) -> Floats:
        """Of each sound: its first sample after 10 ms of silence."""
        times, values = self.heard(start)
        loud = np.flatnonzero(values)
        return times[loud[np.diff(loud, prepend=0) > RATE_HZ // 100]]

    def peaks(self, start: float = -np.inf, stop: float = np.inf) -> tuple[Floats, Floats]:
        """The time and height of the top of each positive half wave."""
        times, values = self.heard(start, stop)
        halves = np.split(np.arange(len(values)), np.flatnonzero(np.diff(values > 0)) + 1)[1:-1]
        tops = np.array([k[values[k].argmax()] for k in halves if values[k[0]] > 0], dtype=int)
        return times[tops], values[tops]

    def _hear(self, _: int) -> None:
        began = time.monotonic() - self._client.frames_since_cycle_start / RATE_HZ
        self.blocks.append((began, self._port.get_array().copy()))
