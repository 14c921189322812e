"""When the real daemon acts, beside bare programs that run at the same time."""

import json
import os
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pylsl

from benchmarks import rig
from benchmarks.table import Row
from phaseloop.dsp.arrays import Floats
from phaseloop.dsp.circular import PhaseError, summarise
from phaseloop_drivers.emulators.boxes import TriggerBoxEmulator
from phaseloop_drivers.emulators.lsl import LslPlayer

RUNS, TRIGGERS = 5, 600
PUSHES = 3000
TONE_HZ, CYCLES = 10.3, 400


def _lateness_us(realtime: bool) -> list[float] | None:
    """Our median and 99th percentile, then the bare writer's. None if priority is not allowed.

    On a 25 Hz tone. The bare writer's deadlines lie half a cycle from the daemon's.
    """
    subject: rig.Settings = {
        "rhythm": {"frequency_hz": 25},
        "safety": {"min_interval_ms": 20, "max_late_ms": 100},  # so that none is left out as late
        "output": {"pulse_ms": 1},
    }
    with ExitStack() as stack:
        box, other = (stack.enter_context(TriggerBoxEmulator()) for _ in range(2))
        settings = rig.settings(box.port, **subject)
        # Chunks of 7 drift through the cycle, so both writers meet the same interference.
        player = LslPlayer(settings["subject"], 1000, ["ch1"], rig.looped(rig.tone(1000, 25, 1)), 7)
        stack.enter_context(player)
        daemon = stack.enter_context(rig.daemon(settings))
        rig.until(box.pulses.__len__)
        if realtime and not daemon.log()[0]["realtime"]:
            return None
        if not realtime:
            os.sched_setscheduler(daemon.processes[1].pid, os.SCHED_OTHER, os.sched_param(0))
        first = player.start_time + round(time.monotonic() + 2 - player.start_time) + 0.02
        bare = stack.enter_context(rig.rival("writer", other.port, first, 0.04, TRIGGERS, realtime))
        theirs = 1e6 * np.array(json.loads(bare.communicate()[0]))
        rows = daemon.stop().events()[-TRIGGERS:]
    ours = np.array([1e6 * (float(r["onset"]) - float(r["planned_onset"])) for r in rows])
    # The record counts whole microseconds.
    return [float(us) for x in (ours, theirs) for us in np.quantile(x.round(), [0.5, 0.99])]


def _lateness(realtime: bool) -> Iterator[Row]:
    """A few stalls of the machine decide a 99th percentile, so the median run counts."""
    if not (runs := [run for _ in range(RUNS) if (run := _lateness_us(realtime))]):
        return
    mid, tail, bare_mid, bare_tail = np.median(runs, axis=0)
    ratios = sorted(max(run[1], 1) / max(run[3], 1) for run in runs)
    ratio = float(np.median(ratios))
    yield Row(
        f"Write lateness, {'with' if realtime else 'without'} real-time priority",
        f"median {mid:.0f} µs, p99 {tail:.0f} µs",
        f"bare writer {bare_mid:.0f} µs, {bare_tail:.0f} µs",
        f"p99 {ratio:.1f} times ({ratios[0]:.1f} to {ratios[-1]:.1f})",
        "1.5",
        ratio <= 1.5,
    )


def lateness() -> Iterator[Row]:
    yield from _lateness(realtime=True)
    yield from _lateness(realtime=False)


