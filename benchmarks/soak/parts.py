"""Runs one part of the soak: a simulated one, or the real daemon with one output."""

import multiprocessing
import os
import random
import traceback
from collections.abc import Callable, Iterator
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import NamedTuple

import psutil

from benchmarks import jack_bench
from benchmarks.soak.devices import Ear, outputs
from benchmarks.soak.guards import Finding, hidden_faults
from benchmarks.soak.live import live
from benchmarks.soak.simulated import simulated
from benchmarks.soak.verdict import Verdict

SIMULATED: dict[str, Callable[[float, random.Random], Iterator[Finding]]] = {
    "simulated": simulated,
    "hidden_faults": hidden_faults,
}
OVERDUE_S = 300  # beyond a part's length, after which it has hung
SIMULATED_HOUR_S = 300  # several times what one takes


class Part(NamedTuple):
    name: str
    length: float  # simulated hours, or real minutes
    seed: int


class Result(NamedTuple):
    findings: list[Finding]
    cells: list[str] | None = None

    @property
    def passed(self) -> bool:
        return all(good for _, good in self.findings)


def _soak(part: Part) -> Result:
    if part.name in SIMULATED:
        os.nice(19)  # it takes a whole core, and a real daemon may run beside it
        return Result(list(SIMULATED[part.name](part.length, random.Random(part.seed))))
    devices = outputs()[part.name]
    if isinstance(devices[0], Ear) and (reason := jack_bench.missing()):
        return Result([(f"not run, since it {reason}", False)])
    history = live(devices, part.length, random.Random(f"{part.seed} {part.name}"))
    verdict = Verdict(history, devices)
    return Result(list(verdict.findings()), verdict.cells())


def _answer(part: Part, pipe: Connection) -> None:
    try:
        pipe.send(_soak(part))
    except Exception as error:
        traceback.print_exc()
        pipe.send(Result([(str(error), False)]))


def apart(part: Part) -> Result:
    """In a process of its own, so that no part's crash, hang or memory touches another."""
    ours, theirs = multiprocessing.Pipe(duplex=False)
    process = multiprocessing.get_context("spawn").Process(target=_answer, args=(part, theirs))
    with theirs:
        process.start()
    result = Result([("it crashed or hung", False)])
    unit_s = SIMULATED_HOUR_S if part.name in SIMULATED else 60
    with ours, suppress(EOFError):
        if ours.poll(part.length * unit_s + OVERDUE_S):
            result = ours.recv()
    process.join(10)
    if process.is_alive():
        for child in psutil.Process(process.pid).children(recursive=True):
            with suppress(psutil.NoSuchProcess):
                child.kill()
        process.kill()
    lines = (
        f"{'ok    ' if ok else 'FAILED'} {part.name}: {text}\n" for text, ok in result.findings
    )
    print("".join(lines), end="", flush=True)
    return result
