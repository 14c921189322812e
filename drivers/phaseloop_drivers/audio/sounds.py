"""Short sounds, each of which starts on its own frame within a block."""

import math
from collections import deque

import numpy as np

from phaseloop_drivers.audio.voice import Cue
from phaseloop_drivers.audio.waveforms import rising
from phaseloop_drivers.stream import Floats

CUT_S = 0.005  # a sound that is cut short fades over this long, so that the cut makes no click


class SoundVoice:
    channels = 2  # both ears

    def __init__(self, waveform: Floats, rate_hz: float, min_interval_s: float) -> None:
        self.waveform, self._rate_hz = waveform, rate_hz
        self._interval = max(len(waveform), math.ceil(min_interval_s * rate_hz))
        self._cues: deque[Cue] = deque()
        self._rest = waveform[:0]  # of the sound under way
        self._free = 0  # the first frame of the next block on which a sound may start

    def cue(self, cue: Cue) -> None:
        self._cues.append(cue)

    def expect(self, at: float, frequency_hz: float) -> None:
        pass

    def end_by(self, until: float) -> None:
        pass

    def hush(self) -> float:
        self._cues.clear()
        rest = self._rest[: round(CUT_S * self._rate_hz)]
        self._rest = rest * rising(len(rest))[::-1]
        return len(rest) / self._rate_hz

    def skip(self, start: float, stop: float) -> None:
        self._rest = rest = self._rest[round((stop - start) * self._rate_hz) :].copy()
        if len(edge := rest[: round(CUT_S * self._rate_hz)]):
            edge *= rising(len(edge))

    def render(self, start: float, frames: int) -> Floats:
        block, cues, rate_hz = np.zeros(frames), self._cues, self._rate_hz
        self._pour(block)
        while cues and (first := max(round((cues[0].at - start) * rate_hz), self._free)) < frames:
            cue, onset = cues.popleft(), start + first / rate_hz
            if onset > cue.latest:
                cue.missed = True
                continue
            cue.duration_s, cue.onset = len(self.waveform) / rate_hz, onset
            self._free = first + self._interval
            if not cue.sham:
                self._rest = self.waveform
                self._pour(block[first:])
        self._free = max(0, self._free - frames)
        return block

    def _pour(self, room: Floats) -> None:
        part, self._rest = self._rest[: len(room)], self._rest[len(room) :]
        room[: len(part)] = part
