"""Pulses on a second output, which mark each stimulus as it lands."""

import math
import time
from collections import deque
from collections.abc import Callable, Mapping

from phaseloop_drivers.output import Output, OutputSettings
from phaseloop_drivers.outputs import attach_all
from phaseloop_drivers.outputs.sound import CardSettings

DEFAULT_CODE = OutputSettings.model_fields["code"].default
MOST_LATE_S = 0.02  # only a stall delays a mark so long, and it would then mark the wrong moment


class Marks:
    """Call `step` at `wake_at`. A mark is written `after_s` after its stimulus, or at once."""

    def __init__(
        self,
        output: Output,
        after_s: float,
        pulse_s: float,
        codes: Mapping[int, int],
        report: Callable[..., None],
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.output, self.after_s = output, after_s
        self._pulse_s, self._codes, self._clock = pulse_s, codes, clock
        self._report = report
        self._due: deque[tuple[float, int]] = deque()  # when each stimulus was written, its code
        self._clear_at = math.inf

    @classmethod
    def all_of(
        cls, settings: OutputSettings, descriptor: int | None, report: Callable[..., None]
    ) -> list["Marks"]:
        """Those of `output.also`, on its open port, and a sound card's LSL markers."""
        found = []
        if also := settings.also:
            after_s = (settings.delay_ms - also.delay_ms) / 1000
            # A code of its own takes the place of the output's, but not that of a condition.
            codes = {settings.code: also.code} if also.code != DEFAULT_CODE else {}
            output = attach_all(also, descriptor)
            found.append(cls(output, after_s, also.pulse_ms / 1000, codes, report))
        if isinstance(settings, CardSettings) and settings.markers:
            found.append(cls(attach_all(settings, None), 0.0, 0.0, {}, report))
        return found

    def add(self, written_at: float, code: int) -> None:
        self._due.append((written_at, self._codes.get(code, code)))

    def wake_at(self) -> float:
        return min(self._clear_at, self._due[0][0] + self.after_s if self._due else math.inf)

    def step(self) -> None:
        if self._clock() < self.wake_at():
            return
        if self._clear_at < math.inf:  # also where the next mark would run into this one
            self._clear_at = math.inf
            self.output.clear()
            return
        written_at, code = self._due.popleft()
        if self._clock() > written_at + max(0, self.after_s) + MOST_LATE_S:
            self._report("unmarked")
        else:
            self.output.fire(code)
            self._clear_at = self._clock() + self._pulse_s
