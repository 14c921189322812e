"""From a file's rounded, jittered time stamps to an even grid with gaps.

A sample's delay is its stamp less its place on an even grid. Jitter, bursts and stalls raise the
delay for a moment. Only lost samples raise it for good, so a gap is a lasting step in the lowest
delay. Stamps are read a block at a time, and signal values play no part.
"""

import math
from array import array
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from phaseloop_drivers.stream import Floats

RATES_HZ = (0.01, 1e6)
SAME_RATE = 0.02  # a converter's clock is within this share of its nominal rate
_BLOCK = 1 << 18
_WINDOW_S = 2.0  # longer than the bursts of a USB or Bluetooth link
_RESTART_S = 1.0  # stands for the unknown pause where a clock starts again

# Rows from a start to a stop: each sample's stamp, and its count, which skips known losses.
Stamps = Callable[[int, int], Floats]


class IrregularError(Exception):
    """The stamps fit no even grid. The message completes "the times ..."."""


@dataclass(frozen=True)
class Grid:
    rate_hz: float
    gap_rows: NDArray[np.int64]  # the first row after each gap
    gaps_s: Floats  # from the sample before each gap to the one after, less counted losses
    rounding_s: float  # a gap this close to a whole number of samples is one
    reversal: int | None  # the first row at which time repeats or runs back

    def clock(self, rate_hz: float) -> Callable[[int, Floats], Floats]:
        """A function from a piece's first row and its counts to its times."""
        lost = np.maximum(self.gaps_s * rate_hz - 1, 0.5)
        whole = np.maximum(np.round(lost), 1)
        lost = np.where(np.abs(lost - whole) <= self.rounding_s * rate_hz + 1e-3, whole, lost)
        total = np.concatenate([[0], np.cumsum(lost)])

        def times(start: int, counts: Floats) -> Floats:
            rows = np.arange(start, start + len(counts))
            lost_before: Floats = total[np.searchsorted(self.gap_rows, rows, "right")]
            return (counts + lost_before) / rate_hz

        return times


def gapless(rate_hz: float) -> Grid:
    return Grid(rate_hz, np.zeros(0, np.int64), np.zeros(0), 0, None)


