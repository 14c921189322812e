"""The far end of each output: it receives the stimuli, and can be made to fail.

None of these asks the daemon anything. Their times are on time.monotonic().
"""

import math
import os
import random
import signal
import threading
import time
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks import jack_bench, rig
from benchmarks.soak.checks import TONE_HZ
from benchmarks.soak.guards import Finding
from phaseloop.dsp.arrays import Floats
from phaseloop_drivers.emulators.arduino import PIN_13, ArduinoEmulator
from phaseloop_drivers.emulators.boxes import BOX_KINDS, TriggerBoxEmulator
from phaseloop_drivers.emulators.pins import GpioEmulator, ParallelEmulator
from phaseloop_drivers.liblsl import load_pylsl

CODE = 0x15  # several lines, and two different hex digits
LEVEL_DB = -12
READ_S = 0.05  # the longest that a device may take to notice what was written
LEAD_S, FADE_S = 0.07, 0.5  # of JACK's dummy card and of the sine, as docs/sound.md states them


class Fault(NamedTuple):
    inject: Callable[[], None]
    disarms: str | None = None  # the cause that the daemon must give; None if it must stay armed


@contextmanager
def urgent() -> Iterator[None]:
    """Threads that start meanwhile are real-time if allowed, as a device waits for no processor."""
    with suppress(OSError):
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))
    try:
        yield
    finally:
        os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))


class Device(ExitStack, ABC):
    name: str
    early_s = 0.001  # how far ahead of its row a stimulus may seem to come
    silent_after_s = READ_S  # from a disarm
    runs_on_s: tuple[float, float] | None = None  # a wave, before its first row and after its last
    misses_the_start = False  # it cannot listen to a new trigger process before that stimulates

    def __init__(self, keys: rig.Settings) -> None:
        super().__init__()
        self.keys = keys  # of the subject file's output
        self.env: dict[str, str] = {}

    @abstractmethod
    def plug(self, folder: Path) -> None: ...

    @abstractmethod
    def faults(self, chance: random.Random) -> list[Fault]: ...

    @abstractmethod
    def received(self, since: float = -math.inf) -> Floats:
        """When each stimulus came."""

    @abstractmethod
    def findings(self) -> Iterator[Finding]:
        """About what only this kind of device can tell."""

    def quiet(self, since: float) -> bool:
        """Whether nothing has come since then, and the output is idle."""
        return not len(self.received(since))

    def listen(self) -> None:
        """To a trigger process that may be new."""


class Box(Device):
    """Anything with lines: a trigger box, a GPIO pin or a parallel port."""

    name = "the box"

    def __init__(
        self, emulator: Callable[[Path], Any], shows: int = CODE, stalls: bool = True, **keys: Any
    ) -> None:
        super().__init__({"code": CODE} | keys)
        self._emulator, self._shows, self._stalls = emulator, shows, stalls
        self.emulators: list[Any] = []
        if keys["kind"] == "line":
            self.env = {"PYTHONPATH": str(Path(__file__).with_name("modem_lines"))}

    def plug(self, folder: Path) -> None:
        self._folder, self.keys["port"] = folder, str(folder / "box")
        with urgent():
            self.emulators.append(self.enter_context(self._emulator(folder / "box")))

    def faults(self, chance: random.Random) -> list[Fault]:
        def unplug_box() -> None:
            self.close()
            time.sleep(chance.uniform(0, 0.5))
            self.plug(self._folder)

        def stall_box() -> None:
            self.emulators[-1].stall()
            time.sleep(1)
            self.emulators[-1].resume()

        return [Fault(each, "output_failed") for each in (unplug_box, stall_box)][
            : 1 + self._stalls
        ]

    def received(self, since: float = -math.inf) -> Floats:
        return np.array([pulse.time for pulse in self._pulses() if pulse.time >= since])

    def quiet(self, since: float) -> bool:
        return super().quiet(since) and not self.emulators[-1].level

    def findings(self) -> Iterator[Finding]:
        codes = {pulse.code for pulse in self._pulses()}
        yield f"codes {sorted(codes)}", codes == {self._shows}

    def _pulses(self) -> Iterator[Any]:
        for box in self.emulators:
            flash = PIN_13 if isinstance(box, ArduinoEmulator) else None  # its bootloader's own
            yield from (pulse for pulse in list(box.pulses) if pulse.code != flash)


