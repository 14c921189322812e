"""Stands in for the trigger process of a session, and reports what that one did.

On a busy machine a cycle's last refinement can reach the trigger process too late, and an earlier
aim is written. No replay could foresee that, so the session says which of the engine's aims it was.
"""

import math
from collections.abc import Iterator
from typing import Any

from phaseloop.engine.trigger import (
    Cancelled,
    Dropped,
    Ended,
    Report,
    Trigger,
    Underrun,
    Unmarked,
    Written,
)

SAME_AIM_S = 1e-6  # another machine's FFT rounds differently, by far less than this
MOST_UNREPORTED = 64  # cycles; the daemon ends a trigger process that is silent for much less


class DivergedError(Exception):
    """The engine does not aim as it did in the session."""


class RecordedOutput:
    due_at = math.inf  # its reports come from the markers, and not with time

    def __init__(self) -> None:
        self._aims: dict[int, list[Trigger]] = {}  # by cycle
        self._standing: set[int] = set()
        self._begun = 0

    def aim(self, trigger: Trigger) -> None:
        if trigger.cycle > self._begun:
            self._aims.setdefault(trigger.cycle, []).append(trigger)
            self._standing.add(trigger.cycle)
        if len(self._aims) > MOST_UNREPORTED:
            self._settle(min(self._aims))

    def cancel(self, cycle: int) -> None:
        self._standing.discard(cycle)

    def allow(self, until: float, given: int) -> None:
        """The session's trigger process kept its own limits."""

    def reports(self, now: float) -> Iterator[Report]:
        yield from ()

    def report_in(self, marker: dict[str, Any]) -> Report:
        match marker:
            case {"aim": [cycle, write_at, amplitude], "pulse": pulse, "at": at}:
                aims = self._aims.get(cycle, ())
                if same := [aim for aim in aims if abs(aim.write_at - write_at) < SAME_AIM_S]:
                    self._begin(cycle)
                    trigger = min(reversed(same), key=lambda aim: abs(aim.amplitude - amplitude))
                    return Written(trigger, pulse, at)
            case {"kind": "dropped", "cycle": cycle, "reason": reason} if cycle in self._aims:
                self._begin(cycle)
                return Dropped(cycle, reason)
            case {"kind": "cancelled", "cycle": cycle}:
                return Cancelled(cycle)
            case {"kind": "underrun"}:
                return Underrun()
            case {"kind": "unmarked"}:
                return Unmarked()
            case {"kind": "ended", "unreported": unreported}:
                if self._standing:
                    raise DivergedError
                return Ended(unreported)
        raise DivergedError

    def _begin(self, cycle: int) -> None:
        self._standing.discard(cycle)
        self._begun = cycle
        for earlier in [number for number in self._aims if number < cycle]:
            self._settle(earlier)

    def _settle(self, cycle: int) -> None:
        if cycle in self._standing:  # so it would have been written or dropped
            raise DivergedError
        del self._aims[cycle]
