"""When each sample was taken.

A converter samples evenly, and whatever lies between it and us can only add delay. So the sample
times are the straight line, against the sample count, that runs along the underside of the stamps
(or of the arrival times, where the stamps cannot be trusted).
"""

import math
from collections import deque
from statistics import median

import numpy as np

from phaseloop.dsp.arrays import Floats
from phaseloop_drivers.stream import Block

BIN_S = 0.25  # the line is refitted to the earliest observation of each bin
BIN_BLOCKS = 4
BINS_KEPT = 120
BINS_TO_SETTLE = 4
MOST_RATE_ERROR = 0.02
EXACT_S = 30e-6  # stamps this regular were computed from the count, so they show each lost sample
STEP_S = 0.02
SLACK_S = 0.0015
PLAUSIBLE_LAG_S = (-0.1, 60.0)  # of arrival behind stamp; outside it the sender uses another clock
MOST_INSERTED = 256


class SampleClock:
    def __init__(self, rate_hz: float) -> None:
        self.period = self._nominal = 1 / rate_hz
        self.newest = -math.inf  # the newest sample's time, on the clock of Block.arrival
        self.settled = False
        self.late = False  # the newest block came later than usual: samples may have been lost
        self.fault: str | None = None  # why the newest block does not continue the one before
        self.measured_hz = rate_hz
        self.stamped: bool | None = None  # whether the stamps are in use
        self._count = 0
        self._least_lag = math.inf
        self._head_start = 0.0  # the lag that the stamps showed before they were given up
        self._proven = False
        self._restart(math.nan)

    def place(self, block: Block) -> Floats:
        """Time a block. Returns its samples, with a row of NaN for each that the stamps miss."""
        samples, arrival, stamps, correction = block
        self.fault = None
        self._count += len(samples)
        if self.stamped is None:
            low, high = PLAUSIBLE_LAG_S
            self.stamped = stamps is not None and low < arrival - stamps[-1] - correction < high
        if self.stamped and stamps is not None:
            seen = stamps.item(-1)
            lag = arrival - seen - correction
            excess = seen - self._origin - self._count * self.period
            if not (abs(excess) < self._nominal / 2 and lag > PLAUSIBLE_LAG_S[0]):
                samples = self._judge_stamps(samples, stamps, excess, lag)
            if self.stamped and lag < self._least_lag:
                self._least_lag = lag
        if not self.stamped:
            seen, correction = arrival - self._head_start, 0.0
        self._observe(seen, arrival)
        self.newest = self._origin + self._count * self.period + correction
        return samples

    def _judge_stamps(self, samples: Floats, stamps: Floats, excess: float, lag: float) -> Floats:
        # Lost samples move stamps and arrivals together. A stepped clock moves the stamps alone.
        step = STEP_S + 2 * self._jitter
        drift = lag - self._least_lag
        stepped = (excess < -step and drift > step) or (excess > step and drift < -step)
        if (stepped and self._blocks > 2) or not PLAUSIBLE_LAG_S[0] < lag < math.inf:
            self.stamped, self._head_start = False, min(self._least_lag, PLAUSIBLE_LAG_S[1])
            self._restart(math.nan, "clock_step")
        elif self.settled and self._jitter < EXACT_S:
            return self._fill(samples, stamps, excess)
        return samples

    def _fill(self, samples: Floats, stamps: Floats, excess: float) -> Floats:
        before = self._count - len(samples)
        slots = (stamps - self._origin) / self.period - before - 1
        rows = np.rint(slots)
        whole = np.abs(slots - rows).max() < 0.1 and np.diff(rows, prepend=-1).min() >= 1
        if not whole or excess > MOST_INSERTED * self.period:
            self._restart(math.nan, "gap" if excess > 0 else "clock_step")
            return samples
        filled = np.full((int(rows[-1]) + 1, samples.shape[1]), np.nan)
        filled[rows.astype(np.intp)] = samples
        self._count = before + len(filled)
        return filled

    def _observe(self, seen: float, arrival: float) -> None:
        offset = seen - self._count * self.period
        excess = offset - self._origin
        if not excess >= 0:
            if excess < -STEP_S - 2 * self._jitter:
                self._restart(offset, "clock_step" if self.settled else None)
            self._origin = offset
        self.late = excess > 2 * self._jitter + SLACK_S + self._nominal / 2
        if offset < self._low:
            self._low, self._point = offset, (self._count, seen)
        if offset > self._high:
            self._high = offset
        self._blocks += 1
        if len(self._points) < BINS_TO_SETTLE:
            self._settle_early(offset, arrival)
        if arrival >= self._bin_ends and self._blocks >= self._bin_blocks:
            self._close_bin(arrival)

    def _settle_early(self, offset: float, arrival: float) -> None:
        if self._blocks == 1:
            self._first_offset, self._bin_ends = offset, arrival + BIN_S
        if not self._spreads:
            self._jitter = self._high - self._low
        self._flawless = self._flawless and abs(offset - self._first_offset) < EXACT_S
        self.settled = self._flawless and self._blocks >= 3

    def _close_bin(self, arrival: float) -> None:
        point, spread = self._point, self._high - self._low
        # A delay passes, but after a loss even the earliest block of every bin is late.
        lifted = self._low - self._origin > max(SLACK_S, 0.6 * self._nominal) + self._jitter
        self._low, self._high = math.inf, -math.inf
        self._bin_ends, self._bin_blocks = arrival + BIN_S, self._blocks + BIN_BLOCKS
        if lifted and self.settled:
            self._lifted_bins += 1
            if self._lifted_bins == 2:
                self._restart(point[1] - point[0] * self.period, "gap")
            return
        self._lifted_bins = 0
        self._points.append(point)
        self._spreads.append(spread)
        self._jitter = median(self._spreads)
        if len(self._points) > 1:
            self._refit()

    def _refit(self) -> None:
        points = self._points
        slope = _underside_slope(points)
        self.measured_hz = 1 / slope if slope > 0 else math.inf
        if abs(slope / self._nominal - 1) > MOST_RATE_ERROR:
            if len(points) >= BINS_TO_SETTLE:
                self._restart(points[-1][1] - points[-1][0] * self.period, "rate_mismatch")
            return
        # After a gap, the period that was known beats one from a second or two of new points.
        if not self._proven or len(points) >= 4 * BINS_TO_SETTLE:
            self.period = slope
            self._proven = len(points) >= 4 * BINS_TO_SETTLE
        self._origin = min(seen - count * self.period for count, seen in points)
        self.settled = self.settled or len(points) >= BINS_TO_SETTLE

    def _restart(self, origin: float, fault: str | None = None) -> None:
        self.fault, self.settled = fault, False
        self._origin = origin
        self._points: deque[tuple[int, float]] = deque(maxlen=BINS_KEPT)
        self._spreads: deque[float] = deque(maxlen=8)
        self._jitter = 0.0
        self._blocks, self._bin_blocks, self._lifted_bins = 0, BIN_BLOCKS, 0
        self._low, self._high, self._bin_ends = math.inf, -math.inf, math.inf
        self._flawless = True


def _underside_slope(points: deque[tuple[int, float]]) -> float:
    """The slope of the line under all points that is closest to them: an edge of their hull."""
    hull: list[tuple[int, float]] = []
    for x, y in points:
        while len(hull) > 1:
            (x0, y0), (x1, y1) = hull[-2], hull[-1]
            if (y1 - y0) * (x - x0) < (y - y0) * (x1 - x0):
                break
            hull.pop()
        hull.append((x, y))
    middle = (points[0][0] + points[-1][0]) / 2
    k = next(k for k, (x, _) in enumerate(hull) if x > middle)
    return (hull[k][1] - hull[k - 1][1]) / (hull[k][0] - hull[k - 1][0])
