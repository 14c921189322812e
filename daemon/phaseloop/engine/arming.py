"""The arming state machine. Every transition is here.

    disarmed --arm--> armed        unless the time allowed is used up
    armed --disarm(cause)--> disarmed
    any --finish--> finished       which nothing leaves

Nothing in the engine arms: only the start-up setting and an operator do.
"""

import math
from typing import Literal

State = Literal["disarmed", "armed", "finished"]


class Arming:
    def __init__(self, max_duration_s: float | None, armed_s: float = 0.0) -> None:
        self.state: State = "disarmed"
        self.cause: str | None = "start"
        self.until = -math.inf  # no write may come later
        self._allowed_s = max_duration_s or math.inf
        self._earlier_s = armed_s
        self._since = 0.0

    def armed_s(self, now: float) -> float:
        """The time spent armed, earlier runs included."""
        return self._earlier_s + (max(0.0, now - self._since) if self.state == "armed" else 0.0)

    def spent(self, now: float) -> bool:
        return self.armed_s(now) >= self._allowed_s

    def arm(self, now: float) -> None:
        if self.state == "disarmed" and not self.spent(now):
            self.state, self.cause, self._since = "armed", None, now
            self.until = now + self._allowed_s - self._earlier_s

    def disarm(self, now: float, cause: str) -> None:
        if self.state != "finished":
            self._earlier_s = self.armed_s(now)
            self.state, self.cause, self.until = "disarmed", cause, -math.inf

    def finish(self, now: float) -> None:
        self.disarm(now, "protocol_end")
        self.state = "finished"

    def reset(self) -> None:
        """Forget the time spent armed. Call while disarmed."""
        self._earlier_s = 0.0
