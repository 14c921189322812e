"""The engine on a simulated clock, and the folder that it leaves."""

import json
import shutil
from array import array
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from phaseloop.dsp.circular import summarise
from phaseloop.engine.ideal_output import IdealOutput
from phaseloop.engine.stage3_phase.worker import Worker
from phaseloop.engine.stage6_interlock.interlock import Totals
from phaseloop.engine.trigger import Report, Trigger, Written
from phaseloop.errors import PhaseloopError
from phaseloop.offline.markers import FAULTS
from phaseloop.offline.outcome import Outcome
from phaseloop.offline.recorded_output import RecordedOutput
from phaseloop.record import layout
from phaseloop.record.events import EventFile
from phaseloop.record.played import WAVE
from phaseloop.record.recorded_engine import RecordedEngine
from phaseloop.record.writer import SessionWriter
from phaseloop.settings.model import Settings
from phaseloop_drivers.errors import printable
from phaseloop_drivers.stream import Chunk

FLUSH_VALUES = 20_000  # large enough to encode quickly, and small enough to stay in the cache
CHUNK_COSTS_VALUES = 8  # what its own objects take while it waits
DRAFT = ".replay.new"
DERIVED = ("report.html", "response.json", "response.png", WAVE)


class Simulation(RecordedEngine):
    """An engine with a stand-in for its trigger process. `on_pulse` hears when each pulse lands."""

    def __init__(
        self,
        settings: Settings,
        totals: Totals,
        writer: SessionWriter,
        worker: Worker | None = None,
        on_pulse: Callable[[Trigger, float], None] | None = None,
        output: RecordedOutput | IdealOutput | None = None,
    ) -> None:
        self._output = output or IdealOutput()
        super().__init__(settings, totals, writer, self._output, worker=worker)
        self._on_pulse, self._events = on_pulse, EventFile(writer.folder / layout.EVENTS)
        self._unflushed = 0
        self._errors_deg = array("f")
        self._faults: Counter[str] = Counter()
        self._causes: dict[object, str] = {}  # the first message of each kind
        self._stops: list[tuple[float, str]] = []

    def _advance(self, now: float) -> None:
        if now >= self._output.due_at:
            for report in self._output.reports(now):
                self.hear(now, report)
        self.now = now

    def hear(self, now: float, report: Report) -> None:
        super().hear(now, report)
        if isinstance(report, Written):
            (trigger, pulse, at), rows, zero = report, self.writer.rows, self.writer.zero or 0.0
            output = self.settings.output
            sine = output.kind == "sine"
            duration_s = 1 / trigger.frequency_hz if sine else output.pulse_ms / 1000
            self._events.confirm(rows.row(trigger, pulse, zero, at, duration_s, "simulated"))
            if self._on_pulse:
                self._on_pulse(trigger, at + rows.output_delay_s - zero)

    def notice(self, event: str, /, **fields: Any) -> None:
        super().notice(event, **fields)
        if event == "scored":
            self._errors_deg.extend(error for _, error in fields["scores"])
        elif event == "disarmed":
            zero = self.writer.zero
            self._stops.append((0.0 if zero is None else self.now - zero, fields["cause"]))
        elif event in FAULTS and event != "stale_data":  # which every long chunk would give
            self._faults[event] += 1
            if message := fields.get("message"):
                kind = (event, fields.get("reason"), fields.get("channel"))
                self._causes.setdefault(kind, printable(message))

    def feed(self, chunk: Chunk) -> float:
        wanted_at = super().feed(chunk)
        self._unflushed += chunk.samples.size + CHUNK_COSTS_VALUES
        if self._unflushed > FLUSH_VALUES:
            self.writer.flush()
            self._unflushed = 0
        return wanted_at

    def close(self) -> None:
        self._events.close()

    def outcome(self) -> Outcome:
        status, achieved = self.status(self.now), summarise(np.radians(self._errors_deg))
        pulses, withheld = status.fired + status.sham, Counter(status.withheld)
        return Outcome(
            pulses,
            withheld,
            achieved,
            self._faults,
            tuple(self._stops),
            remarks=tuple(self._causes.values()),
        )


@contextmanager
def simulation(
    settings: Settings,
    out: Path,
    origin: str,
    totals: Totals | None = None,
    worker: Worker | None = None,
    on_pulse: Callable[[Trigger, float], None] | None = None,
    output: RecordedOutput | IdealOutput | None = None,
) -> Iterator[Simulation]:
    """A simulation whose record appears in `out` only if it runs to its end."""
    totals = totals or Totals(settings.protocol.seed or 0)
    with (
        _draft(out) as draft,
        closing(SessionWriter(draft, settings, totals, "replay", origin)) as writer,
        closing(Simulation(settings, totals, writer, worker, on_pulse, output)) as engine,
    ):
        yield engine
        engine.finish(engine.now)


@contextmanager
def _draft(out: Path) -> Iterator[Path]:
    earlier, existed, draft = _holds_replay(out), out.exists(), out / DRAFT
    if existed and not out.is_dir():
        raise PhaseloopError(f"{out} is a file. Give --out a folder.")
    out.mkdir(layout.FOLDER_MODE, parents=True, exist_ok=True)
    shutil.rmtree(draft, ignore_errors=True)  # left by a replay that was killed
    try:
        draft.mkdir(layout.FOLDER_MODE)
        yield draft
        # What was made from an earlier replay would pass for this one's.
        for name in DERIVED if earlier else ():
            (out / name).unlink(missing_ok=True)
        for name in layout.FILES:
            (draft / name).replace(out / name)
    finally:
        shutil.rmtree(draft, ignore_errors=True)
        if not existed:
            with suppress(OSError):
                out.rmdir()  # if it is still empty


def _holds_replay(out: Path) -> bool:
    """Only an earlier replay is ever overwritten: any other record there is an error."""
    found = [name for name in layout.FILES if (out / name).exists()]
    with suppress(OSError, ValueError, KeyError, TypeError):
        if json.loads((out / layout.DESCRIPTION).read_bytes())["kind"] == "replay":
            return True
    if found:
        raise PhaseloopError(
            f"{out / found[0]} exists, and no replay wrote it. Give --out a new folder."
        )
    return False
