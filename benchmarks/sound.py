"""The real daemon on a JACK server without a card, as an independent client hears it.

python -m benchmarks.sound [onsets] [sine] [silence]
"""

import math
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import rig
from benchmarks.jack_bench import DEVICE, RATE_HZ, JackBench, missing
from benchmarks.table import HEADER, Row
from phaseloop import Client
from phaseloop.dsp.arrays import Floats
from phaseloop.dsp.circular import wrap
from phaseloop.record.reader import open_session
from phaseloop_drivers.emulators.lsl import LslPlayer
from phaseloop_drivers.loopback import confine_lsl

SOURCE_HZ, CHUNK = 500, 5
ALPHA_HZ, TREMOR_HZ = 10.0, 5.0
WANDER_HZ, WANDER_S = 0.25, 20.0  # the tremor's frequency swings by so much, with this period
LEVEL_DB = -12
SECONDS, SILENCE_S = 20, 180
LEARNING_S = 15  # the learned estimator's first fit takes some 70 cycles
NEWS_S = 0.1  # for a disarm, or a daemon's death, to reach the trigger process
Phase = Callable[[Floats], Floats]


def alpha(time_s: Floats) -> Floats:
    return math.tau * ALPHA_HZ * time_s


def tremor(time_s: Floats) -> Floats:
    return math.tau * TREMOR_HZ * time_s + WANDER_HZ * WANDER_S * np.sin(
        math.tau * time_s / WANDER_S
    )


@contextmanager
def running(
    jack: JackBench, output: dict[str, Any], hz: float, phase: Phase, baseline_s: float = 0
) -> Iterator[tuple[rig.Daemon, LslPlayer]]:
    """The daemon, and a source that is yet to be started."""
    subject = rig.settings(
        rhythm={"frequency_hz": hz},
        safety={"max_level_db": LEVEL_DB},
        protocol={"baseline_s": baseline_s},
    )
    del subject["rhythm"]["estimator"]
    subject["output"] = {"device": DEVICE, "level_db": LEVEL_DB, "delay_ms": -1000 * jack.early_s}
    subject["output"] |= output
    time_s = np.arange(SOURCE_HZ * 400) / SOURCE_HZ
    samples = 20 * np.cos(phase(time_s)) + np.random.default_rng(0).normal(300, 1, len(time_s))
    name, signal = subject["source"]["name"], rig.looped(samples[:, None])
    with rig.daemon(subject, jack.env) as daemon:
        rig.until(lambda: any(line["event"] == "armed" for line in daemon.log()))
        jack.listen()
        yield daemon, LslPlayer(name, SOURCE_HZ, ["ch1"], signal, CHUNK)


def scatter_deg(phase: Floats) -> float:
    """Three quarters lie this close to their mean."""
    mean = np.angle(np.exp(1j * phase).mean())
    return math.degrees(np.quantile(np.abs(wrap(phase - mean)), 0.75))


def onsets() -> Iterator[Row]:
    with JackBench() as jack:
        with running(jack, {"kind": "sound"}, ALPHA_HZ, alpha) as (daemon, source), source:
            time.sleep(3 + SECONDS)
            heard = jack.onsets(time.monotonic() - SECONDS)
            lead = next(line["lead_ms"] for line in daemon.log() if "lead_ms" in line)
            daemon.stop()
        cycles = np.unique(np.rint((heard - source.start_time) * ALPHA_HZ))
        share = len(cycles) / (np.ptp(cycles) + 1)
        ours, start = scatter_deg(alpha(heard - source.start_time)), time.monotonic()
        with rig.rival("block_edge", jack.name, ALPHA_HZ) as player:
            assert player.stdout
            player.stdout.readline()
            jack.listen()
            time.sleep(SECONDS / 2)
        theirs = scatter_deg(alpha(jack.onsets(start)[1:]))
    yield Row(
        f"Onsets: 75% lie within (lead {lead} ms)",
        f"{ours:.2f}°",
        f"{theirs:.1f}°, from the block's edge",
        f"{theirs / ours:.0f} times closer",
        "10°",
        ours <= 10,
    )
    yield Row("Cycles with a sound", f"{share:.0%}", "", "", "85%", share >= 0.85)


