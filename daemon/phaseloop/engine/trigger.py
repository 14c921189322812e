"""A decision to stimulate, and reports on it. The trigger process imports this: no NumPy."""

from typing import NamedTuple

# A trigger is final this long before its write: time to wake up, record it, and spin the rest.
# A sound card needs longer, and says how long when it has been opened.
LEAD_S = 0.0006


class Trigger(NamedTuple):
    cycle: int  # rises with each cycle; a refined aim keeps its number
    write_at: float  # of the first pulse, on the clock of Chunk.arrival
    pulses: int
    spacing_s: float
    code: int
    sham: bool
    target_deg: float  # NaN in open loop
    frequency_hz: float
    amplitude: float
    expected_error_deg: float  # NaN until the estimator has been reviewed once
    block: int  # from 1; 0 where the protocol has no blocks
    condition: int  # index into protocol.conditions
    ramp_down: bool = False  # a continuous sine turns down from here
    unstated_s: float = 0.0  # how much longer the loopback wire shows the delay to be than was set

    def pulse_at(self, pulse: int) -> float:
        """When to write a pulse of the burst, counted from 0."""
        return self.write_at + pulse * self.spacing_s


class Written(NamedTuple):
    """A pulse left, or in a sham block would have."""

    trigger: Trigger  # the aim that it followed, which need not be the last one sent
    pulse: int
    at: float


class Dropped(NamedTuple):
    """The trigger process refused a trigger, or the rest of its burst."""

    cycle: int
    reason: str


class Cancelled(NamedTuple):
    """A cancel has taken effect. Whatever left before it has been reported."""

    cycle: int


class Ended(NamedTuple):
    """The trigger process is gone, and its aims with it."""

    unreported: int  # pulses that it had begun, and never reported


class Opened(NamedTuple):
    """A sound card is playing. From here on, a trigger is final this long before its write."""

    lead_ms: float


class Underrun(NamedTuple):
    """A sound card ran out of samples."""


class Unmarked(NamedTuple):
    """A stimulus was given, but its mark on a second output would have come too late."""


Report = Written | Dropped | Cancelled | Ended | Opened | Underrun | Unmarked
