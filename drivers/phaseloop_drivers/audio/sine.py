"""A continuous sine whose positive peaks land on its cues.

Phase and level are never set while the wave is on, only steered, so it cannot step. It stays on
only while cues keep coming: whatever stops them, in any process, also stops the wave.
"""

import math
from collections import deque

import numpy as np

from phaseloop_drivers.audio.voice import Cue
from phaseloop_drivers.stream import Floats

STEPS_PER_CYCLE = 32  # of the steering and the trace; a line through them is within 0.5% of a sine
MOST_DETUNING = 0.4  # turns by 180° in 1.3 cycles, and is at most 1.4 times as steep as a pure sine
LEAST_STEERING_CYCLES = 0.1  # an error is spread over at least this long, even at the peak itself
PACE_SHARE = 0.3  # of each cycle's surprise, that the pace learns; more would pass on jitter
HOLD_CYCLES = 1.5  # after a peak; the next is due in 1, and a new target can add a half
LONGEST_FADE_S = 0.5  # an unplanned stop: prompt, yet over two cycles of a tremor
# Steering makes the half waves unequal. Their net charge is paid back at this share in a cycle, by
# an offset of at most this share of the level.
REPAID_SHARE, MOST_OFFSET = 0.3, 0.1


class SineVoice:
    channels = 1

    def __init__(self, level: float, ramp_s: float, rate_hz: float, min_interval_s: float) -> None:
        self.trace: deque[tuple[float, float]] = deque()  # time and value, for whoever records them
        self._level, self._ramp_s, self._rate_hz = level, ramp_s, rate_hz
        self._fastest_hz = 1 / min_interval_s
        self._cues: deque[Cue] = deque()
        self._peak_at, self._hz = 0.0, 1.0  # what to steer for once the cues are used up
        self._last_at = -math.inf  # of the latest cue that has passed
        self._pace = 1.0  # of the cues, over the rhythm's tracked frequency, which lags
        self._held_until, self._until, self._ramp_down = -math.inf, math.inf, False
        self._turns = self._gain = self._offset = self._charge = 0.0

    def cue(self, cue: Cue) -> None:
        self._cues.append(cue)
        self.expect(cue.at, cue.frequency_hz)
        self._held_until, self._ramp_down = cue.at + HOLD_CYCLES / self._hz, cue.ramp_down

    def expect(self, at: float, frequency_hz: float) -> None:
        self._peak_at, self._hz = at, frequency_hz

    def end_by(self, until: float) -> None:
        self._until = until

    def hush(self) -> float:
        self._cues.clear()
        self._held_until = -math.inf
        return self._gain * self._fade_s()

    def skip(self, start: float, stop: float) -> None:
        """Going on would be a second step, at the wrong phase. So the wave rises anew."""
        if self._gain:
            self.trace.append((start + 1 / self._rate_hz, 0.0))
        self._gain = self._offset = self._charge = 0.0
        while self._cues and self._cues[0].at < stop:
            self._cues.popleft().missed = True
        if not self._cues:
            self._held_until = -math.inf

    def render(self, start: float, frames: int) -> Floats:
        if not (self._gain or self._cues or start < self._held_until):
            return np.zeros(frames)
        steps = math.ceil(frames / self._rate_hz * self._hz * STEPS_PER_CYCLE)
        step_s = frames / self._rate_hz / steps
        if not self._gain:
            peak_at = self._cues[0].at if self._cues else self._peak_at
            self._turns, self._pace = (start - peak_at) * self._hz, 1.0
        self._turns %= 1
        knots = [(self._turns, self._gain, self._offset)]
        for step in range(steps):
            self._step(start + step * step_s, step_s)
            knots.append((self._turns, self._gain, self._offset))
        places = np.arange(frames) * (steps / frames)
        turns, gain, offset = (
            np.interp(places, np.arange(steps + 1), column) for column in zip(*knots, strict=True)
        )
        wave: Floats = gain * (np.cos(math.tau * turns) - offset) / (1 + np.abs(offset))
        return self._level * wave

    def _step(self, now: float, step_s: float) -> None:
        hz, before, was_on = self._steered_hz(now), self._value(), self._gain
        if self._cues and self._cues[0].at < now + step_s:
            self._pass(self._cues.popleft(), now, hz)
        self._turns += hz * step_s
        if now >= min(self._held_until, self._until - self._fade_s()):
            change = -step_s / self._fade_s()
        else:
            change = step_s / self._full_ramp_s() * (-1 if self._ramp_down else 1)
        self._gain = min(max(self._gain + change, 0.0), 1.0)
        # In cycles at full level. What an even sine would hold at this phase is no debt.
        self._charge += (before + self._value()) / 2 * step_s * self._hz
        debt = self._charge - self._gain * math.sin(math.tau * self._turns) / math.tau / self._pace
        self._offset = min(max(REPAID_SHARE * debt, -MOST_OFFSET), MOST_OFFSET)
        if self._gain and not was_on:
            self.trace.append((now, 0.0))
        if self._gain or was_on:
            self.trace.append((now + step_s, self._level * self._value()))

    def _steered_hz(self, now: float) -> float:
        """The frequency that brings the next peak to its time."""
        left_s = (self._cues[0].at if self._cues else self._peak_at) - now
        free_hz = self._pace * self._hz
        ahead = math.remainder(self._turns + free_hz * left_s, 1)
        hz = free_hz - ahead / max(left_s, LEAST_STEERING_CYCLES / self._hz)
        fastest_hz = min((1 + MOST_DETUNING) * self._hz, self._fastest_hz)
        return min(max(hz, (1 - MOST_DETUNING) * self._hz), fastest_hz)

    def _pass(self, cue: Cue, now: float, hz: float) -> None:
        """Tell the cue where its peak is, and learn from the time since the last."""
        if now > cue.at + 0.5 / hz:  # the stream has stalled, and that peak was never played
            cue.missed = True
            return
        cue.duration_s = 1 / cue.frequency_hz
        cue.onset = now - math.remainder(self._turns, 1) / hz
        cycles, self._last_at = (cue.at - self._last_at) * cue.frequency_hz, cue.at
        if abs(cycles - 1) < MOST_DETUNING / 2:  # more is a new target, or a cycle left out
            self._pace += PACE_SHARE * (1 / cycles - self._pace)

    def _value(self) -> float:
        offset = self._offset
        return self._gain * (math.cos(math.tau * self._turns) - offset) / (1 + abs(offset))

    def _full_ramp_s(self) -> float:
        return max(self._ramp_s, 1 / self._hz)

    def _fade_s(self) -> float:
        return min(self._full_ramp_s(), LONGEST_FADE_S)
