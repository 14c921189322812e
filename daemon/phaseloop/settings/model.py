"""The subject file's keys, each with its own limits. docs/subject-file.md describes them."""

from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    Field,
    SerializeAsAny,
    field_validator,
    model_validator,
)

from phaseloop.settings.protocol import Protocol
from phaseloop.settings.rhythm import Band, Rhythm
from phaseloop.settings.values import (
    Angle,
    Name,
    Percent,
    Positive,
    label_or_weights,
    printable_text,
    rising,
)
from phaseloop_drivers.output import OutputSettings
from phaseloop_drivers.outputs import OUTPUTS
from phaseloop_drivers.section import Section, of_its_kind
from phaseloop_drivers.sources import SOURCES
from phaseloop_drivers.stream import SourceSettings

FORMAT = 1


class Conditioning(Section):
    highpass: bool = True
    mains_hz: tuple[Literal[50, 60], ...] = (50, 60)

    @field_validator("mains_hz", mode="before")
    @classmethod
    def _one_or_several(cls, value: Any) -> Any:
        return (
            () if value is None else tuple(value) if isinstance(value, list | tuple) else (value,)
        )


class AmplitudeGate(Section):
    min_amplitude: Positive | None = None
    max_amplitude: Positive | None = None
    amplitude_percentile: Annotated[tuple[Percent, Percent], AfterValidator(rising)] | None = None
    percentile_window_s: float = Field(default=60, ge=1, le=3600)

    @model_validator(mode="after")
    def _leaves_room(self) -> Self:
        if self.min_amplitude and self.max_amplitude and self.min_amplitude >= self.max_amplitude:
            raise ValueError("min_amplitude is not below max_amplitude. Move them apart")
        return self


class OtherRhythm(AmplitudeGate, Band):
    phase_deg: tuple[Angle, Angle] | None = None  # from the first, forwards to the second


class Blanking(Section):
    before_ms: float = Field(default=1, ge=0, le=1000)
    after_ms: float = Field(default=5, ge=0, le=10_000)


class Sleep(Section):
    channel: str | dict[str, float] | None = None
    min_depth_db: float = Field(default=15, ge=0, le=60)
    arousal_pause_s: float = Field(default=30, ge=0, le=3600)

    @field_validator("channel", mode="before")
    @classmethod
    def _channel(cls, value: Any) -> Any:
        return None if value is None else label_or_weights(value)

    def band(self, rhythm: Rhythm) -> Band:
        """The channel to score, to be cleaned as slow waves are."""
        return Band(channel=self.channel or rhythm.weights, frequency_hz=1)


class Gates(AmplitudeGate):
    min_snr_db: float | None = Field(default=3, ge=-20, le=60)
    max_error_deg: float | None = Field(default=None, gt=0, le=180)
    artefact_factor: float | None = Field(default=7, ge=2)
    artefact_hold_ms: float = Field(default=200, ge=0, le=60_000)
    blanking: Blanking | None = None
    sleep: Sleep | None = None
    auto_blanking: bool = True
    echo_test: bool = True
    rhythms: tuple[OtherRhythm, ...] = Field(default=(), max_length=8)


class Safety(Section):
    min_interval_ms: Positive
    start_armed: bool = False
    max_per_minute: int | None = Field(default=None, ge=1, le=1_000_000)
    max_triggers: int | None = Field(default=None, ge=1)
    max_duration_s: Positive | None = None
    max_age_ms: float = Field(default=100, gt=0, le=5000)
    max_late_ms: float = Field(default=2, gt=0, le=100)
    max_level_db: float | None = Field(default=None, ge=-120, le=0)


class Session(Section):
    directory: Annotated[str, Field(min_length=1), AfterValidator(printable_text)] | None = None
    status_interval_s: float = Field(default=2, ge=0.1, le=3600)
    outlet: Name | None = None


class Settings(Section):
    format: int = FORMAT
    subject: Name
    source: SerializeAsAny[SourceSettings]
    rhythm: Rhythm
    conditioning: Conditioning = Conditioning()
    gates: Gates = Gates()
    output: SerializeAsAny[OutputSettings]
    safety: Safety
    protocol: Protocol = Protocol()
    session: Session = Session()

    @property
    def bands(self) -> list[Band]:
        """Everything that is read from the signal."""
        sleep = self.gates.sleep
        return [self.rhythm, *self.gates.rhythms, *([sleep.band(self.rhythm)] if sleep else [])]

    @property
    def loop_delay_s(self) -> float:
        return (self.source.delay_ms + self.output.delay_ms) / 1000

    @field_validator("format")
    @classmethod
    def _known_format(cls, value: int) -> int:
        if value != FORMAT:
            raise ValueError(f"this version reads format {FORMAT}. Upgrade phaseloop")
        return value

    @field_validator("source", mode="before")
    @classmethod
    def _source_of_its_kind(cls, value: Any) -> SourceSettings:
        return of_its_kind(value, SOURCES)

    @field_validator("output", mode="before")
    @classmethod
    def _output_of_its_kind(cls, value: Any) -> OutputSettings:
        return of_its_kind(value, OUTPUTS)