def first_period(stamps: Stamps) -> float:
    """The sampling period in the stamps' own unit, near enough to look for gaps with."""
    times, counts = stamps(0, _BLOCK).T
    if len(times) < 2:
        raise IrregularError("are too few to tell the rate")
    _check_finite(times)
    lag = max(1, min(len(times) // 4, 2048))
    coarse = _lagged(times, counts, lag)
    if coarse <= 0:
        raise IrregularError("do not rise, or have lost their digits")
    steps = np.diff(times) / np.diff(counts)
    typical = float(np.median(steps))
    if typical > 0:
        fine = float(np.mean(steps[(steps >= 0) & (steps < 1.6 * typical)]))
        tidy = np.abs(steps / fine - np.maximum(np.round(steps / fine), 1)) < 0.3
        # 800 Hz in whole milliseconds steps by one and two, like 1000 Hz with losses.
        digit = abs(math.log10(typical) - round(math.log10(typical))) < 1e-3
        delays = (times - times[0] - counts * coarse)[: len(times) // lag * lag].reshape(-1, lag)
        rounded = digit and lag > 16 and np.median(np.ptp(delays, axis=1)) < 1.2 * typical
        if np.mean(tidy) > 0.9 and not rounded:
            return fine
    return coarse


def fit_grid(stamps: Stamps, length: int) -> Grid:
    """The rate and the gaps of `length` samples stamped in seconds."""
    period = first_period(stamps)
    if not RATES_HZ[0] <= 1 / period <= RATES_HZ[1]:
        raise IrregularError(f"give a rate of {1 / period:.3g} Hz")
    window = min(max(round(_WINDOW_S / period), 16), _BLOCK // 16)
    rows, gaps_s = array("q"), array("d")
    reversal, rounding_s, sums = None, 0.0, np.zeros(3)
    for start in range(0, length, _BLOCK):
        first = max(0, start - 16 * window)
        block = _Block(stamps(first, start + _BLOCK + 16 * window), period, window)
        own = range(start - first, min(start + _BLOCK, length) - first)
        gaps = [gap for gap in block.gaps() if gap.row in own]
        back = [row for row in block.reversals() if row in own]
        if back and reversal is None:
            reversal = first + back[0]
        gaps += [_Gap(row, _RESTART_S) for row in back if block.jumps[row] < -_RESTART_S / 2]
        gaps.sort()
        rows.extend(first + gap.row for gap in gaps)
        gaps_s.extend(gap.lost_s + period for gap in gaps)
        rounding_s = max(rounding_s, 1.5 * block.spread)
        sums += block.moments(own, [gap.row for gap in gaps] + back)
    rate_hz = _roundest_rate(period, sums, math.ceil(length / _BLOCK))
    return Grid(rate_hz, np.array(rows, np.int64), np.array(gaps_s), rounding_s, reversal)


class _Gap(NamedTuple):
    row: int
    lost_s: float


class _Block:
    """The delays of consecutive samples, and how much they vary where nothing is lost."""

    def __init__(self, stamps: Floats, period: float, window: int) -> None:
        times, self.counts = stamps.T
        _check_finite(times)
        self.period, self.window = period, window
        self.delays = times - times[0] - (self.counts - self.counts[0]) * period
        self.jumps = np.diff(self.delays, prepend=self.delays[0])
        self.before = _trailing_minimum(self.delays, window)
        self.after = _trailing_minimum(self.delays[::-1], window)[::-1]
        # Taking the higher floor keeps a gap on either side out of the jitter.
        jitter = self.delays - np.maximum(self.before, self.after)
        self.spread = float(np.quantile(jitter, 0.99))
        self.steps = self.after - np.concatenate([self.before[:1], self.before[:-1]])
        self.exact = self.spread < period / 2
        # Take the jumps out of exact stamps: what is left is drift, however many gaps there are.
        smooth = np.cumsum(np.where(np.abs(self.jumps) < period / 2, self.jumps, 0))
        drift = np.abs(smooth[window:] - smooth[:-window])
        full = self.steps[window:-window]
        wander = 0.0 if self.exact or not full.size else float(np.median(np.abs(full)))
        if wander > max(4 * period, 0.02):
            raise IrregularError("are uneven, or jitter and lose samples too often to tell which")
        if self.spread < period / 20 and np.any(drift > max(period, SAME_RATE * window * period)):
            raise IrregularError("change their rate")
        self.tolerance = 0.6 * period if self.exact else max(0.6 * period, 8 * wander)
        if not self.exact and full.size < 4 * window:
            self.tolerance = max(self.tolerance, self.spread)

    def gaps(self) -> Iterator[_Gap]:
        last = None
        for gap in self._rises():
            if last is None:
                last = gap
            elif gap.row - last.row < self.window and min(gap.lost_s, last.lost_s) < self.spread:
                # Late samples beside a gap split its step in two.
                row = max(last.row, gap.row, key=lambda row: self.jumps[row])
                last = _Gap(row, last.lost_s + gap.lost_s)
            else:
                yield from self._if_lasting(last)
                last = gap
        if last is not None:
            yield from self._if_lasting(last)

    def reversals(self) -> list[int]:
        """Rows whose time repeats or runs back, beyond what jitter explains."""
        if self.exact:
            suspect = self.jumps < -0.99 * self.period
        else:
            limit = max(self.tolerance, 2 * self.spread)
            suspect = (self.jumps < -self.period - limit) & (self.steps < -limit)
        return [int(row) for row in np.flatnonzero(suspect)]

    def moments(self, own: range, breaks: list[int]) -> Floats:
        """Sums for one slope through stretches that each have their own offset."""
        counts, delays = self.counts[own.start : own.stop], self.delays[own.start : own.stop]
        fresh = np.diff(counts, prepend=-np.inf) != 1
        fresh[np.array(breaks, np.int64) - own.start] = True
        stretch = np.cumsum(fresh) - 1
        sizes = np.bincount(stretch)
        x, y = (v - (np.bincount(stretch, v) / sizes)[stretch] for v in (counts, delays))
        return np.array([x @ x, x @ y, y @ y])

    def _rises(self) -> Iterator[_Gap]:
        since = 0
        suspect = (self.jumps > self.period / 2) & (self.steps > self.tolerance)
        for row in map(int, np.flatnonzero(suspect)):
            before = self.delays[max(since, row - self.window) : row].min()
            after = self.after[row]
            if self.delays[row] - after > self.window * self.period / 2:
                # A backlog is still draining at the end of the window.
                backlog = min(self.jumps[row] / self.period, _BLOCK)
                after = self.delays[row : row + self.window + 2 * int(backlog)].min()
            if after - before > self.tolerance:
                since = row
                yield _Gap(row, float(after - before))

    def _if_lasting(self, gap: _Gap) -> Iterator[_Gap]:
        """The file may end before late samples have caught up."""
        if gap.row + self.window <= len(self.delays) or gap.lost_s > 2 * self.spread:
            yield gap


def _check_finite(times: Floats) -> None:
    if not np.all(np.abs(times) < 1e20):
        raise IrregularError("include values that are no times")


def _lagged(times: Floats, counts: Floats, lag: int) -> float:
    """The mean period over `lag` samples, leaving out spans that hold a gap."""
    periods = (times[lag:] - times[:-lag]) / (counts[lag:] - counts[:-lag])
    low, middle = np.quantile(periods, [0.1, 0.5], method="lower")
    return float(np.mean(periods[np.abs(periods - middle) <= 3 * (middle - low)]))


def _trailing_minimum(values: Floats, window: int) -> Floats:
    """By doubling, which spares the import of scipy.ndimage on every replay."""
    lowest, covered = values.copy(), 1
    while covered < min(window, len(values)):
        shift = min(covered, window - covered)
        lowest[shift:] = np.minimum(lowest[shift:], lowest[:-shift])
        covered += shift
    return lowest


def _roundest_rate(period: float, sums: Floats, blocks: int) -> float:
    """The rate with the fewest digits that moves the grid by less than the stamps scatter."""
    xx, xy, yy = map(float, sums)
    slope = xy / xx if xx else 0.0
    if abs(slope) > period / 4:
        raise IrregularError("are uneven, or change their rate")
    scatter = math.sqrt(max(yy - slope * xy, 0) / xx) if xx else 0.0
    rate_hz = 1 / (period + slope)
    slack_hz = rate_hz * max(scatter * rate_hz / blocks, 1e-9)
    candidates = (round(rate_hz, digits) for digits in range(12))
    return next((c for c in candidates if c and abs(c - rate_hz) <= slack_hz), rate_hz)