class Recorder(Device):
    """An LSL inlet. A marker's time is that of its arrival."""

    name = "the inlet"
    misses_the_start = True

    def __init__(self) -> None:
        super().__init__({"kind": "lsl", "code": CODE, "markers": uuid.uuid4().hex})
        self._markers: list[tuple[float, float, str]] = []  # arrival, stamp and text
        self._pylsl, self._reader = load_pylsl(), threading.Thread()

    def plug(self, folder: Path) -> None:
        pass

    def listen(self) -> None:
        if not self._reader.is_alive():
            with urgent():
                self._reader = threading.Thread(target=self._read, args=[self._open()], daemon=True)
                self._reader.start()

    def faults(self, chance: random.Random) -> list[Fault]:
        def crowd_of_inlets() -> None:
            """They come, read nothing and go."""
            inlets = [self._open() for _ in range(3)]
            time.sleep(chance.uniform(0.1, 1))
            inlets.clear()

        return [Fault(crowd_of_inlets)]

    def received(self, since: float = -math.inf) -> Floats:
        return np.array([at for at, _, _ in list(self._markers) if at >= since])

    def findings(self) -> Iterator[Finding]:
        texts = {text for _, _, text in self._markers}
        yield f"codes {sorted(texts)}", texts == {str(CODE)}
        ages = np.array([at - stamp for at, stamp, _ in self._markers])
        text = f"stamps are {1000 * ages.min():.2f} to {1000 * ages.max():.2f} ms old on arrival"
        yield text, 0 <= ages.min() <= ages.max() < READ_S

    def _open(self) -> Any:
        (found,) = self._pylsl.resolve_byprop("name", self.keys["markers"], timeout=20)
        inlet = self._pylsl.StreamInlet(found, recover=False)
        inlet.open_stream(20)
        return inlet

    def _read(self, inlet: Any) -> None:
        with suppress(self._pylsl.util.LostError):
            while True:
                marker, stamp = inlet.pull_sample(0.2)
                if marker:
                    self._markers.append((time.monotonic(), stamp, marker[0]))


class Ear(Device):
    """A JACK client beside the daemon's PortAudio. A sine's stimuli are its peaks."""

    name = "the listener"
    early_s = 0.25 / TONE_HZ  # the two ends have a clock each, and a ramp moves a peak
    silent_after_s = LEAD_S

    def __init__(self, kind: str) -> None:
        self._jack = jack = jack_bench.JackBench()
        keys = {"kind": kind, "device": jack_bench.DEVICE, "level_db": LEVEL_DB}
        super().__init__(keys | {"delay_ms": -1000 * jack.early_s})
        self.env, self._sine = jack.env, kind == "sine"
        self._earlier: list[float] = []  # the stimuli of audio that has been let go
        self._loudest = self._steepest = 0.0
        if self._sine:
            self.keys["ramp_s"] = 1
            self.silent_after_s = LEAD_S + FADE_S
            self.runs_on_s = LEAD_S, 1.5 / TONE_HZ + FADE_S

    def plug(self, folder: Path) -> None:
        self.enter_context(self._jack)

    def listen(self) -> None:
        self._jack.listen()

    def faults(self, chance: random.Random) -> list[Fault]:
        def pause_server(seconds: float) -> None:
            self._jack.server.send_signal(signal.SIGSTOP)
            try:
                time.sleep(seconds)
            finally:
                self._jack.server.send_signal(signal.SIGCONT)

        def stall_server() -> None:
            pause_server(chance.uniform(0.05, 0.6))

        def hang_server() -> None:
            pause_server(chance.uniform(2, 3))

        def kill_server() -> None:
            self._jack.crash()
            time.sleep(chance.uniform(0, 2))
            self._jack.start()

        return [
            Fault(stall_server),
            *(Fault(f, "output_failed") for f in (hang_server, kill_server)),
        ]

    def received(self, since: float = -math.inf) -> Floats:
        recent = self._jack.peaks(since)[0] if self._sine else self._jack.onsets(since)
        return np.concatenate([[at for at in self._earlier if at >= since], recent])

    def quiet(self, since: float) -> bool:
        """Silence is also the time to let the audio go, which would fill the memory in hours."""
        if self._jack.heard(since)[1].any():
            return False
        count = len(self._jack.blocks) - 1
        self._measure()
        self._earlier = list(self.received())
        del self._jack.blocks[:count]
        return True

    def findings(self) -> Iterator[Finding]:
        self._measure()
        level = 10 ** (LEVEL_DB / 20)
        text = f"loudest sample {20 * np.log10(self._loudest):.3f} dB, limit {LEVEL_DB} dB"
        yield text, 0.95 * level < self._loudest <= level
        if self._sine:  # an underrun tears the wave between blocks, but nothing may within one
            slope = self._steepest * jack_bench.RATE_HZ / (math.tau * TONE_HZ * level)
            yield f"steepest slope {slope:.2f} times a pure sine's", slope <= 2

    def _measure(self) -> None:
        for _, samples in list(self._jack.blocks):
            self._loudest = max(self._loudest, float(np.abs(samples).max()))
            self._steepest = max(self._steepest, float(np.abs(np.diff(samples)).max()))


def _box(model: str, shows: int = CODE, stalls: bool = True, **keys: Any) -> Box:
    return Box(partial(TriggerBoxEmulator, model), shows, stalls, **{"kind": model} | keys)


def outputs() -> dict[str, list[Device]]:
    """The device of each output, and then that of its `also`."""
    return {
        "sound": [Ear("sound")],
        "sound+also": [Ear("sound"), _box("triggerbox")],
        "sine": [Ear("sine")],
        **{kind: [_box(kind)] for kind in BOX_KINDS},
        "bytes": [_box("serial", 7, kind="bytes", on_bytes=[7], off_bytes=[0])],
        "arduino": [Box(ArduinoEmulator, kind="serial", pulses_when_opened=True)],
        "line": [_box("serial", 1, False, kind="line", line="rts", active="asserted")],
        "gpio": [Box(GpioEmulator, 1, False, kind="gpio", line=17, active="high")],
        "parallel": [Box(ParallelEmulator, CODE, False, kind="parallel")],
        "lsl": [Recorder()],
    }
