"""The search for the best phase: measures each block and rest, and chooses the next target.

All that it knows is its seed and its list of finished stretches, so a restart that is given those
carries on. The fit is slow beside a look, so it is made as a rest begins, when no pulse is due.
"""

import math
import random
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import NamedTuple

import numpy as np

from phaseloop.dsp.best_phase import Posterior, Series, fit, next_target_deg, special
from phaseloop.engine.sink import Notify
from phaseloop.engine.stage3_phase.estimate import Estimate
from phaseloop.engine.stage5_schedule.protocol import Step
from phaseloop.settings.protocol import Protocol

SETTLING_SHARE = 0.25  # of a stretch is not measured: an effect takes time to come, and to go
LEAST_SHARE = 0.25  # of it must then be clean signal, or it is left out
CURVE_DEG = np.arange(0.0, 361, 10)
CURVE_BLOCKS = 4  # three fix a cosine, and say nothing of its band
CURVE_REACH = 3.0  # in logarithm, so twenty times: a band that is wider says no more


class Stretch(NamedTuple):
    """A block, or the rest before it. They alternate, from the baseline on."""

    target_deg: float  # of that block
    level: float | None  # the logarithm of the amplitude; None if it could not be measured
    after_break: bool  # a disarm, restart or lost source came since the last one was measured


@dataclass(frozen=True)
class Finding:
    """What is known so far. Changes are of the amplitude, in percent of that at rest."""

    done: int  # blocks
    best_deg: float | None
    margin_deg: float | None
    blocks: list[tuple[float, float]]  # the target and change of each that was measured
    curve: list[tuple[float, float, float, float]]  # target; change: low, median and high of 95%


@dataclass(slots=True)
class _Meter:
    """Of the stretch under way. Times are those of samples."""

    after_break: bool
    triggered: bool = False
    began: float = math.inf
    newest: float = -math.inf
    energy: float = 0.0
    samples: int = 0
    measured_s: float = 0.0


class Search:
    def __init__(
        self, protocol: Protocol, seed: int, stretches: Sequence[Stretch], notify: Notify
    ) -> None:
        self._protocol, self._notify = protocol, notify
        self._lengths_s = _lengths_s(protocol)
        special()  # now, and not in the middle of the session
        self.restart(seed, stretches)

    def restart(self, seed: int, stretches: Sequence[Stretch] = ()) -> None:
        self.stretches = tuple(stretches[: len(self._lengths_s)])
        self._first_deg = 360 * random.Random(f"{seed}/search").random()
        self._refit()
        self.interrupt()

    def interrupt(self) -> None:
        """The sensor or the posture may change now, so what follows is not compared across."""
        self._meter = _Meter(after_break=True)

    def follow(self, step: Step | None) -> Step | None:
        """Finish the stretches before this step. Returns None if the protocol must end here."""
        blocks = self._protocol.blocks
        before = 2 * step.block - 1 - (step.condition is None) if step else 2 * blocks
        while len(self.stretches) < min(before, 2 * blocks):
            self._finish()
        return None if before >= 2 * blocks and self.finding.best_deg is None else step

    def count_trigger(self) -> None:
        self._meter.triggered = True

    def measure(self, estimate: Estimate) -> None:
        """Every sample counts alike, whatever the gates say: they close on a suppressed tremor."""
        if len(self.stretches) == len(self._lengths_s):
            return
        meter = self._meter
        since, meter.newest = meter.newest, estimate.newest
        meter.began = min(meter.began, estimate.newest)
        settled = since >= meter.began + SETTLING_SHARE * self._lengths_s[len(self.stretches)]
        if settled and estimate.values is not None and not (estimate.fault or estimate.doubt):
            energy = float(np.vdot(estimate.values, estimate.values))
            if 0 < energy < math.inf:
                meter.energy += energy
                meter.samples += len(estimate.values)
                meter.measured_s += estimate.newest - since

    def _finish(self) -> None:
        meter, self._meter = self._meter, _Meter(after_break=False)
        is_block, level = len(self.stretches) % 2 == 1, None
        enough = meter.measured_s >= LEAST_SHARE * self._lengths_s[len(self.stretches)]
        if enough and (meter.triggered or not is_block):
            level = math.log(meter.energy / meter.samples) / 2
        self.stretches += (Stretch(self.target_deg, level, meter.after_break),)
        if is_block:
            self._refit()
            self._notify("search_curve", **asdict(self.finding))
            self._notify(
                "search",
                block=self.finding.done,
                target_deg=self.stretches[-1].target_deg,
                change_pct=_change_pct(*self.stretches[-2:]),
                best_deg=self.finding.best_deg,
                margin_deg=self.finding.margin_deg,
            )

    def _refit(self) -> None:
        self.finding, posterior = find(self._protocol, self.stretches)
        done, blocks = self.finding.done, self._protocol.blocks
        aim_deg = float(next_target_deg(posterior, done, blocks, self._first_deg))
        # In whole degrees, so that another machine's rounding leaves a replay the same.
        self.target_deg = float(round(aim_deg) % 360)
        if done == blocks and self.finding.best_deg is not None:
            self.target_deg = self.finding.best_deg


def find(protocol: Protocol, stretches: Sequence[Stretch]) -> tuple[Finding, Posterior]:
    """From the stretches up to the end of the last whole block."""
    assert protocol.search
    done, sign = len(stretches) // 2, 1 if protocol.search.goal == "suppress" else -1
    stretches = stretches[: 2 * done] or [Stretch(0.0, None, True)]
    stimulated = np.arange(len(stretches)) % 2 == 1
    measured = np.array([each.level is not None for each in stretches])
    posterior = fit(
        Series(
            np.array([each.target_deg for each in stretches]),
            sign * np.array([each.level or 0.0 for each in stretches]),
            np.array(_lengths_s(protocol)[: len(stretches)]),
            stimulated,
            measured,
            np.array([each.after_break for each in stretches]),
        )
    )
    best_deg = margin_deg = None
    curve = []
    if (stimulated & measured).sum() >= CURVE_BLOCKS:
        band = sign * posterior.band(CURVE_DEG)[::sign].clip(-CURVE_REACH, CURVE_REACH)
        curve = list(
            zip(CURVE_DEG.tolist(), *(100 * np.expm1(band)).round(1).tolist(), strict=True)
        )
    if curve and posterior.stands_out(done, protocol.blocks):
        best_deg = float(round(float(posterior.best_deg)) % 360)
        margin_deg = float(math.ceil(posterior.margin_deg))
    blocks = [
        (block.target_deg, change_pct)
        for rest, block in zip(stretches[::2], stretches[1::2], strict=False)
        if (change_pct := _change_pct(rest, block)) is not None
    ]
    return Finding(done, best_deg, margin_deg, blocks, curve), posterior


def _change_pct(rest: Stretch, block: Stretch) -> float | None:
    if rest.level is None or block.level is None or block.after_break:
        return None
    return round(100 * math.expm1(block.level - rest.level), 1)


def _lengths_s(protocol: Protocol) -> list[float]:
    """Of each stretch. Without a baseline, the first is never measured."""
    assert protocol.block_s
    lengths_s = [protocol.rest_s, protocol.block_s] * protocol.blocks
    return [protocol.baseline_s or protocol.rest_s, *lengths_s[1:]]
