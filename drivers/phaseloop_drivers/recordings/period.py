"""A first estimate of the sampling period from stamps that are rounded, late or incomplete."""

import math
from itertools import dropwhile, takewhile
from typing import NamedTuple

import numpy as np

from phaseloop_drivers.stream import Floats


class IrregularError(Exception):
    """The stamps fit no even grid. The message completes "the times ..."."""


class Pace(NamedTuple):
    period: float  # in the stamps' own unit
    stride: int  # this many samples in a row include one that was stamped on time


def find_pace(stamps: Floats) -> Pace:
    """From rows of a stamp and a count. Near enough to look for gaps with."""
    times, counts = stamps.T
    if len(times) < 2:
        raise IrregularError("are too few to tell the rate")
    check_finite(times)
    steps = np.diff(times) / np.diff(counts)
    if period := _tidy_period(steps):
        return Pace(period, 16)
    lag = max(1, min(len(times) // 4, 2048))
    rough = float(np.median((times[lag:] - times[:-lag]) / (counts[lag:] - counts[:-lag])))
    if rough <= 0:
        rough = float((times[-1] - times[0]) / (counts[-1] - counts[0]))
    if rough <= 0:
        raise IrregularError("do not rise, or have lost their digits")
    strides = [stride for stride in 16 << np.arange(10) if 6 * stride <= len(times)]
    fits = [_floor_fit(times - times[0], counts, rough, int(stride)) for stride in strides]
    fits = [(scatter, pace) for scatter, pace in fits if 0.6 < pace.period / rough < 1.2]
    if not fits:
        return Pace(rough, len(times))
    # The shortest steady stride has the fewest gaps in it, and longer ones tell the period better.
    enough = max(rough, 2 * min(scatter for scatter, _ in fits))
    steady = dropwhile(lambda fit: fit[0] > enough, fits)
    paces = [pace for _, pace in takewhile(lambda fit: fit[0] <= enough, steady)]
    return Pace(paces[-1].period, paces[0].stride)


def check_finite(times: Floats) -> None:
    if not np.all(np.abs(times) < 1e20):
        raise IrregularError("include values that are no times")


def _tidy_period(steps: Floats) -> float | None:
    """The period if nearly every step is a whole number of periods."""
    typical = float(np.quantile(steps, 0.5, method="lower"))
    if typical <= max(1e-12, 1e-3 * float(np.quantile(steps, 0.9))):
        return None
    period = float(np.mean(steps[np.abs(steps - typical) < 0.55 * typical]))
    whole = np.maximum(np.round(steps / period), 1)
    misfit = np.abs(steps / period - whole)
    if np.mean(misfit < 0.3) < 0.995:
        return None
    # 800 Hz in whole milliseconds steps by one and two, like 1000 Hz with losses, but regularly.
    spacing = np.diff(np.flatnonzero(whole == 2))
    digit = abs(math.log10(typical) - round(math.log10(typical))) < 1e-3
    if digit and len(spacing) > 6 and np.mean(np.abs(spacing - np.median(spacing)) < 3) > 0.9:
        return None
    return period


def _floor_fit(times: Floats, counts: Floats, period: float, stride: int) -> tuple[float, Pace]:
    """The slope through the least delayed sample of each stride, and their scatter about it."""
    starts = np.arange(0, len(times) - stride + 1, stride)
    for _ in range(3):
        delays = (times - counts * period)[: len(starts) * stride].reshape(-1, stride)
        rows = starts + delays.argmin(axis=1)
        rises, runs = np.diff(times[rows]), np.diff(counts[rows])
        misfit = np.abs(rises - runs * np.median(rises / runs))
        scatter = float(np.quantile(misfit, 0.75, method="lower"))
        kept = misfit <= max(4 * scatter, abs(period))
        period = float(rises[kept].sum() / runs[kept].sum())
    return scatter, Pace(period, stride)
