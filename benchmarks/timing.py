"""When the real daemon acts, beside bare programs that run at the same time."""

import json
import os
import time
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pylsl

from benchmarks import rig
from benchmarks.table import Row
from phaseloop.dsp.circular import summarise
from phaseloop_drivers.emulators.boxes import TriggerBoxEmulator
from phaseloop_drivers.emulators.lsl import LslPlayer

TRIGGERS = 3000
PUSHES = 3000


def lateness() -> Iterator[Row]:
    """On a 25 Hz tone. The bare writer's deadlines lie half a cycle from the daemon's."""
    subject: rig.Settings = {
        "rhythm": {"frequency_hz": 25},
        "safety": {"min_interval_ms": 20, "max_late_ms": 100},  # so that none is left out as late
        "output": {"pulse_ms": 1},
    }
    for realtime in (True, False):
        with ExitStack() as stack:
            box, other = (stack.enter_context(TriggerBoxEmulator()) for _ in range(2))
            settings = rig.settings(box.port, **subject)
            # Chunks of 7 drift through the cycle, so both writers meet the same interference.
            player = LslPlayer(
                settings["subject"], 1000, ["ch1"], rig.looped(rig.tone(1000, 25, 1)), 7
            )
            stack.enter_context(player)
            daemon = stack.enter_context(rig.daemon(settings))
            rig.until(box.pulses.__len__)
            if realtime and not daemon.log()[0]["realtime"]:
                continue
            if not realtime:
                os.sched_setscheduler(daemon.processes[1].pid, os.SCHED_OTHER, os.sched_param(0))
            first = player.start_time + round(time.monotonic() + 2 - player.start_time) + 0.02
            bare = stack.enter_context(
                rig.rival("writer", other.port, first, 0.04, TRIGGERS, realtime)
            )
            theirs = 1e6 * np.array(json.loads(bare.communicate()[0]))
            rows = daemon.stop().events()[-TRIGGERS:]
        ours = np.array([1e6 * (float(r["onset"]) - float(r["planned_onset"])) for r in rows])
        # The record counts whole microseconds.
        (mid, tail), (bare_mid, bare_tail) = (
            np.quantile(x.round(), [0.5, 0.99]) for x in (ours, theirs)
        )
        ratio = max(tail, 1) / max(bare_tail, 1)
        yield Row(
            f"Write lateness, {'with' if realtime else 'without'} real-time priority",
            f"median {mid:.0f} µs, p99 {tail:.0f} µs",
            f"bare writer {bare_mid:.0f} µs, {bare_tail:.0f} µs",
            f"p99 {ratio:.1f} times",
            "2",
            ratio <= 2,
        )


def hand_over() -> Iterator[Row]:
    """At 250 Hz, a sample at a time, pushed in turn to the daemon and to a bare reader."""
    rate_hz = 250
    samples = rig.eeg(rate_hz, 8, 60).astype(np.float32)
    with ExitStack() as stack:
        box = stack.enter_context(TriggerBoxEmulator())
        settings = rig.settings(box.port)
        names = settings["subject"], settings["subject"] + "-bare"
        ours, theirs = (
            pylsl.StreamOutlet(pylsl.StreamInfo(name, "EEG", 8, rate_hz, "float32", name))
            for name in names
        )
        probe = {"PYTHONPATH": str(Path(__file__).with_name("probe"))}
        daemon = stack.enter_context(rig.daemon(settings, probe))
        bare = stack.enter_context(rig.rival("puller", names[1], PUSHES))
        rig.until(lambda: ours.have_consumers() and theirs.have_consumers())
        start, pushed = time.monotonic(), []
        for k, sample in enumerate(samples[: 2 * PUSHES]):
            time.sleep(max(0, start + k / rate_hz - time.monotonic()))
            pushed.append(time.monotonic())
            ours.push_sample(sample, start + k / rate_hz)
            time.sleep(max(0, start + (k + 0.5) / rate_hz - time.monotonic()))
            theirs.push_sample(sample, time.monotonic())
        pull = 1e6 * float(np.median(json.loads(bare.communicate()[0])))
        daemon.stop()
        aimed = np.array(json.loads((daemon.folder / "aims.json").read_text()))
    update = 1e6 * float(np.median(aimed - np.array(pushed)[np.searchsorted(pushed, aimed) - 1]))
    yield Row(
        "Sample pushed to deadline updated",
        f"{update:.0f} µs",
        f"pylsl push to pull {pull:.0f} µs",
        f"{update / pull:.1f} times",
        "3",
        update / pull <= 3,
    )


def phase() -> Iterator[Row]:
    """A 10.3 Hz tone at 1 kHz in chunks of 10, with the daemon set to 10 Hz."""
    tone_hz, seconds = 10.3, 30
    with ExitStack() as stack:
        box, other = (stack.enter_context(TriggerBoxEmulator()) for _ in range(2))
        settings = rig.settings(box.port, rhythm={"estimator": "cecht"})
        name, signal = settings["subject"], rig.looped(rig.tone(1000, tone_hz, 10))
        player = stack.enter_context(LslPlayer(name, 1000, ["ch1"], signal, 10))
        stack.enter_context(rig.daemon(settings))
        stack.enter_context(rig.rival("crossing", name, other.port, tone_hz))
        rig.until(lambda: box.pulses and len(other.pulses) > 10)
        start = time.monotonic()
        time.sleep(seconds + 0.1)
    times = [[p.time for p in b.pulses if 0 <= p.time - start < seconds] for b in (box, other)]
    ours, theirs = (
        summarise(2 * np.pi * tone_hz * (np.array(t) - player.start_time)) for t in times
    )
    assert ours
    assert theirs
    share, bare_share = (len(t) / (seconds * tone_hz) for t in times)
    beside, ratio = "firing on crossing", theirs.spread_deg / ours.spread_deg
    yield Row(
        "Tone: cycles seen", f"{share:.1%}", f"{beside} {bare_share:.1%}", "", "95%", share >= 0.95
    )
    bias = f"{ours.bias_deg:+.2f}°", f"{beside} {theirs.bias_deg:+.1f}°"
    yield Row("Tone: bias at the pty", *bias, "", "1°", abs(ours.bias_deg) <= 1)
    spread = f"{ours.spread_deg:.2f}°", f"{beside} {theirs.spread_deg:.1f}°"
    yield Row("Tone: jitter at the pty", *spread, f"{ratio:.0f} times less", "20", ratio >= 20)
