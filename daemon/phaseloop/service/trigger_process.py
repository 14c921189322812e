"""The process that owns the output: no log, no collector, real-time where allowed.

However the daemon ends, its socket closes, and this process returns the line to idle, or fades the
sound card out. Only for a sound card does it load NumPy.
"""

import gc
import json
import math
import os
import select
import signal
import socket
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from phaseloop.record.events import EventFile
from phaseloop.service.dispatch import Aims, Dispatcher
from phaseloop.service.marks import Marks
from phaseloop.service.trigger_messages import AIM, ALLOW, CANCEL, PING, Plan, read_aim
from phaseloop_drivers.errors import DriverError
from phaseloop_drivers.output import Output
from phaseloop_drivers.outputs import OUTPUTS, attach_all
from phaseloop_drivers.outputs.sound import CardSettings

if TYPE_CHECKING:
    from phaseloop.service.playback import Playback

PRIORITY = 45  # below the kernel's interrupt threads, which carry the write to the USB port
FINISH_S = 1.0  # for the last rows and marks, once the daemon has gone
EXIT_S = 5  # PortAudio can hang as it closes, and this process holds the next daemon's locks


class Outputs:
    """All that this process drives: a pulse output or a sound card, and any marks beside it."""

    def __init__(self) -> None:
        self.marks: list[Marks] = []
        self._pulses: Output | None = None
        self._playback: Playback | None = None

    def attach(self, plan: Plan, report: Callable[..., None]) -> None:
        if not plan.output:
            return
        settings = OUTPUTS[plan.output["kind"]].model_validate_json(json.dumps(plan.output))
        if isinstance(settings, CardSettings):
            from phaseloop.service.playback import Playback

            self._playback = Playback(settings, plan)
        else:
            self._pulses = attach_all(settings, plan.port_descriptor)
        self.marks = Marks.all_of(settings, plan.also_descriptor, report)

    def start(self, plan: Plan, link: socket.socket, report: Callable[..., None]) -> Aims:
        events = EventFile(Path(plan.events_path))
        if self._playback:
            return self._playback.start(events, report, self.marks)
        poll = select.poll()
        poll.register(link, select.POLLIN)

        def waiting() -> bytes | None:
            return _receive(link, socket.MSG_PEEK) if poll.poll(0) else None

        return Dispatcher(plan, self._pulses, events, report, time.monotonic, waiting, self.marks)

    def check(self) -> None:
        for output in (self._pulses, self._playback, *(each.output for each in self.marks)):
            if output:
                output.check()

    def close(self, failed: bool) -> None:
        if failed and self._pulses:
            self._pulses.abandon()
        for each in self.marks:
            if failed or each.wake_at() < math.inf:
                each.output.abandon()
        if self._playback:
            with suppress(OSError):  # a disk that has failed must not hide the first failure
                self._playback.close()


def main(link: socket.socket, plan: Plan) -> None:
    def report(*message: object) -> None:
        try:
            link.send(json.dumps(message).encode())
        except OSError:  # a daemon that has stopped reading is no longer keeping count
            with suppress(OSError):
                link.shutdown(socket.SHUT_RD)

    link.setblocking(False)
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGQUIT):
        signal.signal(number, lambda *_: link.shutdown(socket.SHUT_RD))
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    outputs = Outputs()
    try:
        outputs.attach(plan, report)
        gc.disable()
        realtime = go_realtime()  # after liblsl's threads have started, and before PortAudio's
        dispatcher = outputs.start(plan, link, report)
        timers: list[Aims | Marks] = [dispatcher, *outputs.marks]
        report("started", realtime)
        while order := _next_order(link, timers):
            _obey(order, dispatcher)
            if order == PING:
                outputs.check()
                report("pong")
        dispatcher.allow(-math.inf, 0)
        _finish(timers)
    except (DriverError, OSError) as error:
        signal.alarm(EXIT_S)
        outputs.close(failed=True)
        if isinstance(error, DriverError):
            report("failed", "output_failed", str(error))
        else:
            report("failed", "record_failed", error.strerror or str(error))
    else:
        signal.alarm(EXIT_S)
        outputs.close(failed=False)


def go_realtime() -> bool:
    try:
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(PRIORITY))
    except OSError:
        return False
    return True


def _next_order(link: socket.socket, timers: Sequence[Aims | Marks]) -> bytes:
    """Dispatch until an order comes. Orders go first: one may cancel what is due."""
    while True:
        first = min(timers, key=lambda timer: timer.wake_at())
        wait_s = min(max(first.wake_at() - time.monotonic(), 0), 60)
        # select times out to the microsecond, where poll and epoll round up to a millisecond.
        if select.select([link], [], [], wait_s)[0]:
            return _receive(link)
        first.step()


def _receive(link: socket.socket, flags: int = 0) -> bytes:
    """Empty once the daemon has gone."""
    try:
        return link.recv(AIM.size, flags)
    except ConnectionError:
        return b""


def _finish(timers: Sequence[Aims | Marks]) -> None:
    """See through what had already left when the daemon went."""
    give_up = time.monotonic() + FINISH_S
    while (first := min(timers, key=lambda timer: timer.wake_at())).wake_at() < give_up:
        time.sleep(max(first.wake_at() - time.monotonic(), 0))
        first.step()


def _obey(order: bytes, dispatcher: Aims) -> None:
    match order[:1]:
        case b"a":
            dispatcher.aim(*read_aim(order))
        case b"c":
            dispatcher.cancel(CANCEL.unpack(order)[1])
        case b"u":
            dispatcher.allow(*ALLOW.unpack(order)[1:])


if __name__ == "__main__":
    main(socket.socket(fileno=int(sys.argv[1])), Plan(**json.load(sys.stdin)))
