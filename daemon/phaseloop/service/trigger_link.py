"""The daemon's end of the trigger process: starts it, sends its orders, and hears its reports."""

import asyncio
import dataclasses
import json
import socket
import subprocess
import sys
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from phaseloop.engine.stage6_interlock.table import Cause
from phaseloop.engine.status import Checkpoint
from phaseloop.engine.trigger import (
    Cancelled,
    Dropped,
    Ended,
    Opened,
    Report,
    Trigger,
    Underrun,
    Unmarked,
    Written,
)
from phaseloop.errors import PhaseloopError
from phaseloop.record import layout
from phaseloop.record.events import count_rows
from phaseloop.record.writer import SessionWriter
from phaseloop.service.output_port import OutputPort
from phaseloop.service.trigger_messages import AIM, ALLOW, CANCEL, MOST_REPORT_BYTES, PING, Plan
from phaseloop.settings.model import Settings

START_S = 30.0  # Python loads in well under a second, unless the disk is cold
STOP_S = 2.0  # to clear the line or fade out, and finish a row; any longer is a hang
MOST_UNANSWERED = 5  # pings, not seconds: a pause of the whole machine is no fault of the process
GONE = "The trigger process died or hung. `phaseloop arm` starts another."


class TriggerLink:
    """`aim`, `cancel` and `allow` may come from any thread, and never block.

    `failed` is called once the process has ended, and the line is idle if it can be.
    """

    def __init__(
        self,
        port: OutputPort,
        locks: Sequence[socket.socket],
        writer: SessionWriter,
        hear: Callable[[Report], None],
        failed: Callable[[Cause, str], None],
    ) -> None:
        self.running = self.realtime = False
        self._port, self._locks, self._writer = port, locks, writer
        self._hear, self._failed = hear, failed
        self._events = writer.folder / layout.EVENTS
        self._process: subprocess.Popen[bytes] | None = None
        self._link: socket.socket | None = None
        self._answers: deque[asyncio.Future[str | None]] = deque()  # each a failure, or None
        self._opened: Opened | None = None  # kept for the first ping, which precedes any arm
        self._rows = 0  # of events.tsv, that the engine has heard of

    async def start(self, settings: Settings, checkpoint: Checkpoint) -> None:
        """Open the port, and start a trigger process that is not yet allowed to write."""
        await asyncio.to_thread(self._port.open)
        wired, port, safety = self._port.settings, self._port.port, settings.safety
        also = self._port.also and self._port.also.port
        plan = Plan(
            output=wired.model_dump(mode="json") if wired else None,
            port_descriptor=port.fileno() if port else None,
            events_path=str(self._events),
            conditions=self._writer.rows.conditions,
            output_delay_s=self._writer.rows.output_delay_s,
            pulse_s=settings.output.pulse_ms / 1000,
            max_late_s=safety.max_late_ms / 1000,
            min_interval_s=safety.min_interval_ms / 1000,
            max_per_minute=safety.max_per_minute,
            max_triggers=safety.max_triggers,
            recent=checkpoint.totals.recent,
            max_level_db=safety.max_level_db,
            also_descriptor=also.fileno() if also else None,
        )
        link, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs:
            self._process = process = subprocess.Popen(
                [sys.executable, "-Pm", "phaseloop.service.trigger_process", str(theirs.fileno())],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                pass_fds=[held.fileno() for held in (theirs, *self._locks, port, also) if held],
                start_new_session=True,  # a signal to our process group must leave one to clear up
            )
        link.setblocking(False)
        self._link = link
        asyncio.get_running_loop().add_reader(link, self._read)
        started = self._expect()
        await asyncio.to_thread(_tell, process, json.dumps(dataclasses.asdict(plan)).encode())
        await asyncio.wait([started], timeout=START_S)
        if not started.done():
            self._lose(Cause.TRIGGER_PROCESS_FAILED, GONE)
        if failure := started.result():
            raise PhaseloopError(failure)

    def aim(self, trigger: Trigger) -> None:
        self._send(AIM.pack(b"a", self._writer.zero or 0.0, *trigger))

    def cancel(self, cycle: int) -> None:
        self._send(CANCEL.pack(b"c", cycle))

    def allow(self, until: float, given: int) -> None:
        self._send(ALLOW.pack(b"u", until, given))

    def ping(self) -> "asyncio.Future[str | None] | None":
        """Have the output checked. Done once all earlier orders hold, or the process is gone."""
        if len(self._answers) >= MOST_UNANSWERED:
            self._lose(Cause.TRIGGER_PROCESS_FAILED, GONE)
        if not self.running:
            self._port.release_if_failed()
            return None
        if opened := self._opened:  # not sooner, so that `ready` stays the log's first event
            self._opened = None
            self._hear(opened)
        self._send(PING)
        return self._expect()

    async def stop(self) -> None:
        """End the trigger process, and hear it out."""
        if self._link and self._process:
            with suppress(OSError):
                self._link.shutdown(socket.SHUT_WR)
            asyncio.get_running_loop().remove_reader(self._link)
            with suppress(subprocess.TimeoutExpired):
                await asyncio.to_thread(self._process.wait, STOP_S)
            self._read(stopping=True)
            self._lose(Cause.STOP, "the daemon is stopping.")

    def _expect(self) -> "asyncio.Future[str | None]":
        self._answers.append(asyncio.get_running_loop().create_future())
        return self._answers[-1]

    def _send(self, order: bytes) -> None:
        link, process = self._link, self._process
        try:
            if link:
                link.send(order)
        except BlockingIOError:
            if process:  # it has missed an order, which may have been to cancel
                process.kill()
        except OSError:
            pass  # it is gone, as `_read` is about to find

    def _read(self, stopping: bool = False) -> None:
        while self._link:
            try:
                packet = self._link.recv(MOST_REPORT_BYTES)
            except BlockingIOError:
                return
            except ConnectionResetError:
                continue  # it left orders unread; its last reports follow
            if packet:
                self._translate(json.loads(packet))
            elif stopping:
                return
            else:
                self._lose(Cause.TRIGGER_PROCESS_FAILED, GONE)

    def _translate(self, message: list[Any]) -> None:
        match message:
            case ["pulse", fields, pulse, written_at]:
                self._rows += 1
                self._hear(Written(Trigger(*fields), pulse, written_at))
            case ["dropped", cycle, reason]:
                self._hear(Dropped(cycle, reason))
            case ["cancelled", cycle]:
                self._hear(Cancelled(cycle))
            case ["opened", lead_ms]:
                self._opened = Opened(lead_ms)
            case ["underrun"]:
                self._hear(Underrun())
            case ["unmarked"]:
                self._hear(Unmarked())
            case ["failed", cause, text]:
                self._lose(Cause(cause), text)
            case ["started", realtime]:
                self.running, self.realtime = True, realtime
                self._answers.popleft().set_result(None)
            case ["pong"]:
                self._answers.popleft().set_result(None)

    def _lose(self, cause: Cause, message: str) -> None:
        link, process, was_running = self._link, self._process, self.running
        self._link, self._process, self.running = None, None, False
        if link and process:
            process.kill()
            if process.returncode != 0:
                with suppress(subprocess.TimeoutExpired):
                    process.wait(0.01)  # so that the last write is ours
                self._port.abandon()
            if process.returncode is None:
                with suppress(subprocess.TimeoutExpired):
                    process.wait(STOP_S)
                self._port.abandon()  # only the port's last holder can discard a stuck pulse
            asyncio.get_running_loop().remove_reader(link)
            link.close()
            self._port.failed = cause is Cause.OUTPUT_FAILED
        while self._answers:
            self._answers.popleft().set_result(message)
        if was_running:
            if cause is not Cause.STOP:
                self._failed(cause, message)
            # A row goes in ahead of its pulse, so one that was never reported may have left.
            unreported = max(0, (count_rows(self._events) or 0) - self._rows)
            self._rows += unreported
            self._hear(Ended(unreported))


def _tell(process: "subprocess.Popen[bytes]", plan: bytes) -> None:
    assert process.stdin
    with suppress(BrokenPipeError), process.stdin:
        process.stdin.write(plan)
