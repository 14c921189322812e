"""What makes the samples. Times are those at which samples leave the card, on time.monotonic()."""

from dataclasses import dataclass
from typing import Protocol

from phaseloop_drivers.stream import Floats


@dataclass(slots=True, eq=False)
class Cue:
    """One stimulus that a voice is committed to. The voice fills in what became of it."""

    at: float
    latest: float  # a sound that cannot start by then is missed
    frequency_hz: float  # of the rhythm
    sham: bool = False
    ramp_down: bool = False
    onset: float | None = None
    duration_s: float = 0.0
    missed: bool = False


class Voice(Protocol):
    """Does no I/O, reads no clock, and is called by one thread at a time."""

    channels: int  # how many of the card's first channels it plays on

    def cue(self, cue: Cue) -> None:
        """Play this. Cues come in order of time."""

    def expect(self, at: float, frequency_hz: float) -> None:
        """The next cue will probably be this. That alone makes no sound."""

    def end_by(self, until: float) -> None:
        """Nothing that runs on by itself may last beyond this time."""

    def hush(self) -> float:
        """Forget the cues that have not begun, and fade out. Returns how many seconds it takes."""

    def skip(self, start: float, stop: float) -> None:
        """The card ran dry, and was silent for this span. Nothing that was due in it may follow."""

    def render(self, start: float, frames: int) -> Floats:
        """The next samples, of which the first leaves at `start`."""
