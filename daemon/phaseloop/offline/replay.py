"""The engine on a recording or a session, on a simulated clock."""

import json
from array import array
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from phaseloop.dsp.circular import PhaseError, summarise
from phaseloop.engine.engine import Carried
from phaseloop.engine.follower import InlineWorker, Worker
from phaseloop.engine.review import Findings
from phaseloop.engine.trigger import Trigger
from phaseloop.errors import PhaseloopError
from phaseloop.record import layout
from phaseloop.record.events import EventFile
from phaseloop.record.reader import Session
from phaseloop.record.shell import Shell, row_format
from phaseloop.record.writer import SessionWriter
from phaseloop.settings.loading import validate
from phaseloop.settings.model import Subject
from phaseloop.settings.rules import check_against
from phaseloop_drivers.recording import Recording
from phaseloop_drivers.stream import Block

FLUSH_VALUES = 20_000
COMMANDS = ("connect", "disconnect", "arm", "disarm", "reload")


@dataclass(frozen=True)
class Outcome:
    pulses: int
    withheld: Counter[str]
    achieved: PhaseError | None

    def __str__(self) -> str:
        reasons = ", ".join(f"{reason} {n}" for reason, n in self.withheld.most_common() if n)
        achieved = (
            f"{self.achieved}, over {self.achieved.count}" if self.achieved else "not measured"
        )
        return (
            f"Triggers: {self.pulses}\nCycles withheld: {reasons or 'none'}\n"
            f"Achieved phase error: {achieved}"
        )


class Simulation(Shell):
    """A shell whose output writes every pulse on time. `on_pulse` hears when each one lands."""

    def __init__(
        self,
        subject: Subject,
        carried: Carried,
        writer: SessionWriter,
        worker: Worker | None = None,
        on_pulse: Callable[[Trigger, float], None] | None = None,
    ) -> None:
        super().__init__(subject, carried, writer, worker)
        self._on_pulse = on_pulse
        self._rows, self._events = row_format(subject), EventFile(writer.folder / layout.EVENTS)
        self._pulses = self._unflushed = 0
        self._errors_deg = array("f")

    def aim(self, trigger: Trigger) -> None:
        """Nothing waits for the time: `due` tells when it has come."""

    def cancel(self, cycle: int) -> None:
        """A cancelled aim never falls due."""

    def allow(self, until: float) -> None:
        """The engine's own limits are the only ones."""

    def due(self, trigger: Trigger, pulse: int) -> None:
        at, zero = trigger.pulse_at(pulse), self.writer.zero or 0.0
        duration_s = self.engine.subject.output.pulse_ms / 1000
        self._events.confirm(self._rows.row(trigger, pulse, zero, at, duration_s, "simulated"))
        self._pulses += 1
        self.delivered(trigger, pulse, at)
        if self._on_pulse:
            self._on_pulse(trigger, at + self._rows.output_delay_s - zero)

    def notice(self, event: str, /, **fields: Any) -> None:
        super().notice(event, **fields)
        if event == "scored":
            self._errors_deg.extend(error for _, error in fields["scores"])

    def feed(self, block: Block) -> None:
        super().feed(block)
        self._unflushed += block.samples.size + 8
        if self._unflushed > FLUSH_VALUES:
            self.writer.flush()
            self._unflushed = 0

    def close(self) -> None:
        if intake := self.engine.intake:
            intake.process()
            intake.rhythm.finish()
        self.mark("counts", withheld=self.engine.cycles.withheld, dropped={})
        self._events.close()
        self.writer.close()

    def outcome(self) -> Outcome:
        achieved = summarise(np.radians(self._errors_deg))
        return Outcome(self._pulses, self.engine.cycles.withheld, achieved)


@contextmanager
def simulation(
    subject: Subject,
    out: Path,
    origin: str,
    carried: Carried | None = None,
    worker: Worker | None = None,
    on_pulse: Callable[[Trigger, float], None] | None = None,
) -> Iterator[Simulation]:
    """A simulation that is recorded in `out`. Only an earlier replay there is overwritten."""
    _prepare(out)
    carried = carried or Carried(subject.protocol.seed or 0)
    writer = SessionWriter(out, subject, carried, "replay", origin)
    shell = Simulation(subject, carried, writer, worker, on_pulse)
    try:
        yield shell
    finally:
        shell.close()


