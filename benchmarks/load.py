"""What the real daemon and its trigger process take of the machine."""

import time
from collections.abc import Iterator
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np
import psutil

from benchmarks import rig
from benchmarks.table import Row
from phaseloop_drivers.emulators.boxes import TriggerBoxEmulator
from phaseloop_drivers.emulators.lsl import LslPlayer

SECONDS, BARE_SECONDS = 30, 10
OTHER_RHYTHMS = [
    {"channel": "ch2", "frequency_hz": 6, "max_amplitude": 1000},
    {"channel": "ch3", "frequency_hz": 20, "max_amplitude": 1000},
]


class Load(NamedTuple):
    core: float
    resident_mb: float
    lost: int
    bare_core: float  # of a program that only pulls the same samples
    crossing_core: float  # of one that also estimates the phase and fires, with no guard or record


def _core(processes: list[psutil.Process], seconds: float) -> float:
    def used_s() -> float:
        return sum(sum(process.cpu_times()[:2]) for process in processes)

    before = used_s()
    time.sleep(seconds)
    return (used_s() - before) / seconds


def _rival_core(name: str, *arguments: object) -> float:
    with rig.rival(name, *arguments) as rival:
        time.sleep(2)  # to start and connect
        return _core([psutil.Process(rival.pid)], BARE_SECONDS)


def _measure(rate_hz: int, channels: int, chunk: int, **changes: rig.Settings) -> Load:
    signal = rig.looped(rig.eeg(rate_hz, channels, 20).astype(np.float32))
    with ExitStack() as stack:
        box = stack.enter_context(TriggerBoxEmulator())
        settings = rig.settings(box.port, **changes)
        name = settings["subject"]
        stack.enter_context(LslPlayer(name, rate_hz, rig.labels(channels), signal, chunk))
        daemon = stack.enter_context(rig.daemon(settings))
        rig.until(lambda: box.pulses)
        core = _core(daemon.processes, SECONDS)
        resident = sum(process.memory_info().rss for process in daemon.processes)
        assert len(box.pulses) > 5 * SECONDS, "the daemon must be at work"
        stamps = np.concatenate([b.stamps for b in daemon.stop().chunks(0) if b.stamps is not None])
        bare = _rival_core("drain", name), _rival_core("crossing", name, box.port, 10)
    lost = round((stamps[-1] - stamps[0]) * rate_hz) + 1 - len(stamps)
    return Load(core, resident / 1e6, lost, *bare)


def load() -> Iterator[Row]:
    large = _measure(5000, 64, 50, gates={"rhythms": OTHER_RHYTHMS})
    yield Row(
        "64 channels at 5 kHz, three rhythms, chunks of 50",
        f"{large.core:.1%} of a core",
        f"bare pylsl reader {large.bare_core:.1%}",
        f"{large.lost} samples lost",
        "40%, none lost",
        large.core < 0.4 and not large.lost,
    )
    fast = _measure(30_000, 32, 640)
    yield Row(
        "32 channels at 30 kHz, chunks of 640",
        f"{fast.core:.1%} of a core",
        f"bare pylsl reader {fast.bare_core:.1%}",
        f"{fast.lost} samples lost",
        "50%, none lost",
        fast.core < 0.5 and not fast.lost,
    )
    small = _measure(1000, 8, 1)
    yield Row(
        "8 channels at 1 kHz, a sample a chunk",
        f"{small.core:.1%} of a core",
        f"bare pylsl reader {small.bare_core:.1%}, firing on crossing {small.crossing_core:.1%}",
        f"{small.core / small.bare_core:.1f} times, {small.resident_mb:.0f} MB resident",
        "1.5, 200 MB",
        small.core <= 1.5 * small.bare_core and small.resident_mb < 200,
    )
