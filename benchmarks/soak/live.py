"""The soak's real part: one daemon with one output meets each fault in turn, in a seeded order."""

import gc
import os
import random
import signal
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import psutil

from benchmarks import rig
from benchmarks.soak import checks
from benchmarks.soak.devices import LEVEL_DB, Device, Ear, Fault, urgent
from benchmarks.soak.verdict import History, Usage
from phaseloop import Client
from phaseloop.dsp.arrays import Floats
from phaseloop_drivers.emulators.lsl import LslPlayer

CALM_S, CALM_SHARE = 65, 0.45  # only a whole minute without faults reaches max_per_minute
DISARMED_S = 1.0  # ten cycles, in which nothing may come
RECOVERED = 20  # stimuli
RECOVERY_S = 60


class _Bench:
    """The real daemon between devices that can be made to fail."""

    def __init__(self, stack: ExitStack, devices: list[Device], chance: random.Random) -> None:
        self._devices, self._chance, self._samples = devices, chance, checks.signal()
        self.history = History()
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        for device in devices:
            stack.enter_context(device).plug(folder)
        first, *others = devices
        level = {"max_level_db": LEVEL_DB} if isinstance(first, Ear) else {}
        self._settings = rig.settings(safety=checks.SAFETY | level | {"start_armed": False})
        self._settings["output"] = first.keys | ({"also": others[0].keys} if others else {})
        self._playing = stack.enter_context(ExitStack())
        self._spoil = 0.0
        self._play()
        self.daemon = stack.enter_context(rig.daemon(self._settings, first.env))
        rig.until(lambda: any(line["event"] == "source_connected" for line in self.daemon.log()))
        os.environ["RUNTIME_DIRECTORY"] = str(self.daemon.folder)
        self._client = stack.enter_context(Client(self.daemon.folder / "subject.yaml"))
        self._children: set[psutil.Process] = set()

    def faults(self) -> list[Fault]:
        return [
            *map(Fault, (self.restart_source, self.spoil_signal, self.reload, self.pause_daemon)),
            Fault(self.pause_trigger_process),
            Fault(self.disarm, "operator"),
            Fault(self.disarm_during_pause, "operator"),
            Fault(self.kill_trigger_process, "trigger_process_failed"),
            Fault(self.hang_trigger_process, "trigger_process_failed"),
            *(fault for device in self._devices for fault in device.faults(self._chance)),
        ]

    def restart_source(self) -> None:
        self._playing.close()
        time.sleep(self._chance.uniform(0, 3))
        self._play()

    def spoil_signal(self) -> None:
        with self._spoilt(self._chance.choice((np.nan, np.inf, 3000))):
            time.sleep(self._chance.uniform(0.02, 1))

    def reload(self) -> None:
        self.daemon.process.send_signal(signal.SIGHUP)

    def pause_daemon(self) -> None:
        with _paused(self.daemon.process):
            time.sleep(self._chance.uniform(0.05, 3))

    def pause_trigger_process(self) -> None:
        since = time.monotonic()
        with _paused(self.daemon.processes[1]):
            time.sleep(self._chance.uniform(0.05, 0.6))
        self.history.pauses.append((since, time.monotonic()))

    def disarm_during_pause(self) -> None:
        """What the trigger process held when it was paused must not come out afterwards."""
        since = time.monotonic()
        with ThreadPoolExecutor(1) as pool, _paused(self.daemon.processes[1]):
            disarming = pool.submit(self._client.disarm)
            time.sleep(0.6)
            resumed_at = time.monotonic()
        disarming.result()
        self.history.pauses.append((since, time.monotonic()))
        self.watch_silence(resumed_at)

    def disarm(self) -> None:
        self._client.disarm()

    def kill_trigger_process(self) -> None:
        self.daemon.processes[1].kill()

    def hang_trigger_process(self) -> None:
        self.daemon.processes[1].suspend()

    def recover(self, cause: str | None) -> None:
        """As an operator would. Raises unless the daemon disarms for this cause, and no other."""
        if cause:
            rig.until(lambda: self._client.status()["state"] != "armed", 10)
            self._expect(cause)
            self.watch_silence()
            self._arm()
        since = time.monotonic()
        while any(len(device.received(since)) <= RECOVERED for device in self._devices):
            self._expect(None)
            if time.monotonic() > since + RECOVERY_S:
                raise TimeoutError(f"stimuli did not come back: {self._client.status()}")
            time.sleep(0.25)

    def watch_silence(self, since: float | None = None) -> None:
        """By default, from when each device's last stimulus may end."""
        now = time.monotonic()
        time.sleep(DISARMED_S + max(device.silent_after_s for device in self._devices))
        quiet = [device.quiet(since or now + device.silent_after_s) for device in self._devices]
        self.history.silences.append(all(quiet))

    def gauge(self) -> None:
        self._expect(None)
        processes = self.daemon.processes
        self._children.update(processes[1:])
        self.history.usage.append(
            Usage(
                sum(process.memory_info().rss for process in processes) / 1e6,
                sum(min(process.num_fds() for _ in range(100)) for process in processes),
                len(processes),
            )
        )

    def stop(self) -> None:
        session, history = self.daemon.stop(), self.history
        self.watch_silence()
        history.rows, history.zero = session.events(), session.zero or 0
        history.children = len(self._children)
        history.left_behind = sum(child.is_running() for child in self._children)

    def _arm(self) -> None:
        if any(device.misses_the_start for device in self._devices):
            with self._spoilt(np.nan):
                time.sleep(0.3)  # for the daemon to notice
                self._client.arm()
                self._listen()
            return
        with ThreadPoolExecutor(1) as pool:
            arming = pool.submit(self._client.arm)
            while not arming.done():
                self._listen()
                time.sleep(0.05)
            self._listen()
            arming.result()

    def _listen(self) -> None:
        for device in self._devices:
            device.listen()

    def _expect(self, cause: str | None) -> None:
        status = self._client.status()
        if (found := None if status["state"] == "armed" else status["cause"]) != cause:
            said = [line["message"] for line in self.daemon.log() if line["level"] == "error"]
            raise RuntimeError(f"the daemon is {status['state']} ({found}); it said {said[-1:]}")

    @contextmanager
    def _spoilt(self, offset: float) -> Iterator[None]:
        self._spoil = offset
        yield
        self._spoil = 0.0

    def _play(self) -> None:
        take = rig.looped(self._samples)

        def spoilt(count: int) -> Floats:
            return take(count) + self._spoil

        name, labels = self._settings["subject"], rig.labels(checks.CHANNELS)
        player = LslPlayer(
            name, checks.RATE_HZ, labels, spoilt, checks.CHUNK, error_ppm=checks.ERROR_PPM
        )
        with urgent():
            self.history.starts.append(self._playing.enter_context(player).start_time)


