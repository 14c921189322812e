"""Which cycle is being planned, and when its target comes. Times are write times."""

import math

from phaseloop.engine.reasons import Reason
from phaseloop.engine.tally import CycleTally
from phaseloop.engine.trigger import LEAD_S

REFRACTORY_CYCLES = 0.6  # over a half, so that an estimate that steps back meets no target twice
GRACE_CYCLES = 30 / 360  # how far a refined estimate may leap past the target and still fire


class Cycles:
    def __init__(self, tally: CycleTally) -> None:
        self.write_at = math.inf
        self.closes_at = math.inf  # `advance` has nothing to do before this
        self.lead_s = LEAD_S  # a trigger is final this long before its write
        self.reached = False  # whether the last cycle ran on to its planned write
        self._tally = tally
        self._phased = False  # whether write_at comes from an estimate
        self._last_at, self._overdue_at = -math.inf, math.inf

    def choose(self, now: float, on_target: float, period: float) -> float:
        """Plan for the first free time that is a whole number of periods from `on_target`."""
        tally = self._tally
        if not self._phased:
            self._overdue_at = now + 2 * period
        elif now > self._overdue_at:  # a phase that stands still never brings its target nearer
            tally.withheld[tally.why_not()] += 1
            self._overdue_at += period
        free = max(now + self.lead_s, self._last_at + REFRACTORY_CYCLES * period)
        write_at = free + (on_target - free) % period
        if self._phased and write_at - self.write_at > period / 2:
            just_past = write_at - period > free - GRACE_CYCLES * period
            if not just_past or tally.reason is Reason.WARMING_UP:
                tally.withhold(reason := tally.why_not())
                # Nothing was decided for a missed cycle, so its target may yet be met.
                self._phased = reason is not Reason.MISSED
                self._close(reached=False)
                return self.choose(now, on_target, period)
            write_at = free
        self.plan(write_at, phased=True)
        return write_at

    def plan(self, write_at: float, phased: bool = False) -> None:
        self.write_at, self.closes_at, self._phased = write_at, write_at - self.lead_s, phased

    def retarget(self, last_write_at: float) -> None:
        """Another target holds from now on. Only a pulse, and no idle cycle, keeps it waiting."""
        self._last_at = min(self._last_at, last_write_at)
        self.plan(self.write_at)

    def written(self, write_at: float) -> None:
        """This cycle's pulse has left, so no later estimate may move it."""
        self.plan(write_at, phased=True)
        self.closes_at = -math.inf

    def advance(self, now: float, period: float) -> None:
        """Close the cycle if its time has come, and count those that passed without data."""
        if now >= self.closes_at:
            if (unseen := int((now - self.write_at) / period)) > 0:
                self._tally.withheld[Reason.STALE] += unseen
            self._close(reached=True)

    def _close(self, reached: bool) -> None:
        self.reached = reached
        self._tally.close()
        if self._phased:
            self._last_at = self.write_at
        self.plan(math.inf)
