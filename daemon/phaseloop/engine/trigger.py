"""A decision to stimulate. The trigger process imports this: keep NumPy out."""

from typing import NamedTuple

# A trigger is final this long before its write: time to wake up, record it, and spin the rest.
LEAD_S = 0.0006


class Trigger(NamedTuple):
    cycle: int  # rises with each cycle; a refined aim keeps its number
    write_at: float  # of the first pulse, on the clock of Block.arrival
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

    def pulse_at(self, pulse: int) -> float:
        """When to write a pulse of the burst, counted from 0."""
        return self.write_at + pulse * self.spacing_s
