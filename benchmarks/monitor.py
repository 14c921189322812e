"""Whether the live page, at its worst, delays the real daemon's triggers."""

import json
import os
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from urllib.parse import urlsplit

import numpy as np
import psutil

from benchmarks import browser, rig
from benchmarks.table import Row
from phaseloop_drivers.emulators.boxes import TriggerBoxEmulator
from phaseloop_drivers.emulators.lsl import LslPlayer

TONE_HZ = 25
TURN_S = 8
TURNS_S = 5 * TURN_S + 8  # with time for the browser to start
SLOW_CONNECTIONS = 20
HARMLESS_US = 100  # under 1° at 25 Hz: a ratio of smaller figures says nothing


def _trials(address: str, monitor: psutil.Process) -> Iterator[tuple[str, Callable[[], None]]]:
    """Each is set up in turn, and comes with what to do while it is timed."""

    def wait() -> None:
        time.sleep(TURN_S)

    yield "none open", wait
    with rig.rival("flood", address), rig.rival("flood", address):
        yield "flooded by two programs", wait
    before, url = set(psutil.Process().children(recursive=True)), urlsplit(address)
    with browser.tab() as page, ExitStack() as stack:
        page.goto(address)
        page.wait_for_selector("body[data-link=live]")
        ours = set(psutil.Process().children(recursive=True)) - before
        chromium = [process for process in ours if "chrom" in process.name()]
        stack.callback(_each, chromium, psutil.Process.kill)
        yield "open in Chromium", lambda: page.wait_for_timeout(1000 * TURN_S)

        _each(chromium, psutil.Process.suspend)
        request = f"GET {url.path}frame HTTP/1.1\r\nHost: {url.netloc}\r\n\r\n".encode()
        slow = [
            stack.enter_context(socket.create_connection(("127.0.0.1", url.port)))
            for _ in range(SLOW_CONNECTIONS)
        ]

        def never_read() -> None:
            for _ in range(10 * TURN_S):
                for connection in slow:
                    connection.sendall(request * 5)
                time.sleep(0.1)

        yield "slow: frozen, and replies left unread", never_read
        _each(chromium, psutil.Process.resume)

        def kill() -> None:
            for victims in (chromium, [monitor]):
                time.sleep(TURN_S / 3)
                _each(victims, psutil.Process.kill)
            time.sleep(TURN_S / 3)

        yield "killed, and then the monitor too", kill


def _each(processes: list[psutil.Process], action: Callable[[psutil.Process], None]) -> None:
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            action(process)


def page() -> Iterator[Row]:
    """On a 25 Hz tone at 1 kHz. The bare writer's deadlines lie half a cycle from the daemon's."""
    if not browser.CHROMIUM:
        yield Row("Live page", "not measured", browser.MISSING, "", "", False)
        return
    with ExitStack() as stack:
        box, other = (stack.enter_context(TriggerBoxEmulator()) for _ in range(2))
        settings = rig.settings(
            box.port,
            rhythm={"frequency_hz": TONE_HZ},
            safety={"min_interval_ms": 20, "max_late_ms": 100},  # none is left out as late
            gates={"echo_test": False},  # its pauses would count as missed cycles
            output={"pulse_ms": 1},
        )
        signal = rig.looped(rig.tone(1000, TONE_HZ, 1))
        player = stack.enter_context(LslPlayer(settings["subject"], 1000, ["ch1"], signal, 7))
        daemon = stack.enter_context(rig.daemon(settings))
        line = [sys.executable, "-m", "phaseloop", "monitor", str(daemon.folder / "subject.yaml")]
        env = os.environ | {"RUNTIME_DIRECTORY": str(daemon.folder)}
        monitor = psutil.Popen(line, env=env, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
        stack.enter_context(monitor)
        stack.callback(_each, [monitor], psutil.Process.kill)
        address = monitor.stdout.readline().decode().strip()
        rig.until(lambda: len(box.pulses) > TONE_HZ)
        first = player.start_time + round(time.monotonic() + 1.5 - player.start_time) + 0.02
        count, realtime = TURNS_S * TONE_HZ, daemon.log()[0]["realtime"]
        bare = stack.enter_context(
            rig.rival("writer", other.port, first, 1 / TONE_HZ, count, realtime)
        )
        time.sleep(first - time.monotonic())
        spans = []
        for name, act in _trials(address, monitor):
            start, used_s = time.monotonic(), sum(daemon.process.cpu_times()[:2])
            act()
            used_s = sum(daemon.process.cpu_times()[:2]) - used_s
            spans.append((name, start, time.monotonic(), used_s))
        theirs = 1e6 * np.array(json.loads(bare.communicate()[0]))
        session = daemon.stop()
        rows = [(row["planned_onset"], row["onset"]) for row in session.events()]
        planned, written = np.array(rows, dtype=float).T + (session.zero or 0)
    deadlines = first + np.arange(count) / TONE_HZ
    for name, start, end, used_s in spans:
        inside = (planned > start) & (planned < end)
        ours = 1e6 * (written - planned)[inside]
        missed = int((np.rint(np.diff(planned[inside]) * TONE_HZ) - 1).sum())
        beside = theirs[(deadlines > start) & (deadlines < end)]
        tail, bare_tail = (np.quantile(late, 0.95) for late in (ours, beside))
        yield Row(
            f"Live page {name}",
            f"lateness p95 {tail:.0f} µs, most {ours.max():.0f} µs",
            f"bare writer {bare_tail:.0f} µs, {beside.max():.0f} µs",
            f"{missed} of {len(ours) + missed} missed, {used_s / (end - start):.1%} of a core",
            f"none missed, p95 twice the bare writer's or {HARMLESS_US} µs",
            not missed and tail <= max(2 * bare_tail, HARMLESS_US),
        )
