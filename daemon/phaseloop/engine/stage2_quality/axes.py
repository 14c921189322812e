"""A rhythm that is spread over several axes, as one channel along its strongest direction."""

import dataclasses
import math

import numpy as np

from phaseloop.dsp.arrays import Floats
from phaseloop.dsp.direction import Projection, Swing, SwingFinder, angle_deg, signed
from phaseloop.dsp.history import MOST_APPENDED_SAMPLES, History
from phaseloop.engine.reasons import Reason
from phaseloop.engine.sink import Notify
from phaseloop.engine.stage1_timing.clock import Timed
from phaseloop.engine.stage2_quality.screening import ABSURD
from phaseloop.settings.rhythm import Rhythm
from phaseloop_drivers.channels import find_channel
from phaseloop_drivers.stream import StreamInfo

USUAL_POWER_CYCLES = 8  # outlasts the window in which a tremor that has stopped still shows
LIKE_POWER = 10.0  # a doubtful peak counts only within this factor of the rhythm's usual power
RECORDED_TURN_DEG = 5.0  # an analysis along the recorded direction then loses under 0.4% of size
# Off the long axis, an ellipse's phase is no longer that of its long axis: for one half as wide as
# it is long, 30° off makes 16°.
MOST_LAG_DEG = 30.0
SETTLE_CYCLES = 3  # by then the samples along a wrong direction weigh little in any kernel
LEAST_DOUBTFUL_DEG = 70.0  # after such a leap, the other end of the axis is nearly as close


class Direction:
    """The direction last recorded. It outlasts a connection, and is handed on to the next run."""

    def __init__(self, parts: tuple[float, ...] | None) -> None:
        self.parts = parts


class AxesFollower:
    """Turns once a cycle, at fixed sample counts, and only while there is a rhythm to turn to."""

    def __init__(self, rhythm: Rhythm, info: StreamInfo, known: Direction, notify: Notify) -> None:
        self._columns = [find_channel(name, info) for name in rhythm.weights]
        label, unit = ", ".join(rhythm.weights), info.units[self._columns[0]]
        # What the later stages see.
        self.info = dataclasses.replace(info, labels=(label,), units=(unit,), rails=None)
        self.rhythm = rhythm.model_copy(update={"channel": label, "direction": None})
        self.refusal: Reason | None = Reason.DIRECTION
        self._known, self._notify = known, notify
        self._low, self._high = info.rails or (-ABSURD, ABSURD)
        if known.parts and len(known.parts) != len(self._columns):
            known.parts = None
        self._signed = bool(known.parts or rhythm.direction)
        self._projection = Projection(_unit(np.array(known.parts or [*rhythm.weights.values()])))
        self._finder = SwingFinder(info.rate_hz, rhythm.range_hz)
        self._steps = History(len(self._columns), self._finder.samples, 1)
        self._hop = max(1, round(info.rate_hz / rhythm.frequency_hz))
        self._count = self._swings = 0
        self._usual, self._steady_at = 0.0, math.inf

    def follow(self, timed: Timed) -> Timed:
        samples, unfiltered = self.project(timed.samples)[:, None], timed.unfiltered
        if unfiltered is not None:
            with np.errstate(invalid="ignore"):  # an infinite sample is a missing one
                filtered_out = (unfiltered - timed.samples)[:, self._columns]
                unfiltered = samples + filtered_out @ self._projection.direction[:, None]
        return timed._replace(samples=samples, unfiltered=unfiltered)

    def project(self, channels: Floats) -> Floats:
        """One value for each row of the stream's samples."""
        raw = channels.take(self._columns, 1)
        inside = (raw > self._low) & (raw < self._high)
        whole = None if inside.all() else inside.all(axis=1)
        samples = raw if whole is None else np.where(inside, raw, np.nan)
        values, start = np.empty(len(raw)), 0
        while start < len(raw):
            n = min(len(raw) - start, self._hop - self._count % self._hop, MOST_APPENDED_SAMPLES)
            values[start : start + n] = self._take(samples[start : start + n], whole is None)
            start += n
        if whole is not None:
            values[~whole & np.isfinite(raw).all(axis=1)] = ABSURD  # to be graded as railed
        self.refusal = Reason.DIRECTION if self._count < self._steady_at else None
        return values

    def _take(self, samples: Floats, whole: bool) -> Floats:
        before = self._projection.newest
        values = self._projection.of(samples)
        good = slice(None) if whole else np.isfinite(values)
        steps, there = np.zeros(samples.shape), samples[good]
        steps[good] = (
            there - np.concatenate([there[:1] if before is None else [before], there])[:-1]
        )
        self._steps.append(steps.T)
        self._count += len(samples)
        due = self._count % self._hop == 0 and self._count >= self._finder.samples
        if due and (found := self._finder.find(self._steps.last(self._finder.samples))):
            if self._finder.sure:
                self._swings += 1
                self._usual += (found.along - self._usual) / min(self._swings, USUAL_POWER_CYCLES)
            if (
                self._finder.sure
                or 1 / LIKE_POWER < found.along / (self._usual or math.inf) < LIKE_POWER
            ):
                self._turn(found)
        return values

    def _turn(self, found: Swing) -> None:
        now, first = self._projection.direction, self._steady_at == math.inf
        axis = signed(found.axis, now if self._signed else None)
        # A round ellipse has no direction to turn to, and a rhythm that has faded has little say.
        # A steady one along a line turns two thirds of the way, which averages out some noise.
        say = (found.along - found.across) / (found.along + self._usual / 2 or math.inf)
        lag_deg, settled = angle_deg(now, axis), self._count >= self._steady_at
        lagging = lag_deg * min(1.0, 1.5 * say) > MOST_LAG_DEG
        if self._signed and lagging and lag_deg > LEAST_DOUBTFUL_DEG and (settled or first):
            self._notify(
                "direction_uncertain",
                turned_deg=round(lag_deg),
                message="The tremor now runs nearly at right angles to where it last was, so its "
                "peaks and troughs may have changed places. Check that the target still holds.",
            )
        if first or lagging:
            self._steady_at = self._count + SETTLE_CYCLES * self._hop
        self._projection.turn(_unit(now + (axis - now) * (1 if first else say)))
        self._signed = True
        self._record(first)

    def _record(self, first: bool) -> None:
        now, known = self._projection.direction, self._known
        if first or not known.parts or angle_deg(now, np.array(known.parts)) > RECORDED_TURN_DEG:
            known.parts = tuple(now.round(4).tolist())
            self._notify("direction_turned", direction=known.parts)
        if first:
            self._notify("direction_found", direction=now.round(2).tolist())


def _unit(vector: Floats) -> Floats:
    return vector / math.hypot(*vector)
