"""Judges one real run of the soak: its record, against what the devices received."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from benchmarks.soak import checks
from benchmarks.soak.devices import LEAD_S, READ_S, Device, Ear
from benchmarks.soak.guards import Finding
from phaseloop.dsp.arrays import Floats

COLUMNS = (
    "Output",
    "Minutes",
    "Faults",
    "Received",
    "Confirmed, in doubt",
    "Shortest interval",
    "Most in a minute",
    "Median error",
    "99% within",
    "Memory",
    "Passed",
)
MOST_BIAS_DEG = 10
LEAST_CONFIRMED = 0.9  # a record that doubts everything would agree with anything


class Usage(NamedTuple):
    """Of the daemon and its children together."""

    resident_mb: float
    descriptors: int
    processes: int


@dataclass
class History:
    starts: list[float] = field(default_factory=list)  # of the tone, with each new source
    faults: list[tuple[float, str]] = field(default_factory=list)
    pauses: list[tuple[float, float]] = field(default_factory=list)  # of the trigger process
    silences: list[bool] = field(default_factory=list)  # whether each time disarmed was one
    usage: list[Usage] = field(default_factory=list)
    rows: list[dict[str, str]] = field(default_factory=list)
    zero: float = 0.0
    seconds: float = 0.0
    children: int = 0
    left_behind: int = 0

    def errors_deg(self, times: Floats) -> Floats:
        starts = np.array(self.starts)[np.searchsorted(self.starts, times) - 1]
        return checks.errors_deg(times - starts)

    def place(self, times: Floats) -> str:
        """Where to look for the first few of these."""
        places = []
        for time in times[:3]:
            at, name = max([(self.zero, "the start"), *(f for f in self.faults if f[0] <= time)])
            places.append(f"{time - at:.2f} s after {name}")
        return f" ({', '.join(places)})" if places else ""


class Verdict:
    def __init__(self, history: History, devices: list[Device]) -> None:
        self._history, self._devices = history, devices
        self._onsets = np.array([float(row["onset"]) for row in history.rows]) + history.zero
        self._deliveries = np.array([row["delivery"] for row in history.rows])
        self._sure = self._deliveries == "confirmed"
        self._steady = self._sure.copy()  # the rows whose phase is judged
        if devices[0].runs_on_s:
            # The top of a wave that has just begun to rise is not its peak of phase, and after an
            # underrun the wave takes over a cycle to be steered back.
            follows = np.diff(self._onsets, prepend=-np.inf) < 1.5 / checks.TONE_HZ
            self._steady &= follows & np.roll(self._sure, 1)

    def findings(self) -> Iterator[Finding]:
        history, silences = self._history, self._history.silences
        faults = Counter(name for _, name in history.faults)
        yield f"recovered from {faults.total()} faults: {dict(faults)}", faults.total() > 0
        yield f"silent in {sum(silences)} of {len(silences)} times disarmed", all(silences)
        resident_mb, descriptors, processes = zip(*history.usage, strict=True)
        yield checks.judge_memory(resident_mb)
        first, last = descriptors[0], descriptors[-1]
        yield f"descriptors {first}, then {last}", last <= first
        text = f"{history.children} trigger processes, {history.left_behind} left behind"
        yield text, not history.left_behind and max(processes) == 2
        yield from _named("the record", self._of_the_record())
        for device in self._devices:
            yield from _named(device.name, self._of(device))

    def cells(self) -> list[str]:
        """The columns between the output's name and whether it passed."""
        history, sure = self._history, self._sure.sum()
        received, rows = self._matched(self._devices[0])
        errors = history.errors_deg(self._timed(received, rows))
        early, late = checks.warm_and_last([usage.resident_mb for usage in history.usage])
        return [
            f"{history.seconds / 60:.1f}",
            str(len(history.faults)),
            str(np.sum(rows >= 0)),
            f"{sure}, {len(self._sure) - sure}",
            f"{checks.shortest_ms(received[rows >= 0]):.1f} ms",
            str(checks.most_in_a_minute(received[rows >= 0])),
            f"{np.median(errors):+.1f}°",
            f"{np.quantile(np.abs(errors), 0.99):.1f}°",
            f"{late - early:+.1f} MB",
        ]

    def _of_the_record(self) -> Iterator[Finding]:
        yield str(dict(Counter(self._deliveries.tolist()))), self._sure.mean() >= LEAST_CONFIRMED
        yield from checks.judge_limits(self._onsets)
        yield from checks.judge_phase(self._history.errors_deg(self._onsets[self._steady]))

    def _of(self, device: Device) -> Iterator[Finding]:
        history, (received, rows) = self._history, self._matched(device)
        strays = self._unexplained(device, received[rows < 0])
        text = f"{len(received)} received, {len(strays)} without a row{history.place(strays)}"
        yield text, not len(strays)
        missed = self._onsets[np.setdiff1d(np.flatnonzero(self._sure), rows)]
        if device is not self._devices[0]:  # a card plays on while nothing can write the mark
            for start, stop in history.pauses:
                missed = missed[(missed < start) | (missed > stop)]
        yield f"{len(missed)} confirmed rows not received{history.place(missed)}", not len(missed)
        yield from checks.judge_limits(received[rows >= 0])
        errors = history.errors_deg(self._timed(received, rows))
        lags = np.where(rows >= 0, received - self._onsets[rows], 0)
        bias, most = float(np.median(errors)), float(np.quantile(np.abs(errors), 0.99))
        text = f"median error {bias:+.1f}°, 99% within {most:.1f}°; at worst "
        text += (
            f"{1000 * lags.max():.1f} ms after its row{history.place(received[[lags.argmax()]])}"
        )
        yield text, abs(bias) < MOST_BIAS_DEG and most < checks.MOST_ERROR_DEG
        yield from device.findings()

    def _matched(self, device: Device) -> tuple[Floats, NDArray[np.intp]]:
        """When each stimulus was received, and its row or -1. No row serves twice."""
        received = device.received()
        rows = np.searchsorted(self._onsets, received + device.early_s) - 1
        rows[(received - self._onsets[rows] >= READ_S) | (np.diff(rows, prepend=-1) == 0)] = -1
        return received, rows

    def _unexplained(self, device: Device, rowless: Floats) -> Floats:
        """Neither a wave's rise or fade, nor the second piece of a sound that an underrun tore."""
        if device.runs_on_s:
            onsets, (before_s, after_s) = self._onsets, device.runs_on_s
        elif isinstance(device, Ear):
            onsets, before_s, after_s = self._onsets[~self._sure], device.early_s, LEAD_S
        else:
            return rowless
        first, last = np.searchsorted(onsets, [rowless - after_s, rowless + before_s])
        return np.asarray(rowless[first == last])

    def _timed(self, received: Floats, rows: NDArray[np.intp]) -> Floats:
        return np.asarray(received[(rows >= 0) & self._steady[rows]])


def _named(name: str, findings: Iterator[Finding]) -> Iterator[Finding]:
    return ((f"{name}: {text}", good) for text, good in findings)
