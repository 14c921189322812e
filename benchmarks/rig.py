"""The real daemon with everything on: recording, tracking, learning and logging."""

import json
import os
import subprocess
import sys
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from phaseloop.dsp.arrays import Floats
from phaseloop.record.reader import Session, open_session
from phaseloop_drivers.emulators.crystal import Signal
from phaseloop_drivers.emulators.subject import SimulatedSubject

Settings = dict[str, Any]


def settings(port: str = "/dev/null", **changes: Settings) -> Settings:
    """Each section of `changes` is merged into the default one."""
    name = f"bench-{uuid.uuid4().hex[:8]}"
    default: Settings = {
        "source": {"kind": "lsl", "name": name},
        "rhythm": {"channel": "ch1", "frequency_hz": 10, "target_deg": 0, "estimator": "learned"},
        "output": {"kind": "serial", "port": port},
        "safety": {"min_interval_ms": 50, "start_armed": True},
    }
    merged = {key: default.get(key, {}) | changes.get(key, {}) for key in default | changes}
    return {"subject": name} | merged


def labels(channels: int) -> list[str]:
    return [f"ch{k + 1}" for k in range(channels)]


def eeg(rate_hz: float, channels: int, seconds: float, frequency_hz: float = 10) -> Floats:
    """The simulated subject on every channel, each with noise of its own."""
    person = SimulatedSubject(rate_hz, frequency_hz).take(round(rate_hz * seconds))
    noise = np.random.default_rng(0).standard_normal((len(person), channels), np.float32)
    return np.asarray(person[:, None] + noise, np.float64)


def tone(rate_hz: float, frequency_hz: float, seconds: float) -> Floats:
    """With offset and mains."""
    turn = 2 * np.pi * np.arange(round(rate_hz * seconds)) / rate_hz
    return np.asarray(20 * np.cos(frequency_hz * turn) + 5000 + 30 * np.sin(50 * turn))[:, None]


def looped(samples: Floats) -> Signal:
    """Made beforehand, so that the sender takes little of the machine."""
    taken = 0

    def take(count: int) -> Floats:
        nonlocal taken
        taken += count
        return samples.take(range(taken - count, taken), axis=0, mode="wrap")

    return take


def until(condition: Callable[[], object], seconds: float = 60) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError("the daemon did not do what was waited for")
        time.sleep(0.05)


@dataclass(frozen=True)
class Daemon:
    process: psutil.Popen
    folder: Path

    @property
    def processes(self) -> list[psutil.Process]:
        return [self.process, *self.process.children()]

    def log(self) -> list[dict[str, Any]]:
        return [json.loads(line) for line in (self.folder / "log").read_text().split("\n")[:-1]]

    def command(self, name: str) -> int:
        line = [sys.executable, "-m", "phaseloop", name, str(self.folder / "subject.yaml")]
        env = os.environ | {"RUNTIME_DIRECTORY": str(self.folder)}
        return subprocess.run(line, env=env, stdout=subprocess.DEVNULL).returncode

    def stop(self) -> Session:
        self.process.terminate()
        if status := self.process.wait():
            raise RuntimeError(f"the daemon ended with status {status}")
        return open_session(Path(self.log()[0]["session"]))


@contextmanager
def daemon(subject: Settings, env: Mapping[str, str] | None = None) -> Iterator[Daemon]:
    with tempfile.TemporaryDirectory() as scratch, Path(scratch, "log").open("w") as log:
        path = Path(scratch, "subject.yaml")
        path.write_text(json.dumps(subject))
        places = {"RUNTIME_DIRECTORY": scratch, "STATE_DIRECTORY": scratch}
        line = [sys.executable, "-m", "phaseloop", "run", str(path)]
        with psutil.Popen(line, env={**os.environ, **places, **(env or {})}, stdout=log) as process:
            try:
                yield Daemon(process, Path(scratch))
            finally:
                if process.is_running():
                    process.kill()


@contextmanager
def rival(name: str, *arguments: object) -> Iterator["subprocess.Popen[str]"]:
    """One of `benchmarks.rivals`, in a process of its own as the daemon is."""
    line = [sys.executable, "-m", "benchmarks.rivals", name, *map(str, arguments)]
    with subprocess.Popen(
        line, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as process:
        try:
            yield process
        finally:
            process.kill()