def hand_over() -> Iterator[Row]:
    """At 250 Hz, a sample at a time, pushed in turn to the daemon and to two bare programs."""
    rate_hz = 250
    samples = rig.eeg(rate_hz, 8, 60).astype(np.float32)
    with ExitStack() as stack:
        box = stack.enter_context(TriggerBoxEmulator())
        settings = rig.settings(box.port)
        names = [settings["subject"] + suffix for suffix in ("", "-pulled", "-relayed")]
        outlets = [
            pylsl.StreamOutlet(pylsl.StreamInfo(name, "EEG", 8, rate_hz, "float32", name))
            for name in names
        ]
        probe = {"PYTHONPATH": str(Path(__file__).with_name("probe"))}
        daemon = stack.enter_context(rig.daemon(settings, probe))
        rivals = (
            stack.enter_context(rig.rival("puller", names[1], PUSHES)),
            stack.enter_context(rig.rival("relay", names[2], PUSHES, 10)),
        )
        rig.until(lambda: all(outlet.have_consumers() for outlet in outlets))
        start, pushed = time.monotonic(), []
        for k, sample in enumerate(samples[: 2 * PUSHES]):
            time.sleep(max(0, start + k / rate_hz - time.monotonic()))
            pushed.append(time.monotonic())
            outlets[0].push_sample(sample, start + k / rate_hz)
            for turn in (1, 2):
                time.sleep(max(0, start + (k + turn / 3) / rate_hz - time.monotonic()))
                outlets[turn].push_sample(sample, time.monotonic())
        pull, relay = (1e6 * float(np.median(json.loads(r.communicate()[0]))) for r in rivals)
        daemon.stop()
        aimed = np.array(json.loads((daemon.folder / "aims.json").read_text()))
    update = 1e6 * float(np.median(aimed - np.array(pushed)[np.searchsorted(pushed, aimed) - 1]))
    yield Row(
        "Sample pushed to deadline updated",
        f"{update:.0f} µs",
        f"pylsl push to pull {pull:.0f} µs, with a bare estimate and relay {relay:.0f} µs",
        f"{update / pull:.1f} times (the relay {relay / pull:.1f})",
        "2.5",
        update / pull <= 2.5,
    )


def phase() -> Iterator[Row]:
    """A 10.3 Hz tone at 1 kHz in chunks of 10, with the daemon set to 10 Hz.

    The bare writer is told the true phase, so its error is that of the machine and the pty alone.
    """
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        ports = [folder / name for name in ("daemon", "crossing", "bare")]
        boxes = stack.enter_context(rig.rival("boxes", *ports))
        rig.until(ports[-1].exists)
        settings = rig.settings(str(ports[0]), rhythm={"estimator": "cecht"})
        name, signal = settings["subject"], rig.looped(rig.tone(1000, TONE_HZ, 10))
        player = stack.enter_context(LslPlayer(name, 1000, ["ch1"], signal, 10))
        daemon = stack.enter_context(rig.daemon(settings))
        start = player.start_time + 100.5 / TONE_HZ  # warmed up, and at a trough
        with (
            rig.rival("crossing", name, ports[1], TONE_HZ),
            rig.rival("writer", ports[2], start, 1 / TONE_HZ, CYCLES, True) as writer,
        ):
            writer.wait()
            time.sleep(0.2)
        session = daemon.stop()
        written = [float(row["onset"]) + (session.zero or 0) for row in session.events()]
        seen = json.loads(boxes.communicate()[0])
    turns = [TONE_HZ * (np.array(times) - start) for times in (written, *seen)]
    own, ours, crossing, bare = (
        _error(t[(t > 0) & (t < CYCLES)] - target)
        for t, target in zip(turns, (0.5, 0.5, 0.5, 0), strict=True)
    )
    share = ours.count / CYCLES
    beside = f"firing on crossing {crossing.count / CYCLES:.1%}"
    yield Row("Tone: cycles at the pty", f"{share:.1%}", beside, "", "95%", share >= 0.95)
    for where, error in (("as written", own), ("at the pty", ours)):
        beside = f"bare writer {bare.bias_deg:+.2f}°, on crossing {crossing.bias_deg:+.1f}°"
        bias = error.bias_deg
        yield Row(f"Tone: bias {where}", f"{bias:+.2f}°", beside, "", "1°", abs(bias) <= 1)
        beside = f"bare writer {bare.spread_deg:.2f}°, on crossing {crossing.spread_deg:.1f}°"
        ratio = crossing.spread_deg / error.spread_deg
        jitter = f"{error.spread_deg:.2f}°", beside, f"{ratio:.0f} times less"
        yield Row(f"Tone: jitter {where}", *jitter, "20", ratio >= 20)


def _error(turns: Floats) -> PhaseError:
    error = summarise(2 * np.pi * turns)
    assert error, "every contender must have fired"
    return error