@contextmanager
def _paused(process: psutil.Process) -> Iterator[None]:
    process.suspend()
    try:
        yield
    finally:
        process.resume()


def live(devices: list[Device], minutes: float, chance: random.Random) -> History:
    """It lasts longer where that is too short for each fault to come once."""
    sys.setswitchinterval(0.0002)  # a device's thread would wait 5 ms for this one, which is 19°
    start = time.monotonic()
    with ExitStack() as stack:
        bench = _Bench(stack, devices, chance)
        history, faults = bench.history, bench.faults()
        gc.freeze()  # a full collection would keep the devices' threads from listening for 50 ms
        bench.recover("start")
        calm_until = time.monotonic() + min(CALM_S, CALM_SHARE * 60 * minutes)
        while time.monotonic() < calm_until:
            time.sleep(min(5, max(0, calm_until - time.monotonic())))
            bench.gauge()
        due: list[Fault] = []
        while len(history.faults) < len(faults) or time.monotonic() < start + 60 * minutes:
            inject, cause = (due := due or chance.sample(faults, len(faults))).pop()
            history.faults.append((time.monotonic(), inject.__name__))
            try:
                inject()
                bench.recover(cause)
                time.sleep(chance.uniform(0, 1))  # so that the next comes at any phase
                bench.gauge()
            except Exception as error:
                raise RuntimeError(f"no recovery from {inject.__name__}: {error}") from error
        bench.stop()
    history.seconds = time.monotonic() - start
    return history
