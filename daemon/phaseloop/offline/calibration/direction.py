"""The direction of a tremor over a baseline, and its signal along that direction."""

from dataclasses import dataclass

import numpy as np

from phaseloop.dsp.arrays import Floats
from phaseloop.dsp.direction import angle_deg, swing
from phaseloop.dsp.reference import reference
from phaseloop.engine.stage2_quality.axes import AxesFollower, Direction
from phaseloop.engine.stage2_quality.screening import ABSURD
from phaseloop.offline.calibration.excerpt import Excerpt
from phaseloop.offline.calibration.spectrum import filled
from phaseloop.settings.rhythm import Rhythm

SWING_CYCLES = 8  # long enough to show an ellipse, and too short for the hand to turn much


@dataclass(frozen=True)
class Course:
    labels: list[str]
    signal: Floats  # along the direction, as the engine would follow it
    time_s: Floats  # of each cycle since a direction was found
    directions: Floats  # (cycles, axes)

    @property
    def start(self) -> list[float]:
        """Where the tremor began, which is what the sign of a later run goes by."""
        first = self.directions[: 2 * SWING_CYCLES].mean(axis=0)
        return [round(part, 2) + 0.0 for part in (first / np.linalg.norm(first)).tolist()]

    @property
    def turn_deg(self) -> float:
        start = np.array(self.start) / np.linalg.norm(self.start)
        return max(angle_deg(start, direction) for direction in self.directions)


def course(rhythm: Rhythm, baseline: Excerpt) -> Course:
    known, rate_hz = Direction(None), baseline.info.rate_hz
    follower = AxesFollower(rhythm, baseline.info, known, lambda *_, **__: None)
    step, parts, rows = round(rate_hz / rhythm.frequency_hz), [], []
    for start in range(0, len(baseline.samples), step):
        parts.append(follower.project(baseline.samples[start : start + step]))
        if known.parts:
            rows.append((start / rate_hz, *known.parts))
    signal, table = np.concatenate(parts), np.reshape(rows, (-1, 1 + len(rhythm.weights)))
    signal[np.abs(signal) >= ABSURD] = np.nan
    return Course(list(rhythm.weights), signal, table[:, 0], table[:, 1:])


def share_along(found: Course, baseline: Excerpt, peak_hz: float) -> float:
    """Of the tremor's power, what usually lies along its direction. A circle gives a half."""
    centre = peak_hz / baseline.info.rate_hz
    axes = np.array([reference(filled(baseline.signal({a: 1})), centre) for a in found.labels])
    parts = np.array_split(axes, max(1, int(axes.shape[1] * centre / SWING_CYCLES)), axis=1)
    return sum(swing(part).along for part in parts) / float(np.sum(np.abs(axes) ** 2))
