"""Between a voice and a card: gives each block its time, notes gaps, and limits every sample."""

import math
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from phaseloop_drivers.audio.clock import BlockClock
from phaseloop_drivers.audio.voice import Voice
from phaseloop_drivers.errors import OutputError
from phaseloop_drivers.stream import Floats

TOO_LOUD = (
    "A sample would have been louder than safety.max_level_db, so the sound card has been "
    "silenced. Lower output.level_db."
)


class Player:
    """`fill` is for the card's thread, and the rest for any other."""

    def __init__(self, voice: Voice, rate_hz: float, max_level_db: float) -> None:
        self.rate_hz = rate_hz
        self.filled_until = -math.inf  # when the last sample that the card has been given leaves
        self.block_s = 0.0  # of the longest block
        self.gaps: deque[tuple[float, float]] = deque()  # the span that each underrun may touch
        self._voice, self._lock, self._clock = voice, threading.Lock(), BlockClock(rate_hz)
        self._ceiling = 10 ** (max_level_db / 20)
        # The card takes single precision, which must not round a sample up past the limit.
        self._top = float(np.nextafter(np.float32(self._ceiling), np.float32(0)))
        self._failure: str | None = None

    @contextmanager
    def voice(self) -> Iterator[Voice]:
        """The card waits meanwhile, so be quick."""
        with self._lock:
            yield self._voice

    def hush(self) -> float:
        """Returns when the card will be silent."""
        with self._lock:
            return self.filled_until + self._voice.hush()

    def check(self) -> None:
        if self._failure:
            raise OutputError(self._failure)

    def fill(self, frames: int, now: float, ahead_s: float, underrun: bool) -> Floats:
        """The next block, which the card says will leave `ahead_s` after `now`. Never raises."""
        with self._lock:
            self.block_s = block_s = max(self.block_s, frames / self.rate_hz)
            # Not every host reports a gap. A block that is made after it was due shows one too.
            ran_dry = now > self._clock.due() + max(0, block_s - ahead_s)
            if underrun := underrun or ran_dry:
                self._clock.forget()
            start = self._clock.place(now + ahead_s, frames)
            if underrun:  # JACK tells of it up to two blocks later
                self.gaps.append((self.filled_until - 2 * block_s, start + block_s))
            if ran_dry:  # what the host reports may have been another program's gap
                self._voice.skip(self.filled_until, start)
            block = self._limited(start, frames)
            self.filled_until = start + frames / self.rate_hz
            return block

    def _limited(self, start: float, frames: int) -> Floats:
        if not self._failure:
            try:
                block = self._voice.render(start, frames)
                if np.abs(block).max() <= self._ceiling * (1 + 1e-9):  # which NaN is not
                    return block.clip(-self._top, self._top)
                self._failure = TOO_LOUD
            except Exception as error:  # PortAudio would end the stream, and tell nobody
                self._failure = f"The sound could not be made ({error!r}). Report this as a bug."
        return np.zeros(frames)