def replay_recording(subject: Subject, recording: Recording, out: Path, chunk: int = 1) -> Outcome:
    """Armed from the first sample, whatever `start_armed` says: nothing is attached."""
    check_against(subject, recording.info)
    with simulation(subject, out, recording.info.name) as shell, _bar(recording.length) as bar:
        shell.connect(0.0, recording.info)
        shell.arm(0.0)
        for block in blocks_of(recording, subject.source.delay_ms / 1000, chunk):
            shell.feed(block)
            bar.update(len(block.samples))
    return shell.outcome()


def blocks_of(recording: Recording, delay_s: float, chunk: int) -> Iterator[Block]:
    """Blocks that arrive `delay_s` after their last sample was taken."""
    stamps, samples = np.empty(0), np.empty((0, len(recording.info.labels)))
    for times, more in recording.pieces():
        stamps, samples = np.concatenate([stamps, times + delay_s]), np.concatenate([samples, more])
        whole = len(stamps) - len(stamps) % chunk
        for start in range(0, whole, chunk):
            stop = start + chunk
            yield Block(samples[start:stop], stamps.item(stop - 1), stamps[start:stop])
        stamps, samples = stamps[whole:], samples[whole:]
    if len(stamps):
        yield Block(samples, stamps.item(-1), stamps)


def replay_session(subject: Subject, session: Session, out: Path) -> Outcome:
    """Feed the blocks as they arrived, and repeat what the operator and any faults did."""
    if out.resolve() == session.folder.resolve():
        raise PhaseloopError(f"{out} is the session being replayed. Give --out another folder.")
    for info in session.connections:
        check_against(subject, info)
    markers = [(t, m) for t, m in session.markers() if m["event"] in (*COMMANDS, "review_late")]
    commands = [(t, m) for t, m in reversed(markers) if m["event"] in COMMANDS]
    # Reloads and late reviews belong to the settings that the session ran with.
    same = (subject.rhythm, subject.gates) == (session.subject.rhythm, session.subject.gates)
    late = {m["blocks"] for _, m in markers if m["event"] == "review_late" and same}
    seed = session.carried.seed if subject.protocol.seed is None else subject.protocol.seed
    carried = Carried(**vars(session.carried) | {"seed": seed})
    worker = _RecordedWorker(lambda: shell.blocks in late)
    streams = iter(session.connections)

    def catch_up() -> None:
        while commands and commands[-1][1]["blocks"] <= shell.blocks:
            match commands.pop():
                case now, {"event": "connect"}:
                    shell.connect(now, next(streams))
                case now, {"event": "disconnect"}:
                    shell.disconnect(now)
                case now, {"event": "arm", "reset": reset}:
                    shell.arm(now, reset)
                case now, {"event": "disarm", "cause": cause}:
                    shell.disarm(now, cause)
                case now, {"event": "reload", "settings": settings} if same:
                    shell.reload(now, validate(settings))

    with simulation(subject, out, session.folder.name, carried, worker) as shell, _bar(None) as bar:
        for connection in range(len(session.connections)):
            for block in session.blocks(connection):
                catch_up()
                shell.feed(block)
                bar.update(len(block.samples))
        catch_up()
    return shell.outcome()


class _RecordedWorker(InlineWorker):
    """Is late exactly where the live worker was."""

    def __init__(self, was_late: Callable[[], bool]) -> None:
        self._was_late = was_late

    def finished(self) -> Findings | None:
        return None if self._was_late() else super().finished()


def _bar(samples: int | None) -> "tqdm[Any]":
    return tqdm(total=samples, unit=" samples", unit_scale=True, leave=False, disable=None)


def _prepare(out: Path) -> None:
    ours = (layout.DESCRIPTION, layout.SIGNAL, layout.EVENTS, layout.EVENTS_SIDECAR)
    if any((out / name).exists() for name in ours):
        try:
            kind = json.loads((out / layout.DESCRIPTION).read_bytes())["kind"]
        except (OSError, ValueError, KeyError, TypeError):
            kind = None
        if kind != "replay":
            raise PhaseloopError(
                f"{out} holds a record that no replay wrote. Give --out a new folder."
            )
    out.mkdir(layout.FOLDER_MODE, parents=True, exist_ok=True)
