"""The soak's hours on a simulated clock: the engine and the recorder, with a faulty source."""

import random
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import psutil

from benchmarks import rig
from benchmarks.soak import checks
from benchmarks.soak.checks import CHANNELS, CHUNK, RATE_HZ, SAFETY, TONE_HZ, TRUE_HZ
from benchmarks.soak.guards import Finding
from phaseloop.offline.simulation import simulation
from phaseloop.record.reader import open_session
from phaseloop.settings.loading import validate
from phaseloop_drivers.stream import Chunk, StreamInfo


def _faulty_chunks(hours: float, chance: random.Random) -> Iterator[Chunk | None]:
    """About one fault a minute. None is a reconnection."""
    take, arrival, lost = rig.looped(checks.signal()), 0.0, 0
    for start in range(0, round(hours * 3600 * RATE_HZ), CHUNK):
        samples = take(CHUNK)
        stamps = (start + np.arange(CHUNK)) * TONE_HZ / (RATE_HZ * TRUE_HZ)
        arrival = max(arrival, stamps[-1] + chance.expovariate(2000))
        match chance.randrange(5 * 60 * RATE_HZ // CHUNK):
            case 0:
                lost = chance.choice((1, 10, 200))
            case 1:
                samples[chance.randrange(CHUNK)] = np.nan
            case 2:
                samples += 3000
            case 3:
                arrival += chance.uniform(0.05, 2)
            case 4:
                yield None
        if lost:
            lost -= 1
        else:
            yield Chunk(samples, arrival, stamps)


def simulated(hours: float, chance: random.Random) -> Iterator[Finding]:
    subject, process = validate(rig.settings(safety=SAFETY)), psutil.Process()
    info = StreamInfo("soak", RATE_HZ, tuple(rig.labels(CHANNELS)), ("",) * CHANNELS)
    resident_mb, descriptors = [], process.num_fds()
    with tempfile.TemporaryDirectory() as out:
        with simulation(subject, Path(out), "soak") as shell:
            shell.connect(0, info)
            shell.arm(0)
            for k, chunk in enumerate(_faulty_chunks(hours, chance)):
                if chunk is None:
                    shell.connect(shell.now, info)
                else:
                    shell.feed(chunk)
                if k % 1000 == 0:
                    resident_mb.append(process.memory_info().rss / 1e6)
        session, decided = open_session(Path(out)), shell.outcome().pulses
        written = np.array([float(row["onset"]) for row in session.events()]) + (session.zero or 0)
    yield f"{decided} pulses, {len(written)} recorded", decided == len(written) > 20_000 * hours
    yield f"descriptors {descriptors}, then {process.num_fds()}", process.num_fds() == descriptors
    yield checks.judge_memory(resident_mb)
    yield from checks.judge_limits(written)
    yield from checks.judge_phase(checks.errors_deg(written))
