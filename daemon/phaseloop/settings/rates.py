"""The rate at which the rhythms of a fast stream are followed, and the settings at that rate."""

from typing import TypeVar

from phaseloop.settings.model import Settings
from phaseloop.settings.rhythm import Band

MOST_UNDECIMATED_HZ = 6000  # EEG amplifiers reach 5 kHz, which costs little as it is
LEAST_DECIMATED_HZ = 1000  # a stimulus's artefact is still sharp, and the filter delays by 1.5 ms
SAMPLES_PER_CYCLE = 100  # of the rhythm, so that the filter's delay is under 6° of it
SAMPLES_PER_FASTEST_CYCLE = 20  # at the top of any band; the filter takes 1% off that wave

AnyBand = TypeVar("AnyBand", bound=Band)


def decimation_factor(settings: Settings, rate_hz: float) -> int:
    """How many of the source's samples make one for the rhythms; 1 leaves the stream as it is."""
    if rate_hz <= MOST_UNDECIMATED_HZ:
        return 1
    needed_hz = max(
        LEAST_DECIMATED_HZ,
        SAMPLES_PER_CYCLE * settings.rhythm.frequency_hz,
        *(SAMPLES_PER_FASTEST_CYCLE * band.range_hz[1] * band.band[1] for band in settings.bands),
    )
    return max(1, int(rate_hz / needed_hz))


def decimated_hz(settings: Settings, rate_hz: float) -> float:
    return rate_hz / decimation_factor(settings, rate_hz)


def decimated_band(band: AnyBand, factor: int) -> AnyBand:
    """A subject file counts the source's samples."""
    window = band.window_samples and round(band.window_samples / factor)
    padding = round(band.padding_samples / factor)
    return band.model_copy(update={"window_samples": window, "padding_samples": padding})