def silence() -> Iterator[Row]:
    with (
        JackBench() as jack,
        running(jack, {"kind": "sound"}, ALPHA_HZ, alpha, SILENCE_S) as (daemon, source),
        source,
    ):
        time.sleep(SILENCE_S + 5)
        heard = jack.onsets()
        daemon.stop()
    late_deg = np.degrees(wrap(alpha(heard - source.start_time)))
    first, others = np.abs(late_deg[0] - np.median(late_deg)), scatter_deg(np.radians(late_deg[1:]))
    what = f"The first sound after {SILENCE_S} s of silence is off by"
    yield Row(what, f"{first:.2f}°", f"{others:.2f}° for 75% of the rest", "", "10°", first <= 10)


def sine() -> Iterator[Row]:
    level, stops = 10 ** (LEVEL_DB / 20), {}
    output = {"kind": "sine", "ramp_s": 1}
    with JackBench() as jack, running(jack, output, TREMOR_HZ, tremor) as (daemon, source):

        def until_zero(since: float) -> float:
            time.sleep(1.5)
            times, values = jack.heard(since)
            return float(times[np.flatnonzero(values)[-1]] + jack.early_s - since)

        with source:
            time.sleep(LEARNING_S + WANDER_S)
            start = time.monotonic() - WANDER_S
            errors = {
                when: np.abs(wrap(tremor(jack.peaks(*span)[0] - source.start_time)))
                for when, span in (("in", (0, start)), ("after", (start, math.inf)))
            }
            early = jack.peaks(0, start)[0]
            session = open_session(Path(daemon.log()[0]["session"]))
            aims = np.array([float(row["planned_onset"]) for row in session.events()])
            astray_s = np.abs(early[:, None] - aims - (session.zero or 0)).min(axis=1)
            os.environ["RUNTIME_DIRECTORY"] = str(daemon.folder)
            with Client(daemon.folder / "subject.yaml") as client:
                asked_at = time.monotonic()
                client.disarm()
                stops["a disarm"] = until_zero(asked_at), NEWS_S
                client.arm()
                for target_deg in (180, 0, 170):
                    time.sleep(1)
                    client.set_target(target_deg)
            time.sleep(1)
            lost_at = time.monotonic()
        stops["a lost signal"] = until_zero(lost_at), 0.1 + 1.5 / TREMOR_HZ
        with source:
            rig.until(lambda: jack.heard(time.monotonic() - 0.3)[1].max() > 0.95 * level)
            lead_s = next(line["lead_ms"] for line in daemon.log() if "lead_ms" in line) / 1000
            daemon.process.kill()
            stops["a killed daemon"] = until_zero(time.monotonic()), NEWS_S
        wave = jack.heard()[1] / level
    for when, error in errors.items():
        what = f"Sine, {when} the first {LEARNING_S} s of signal: 75% of peaks lie within"
        error_deg = math.degrees(np.quantile(error, 0.75))
        yield Row(what, f"{error_deg:.1f}°", "", "", "10°", error_deg <= 10)
    own_deg = 360 * TREMOR_HZ * float(np.quantile(astray_s, 0.75))
    what = f"Sine, in the first {LEARNING_S} s: 75% of peaks lie this close to their aim"
    yield Row(what, f"{own_deg:.1f}°", "", "", "3°", own_deg <= 3)
    slope = np.abs(np.diff(wave)).max() * RATE_HZ / (math.tau * TREMOR_HZ)
    yield Row("Steepest slope, over a pure sine's", f"{slope:.2f}", "", "", "2", slope <= 2)
    mean = abs(wave.sum()) / np.count_nonzero(wave)
    yield Row("Mean, as a share of the peak", f"{mean:.4%}", "", "", "0.1%", mean < 0.001)
    for cause, (took_s, waiting_s) in stops.items():
        stated_s = waiting_s + lead_s + 0.5
        met = took_s <= stated_s
        yield Row(f"To zero after {cause}", f"{took_s:.2f} s", "", "", f"{stated_s:.2f} s", met)


def main() -> None:
    if reason := missing():
        sys.exit(f"This {reason}")
    confine_lsl()
    parts = {part.__name__: part for part in (onsets, sine, silence)}
    print(HEADER)
    for name in sys.argv[1:] or parts:
        print(*parts[name](), sep="\n", flush=True)


if __name__ == "__main__":
    main()
