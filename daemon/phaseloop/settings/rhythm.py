"""The keys that say which rhythm is followed, and how its phase is estimated."""

import dataclasses
import math
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import (
    Field,
    field_validator,
    model_validator,
)

from phaseloop.dsp.design import Design, Family
from phaseloop.settings.values import (
    Angle,
    Range,
    label_or_weights,
)
from phaseloop_drivers.section import Section

MOST_AXES = 6  # two sensors
USUAL_TAPER = 0.8  # wins back what a live loop loses beside the published method
TRACKING_RANGE = (0.75, 1.25)  # of the centre: the default band, 7.5 to 12.5 Hz for alpha


class Axes(dict[str, float]):
    """Weights that are only where a direction starts: it then follows the rhythm."""


class Band(Section):
    """A channel, and an ecHT on it."""

    channel: str | dict[str, float] | tuple[str, ...]
    frequency_hz: float = Field(ge=0.1, le=1000)
    window_cycles: float = Field(default=2, ge=1, le=12)
    window_samples: int | None = Field(default=None, ge=4, le=100_000)
    band: Range = (0.75, 1.25)
    order: int = Field(default=1, ge=1, le=8)
    family: Family = "butterworth"
    padding_samples: int = Field(default=0, ge=0, le=100_000)

    @field_validator("channel", mode="before")
    @classmethod
    def _channel(cls, value: Any) -> Any:
        return label_or_weights(value)

    @field_validator("band")
    @classmethod
    def _around_the_centre(cls, band: tuple[float, float]) -> tuple[float, float]:
        if not (0.01 <= band[0] <= 0.99 and 1.01 <= band[1] <= 100):
            raise ValueError(
                "give multiples of frequency_hz on either side of 1, as in [0.75, 1.25]"
            )
        return band

    @property
    def weights(self) -> dict[str, float]:
        if isinstance(self.channel, tuple):
            return Axes.fromkeys(self.channel, len(self.channel) ** -0.5)
        return {self.channel: 1.0} if isinstance(self.channel, str) else self.channel

    @property
    def range_hz(self) -> tuple[float, float]:
        """Where the centre frequency can be."""
        return self.frequency_hz, self.frequency_hz

    def design(self, calibrated: bool = True) -> Design:
        return Design(
            window_cycles=self.window_cycles,
            window_samples=self.window_samples,
            band=self.band,
            order=self.order,
            family=self.family,
            padding_samples=self.padding_samples,
            calibrated=calibrated,
        )


class Tracking(Section):
    range_hz: Range | None = None
    memory_cycles: float = Field(default=80, ge=10, le=10_000)


class StoredFit(Section):
    """A learned kernel: straight pieces between the lags, with a row for each channel."""

    made_for: str
    ahead_ms: float = Field(ge=0)
    lags: tuple[int, ...]
    real: tuple[tuple[float, ...], ...]
    imaginary: tuple[tuple[float, ...], ...]

    @model_validator(mode="after")
    def _whole(self) -> Self:
        lengths = {len(row) for row in (*self.real, *self.imaginary)}
        rising = all(0 <= a < b < 10**9 for a, b in pairwise(self.lags))
        sizes = [abs(value) for row in (*self.real, *self.imaginary) for value in row]
        shaped = lengths == {len(self.lags)} and len(self.real) == len(self.imaginary)
        if not (shaped and rising and 0 < max(sizes, default=0) < 1e12):
            raise ValueError("this is not as `calibrate` wrote it. Remove it, or calibrate again")
        return self


class Rhythm(Band):
    target_deg: Angle
    true_phase: bool = False
    estimator: Literal["cecht", "learned"] = "cecht"
    calibration: Literal["analytic", "data", "none"] = "analytic"
    tracking: Tracking | None = Tracking()
    taper: float | None = Field(default=None, ge=0, le=1)
    fit: StoredFit | None = None
    direction: tuple[Annotated[float, Field(ge=-1, le=1)], ...] | None = None

    @field_validator("channel", mode="before")
    @classmethod
    def _channel(cls, value: Any) -> Any:
        if not isinstance(value, list | tuple):
            return label_or_weights(value)
        if not all(isinstance(label, str) and label for label in value):
            raise ValueError("list the labels of the sensor's axes, as in [x, y, z]")
        if not 2 <= len(set(value)) == len(value) <= MOST_AXES:
            raise ValueError(f"list 2 to {MOST_AXES} axes, each once, as in [x, y, z]")
        return tuple(value)

    def design(self, calibrated: bool = True) -> Design:
        usual = 0.0 if self.calibration == "none" else USUAL_TAPER
        taper = usual if self.taper is None else self.taper
        return dataclasses.replace(super().design(calibrated), taper=taper)

    @property
    def has_axes(self) -> bool:
        return isinstance(self.channel, tuple)

    @property
    def weights(self) -> dict[str, float]:
        if not (self.has_axes and self.direction):
            return super().weights
        length = math.hypot(*self.direction)
        return Axes(zip(self.channel, (part / length for part in self.direction), strict=True))

    @property
    def range_hz(self) -> tuple[float, float]:
        if self.tracking is None:
            return super().range_hz
        low, high = TRACKING_RANGE
        return self.tracking.range_hz or (low * self.frequency_hz, high * self.frequency_hz)
