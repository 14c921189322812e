"""What a baseline holds: the best channel, its peak, the mains and the coherence time."""

from dataclasses import dataclass
from typing import Any

from phaseloop.dsp.arrays import Floats
from phaseloop.errors import PhaseloopError
from phaseloop.offline.calibration.correlogram import Correlogram, correlogram
from phaseloop.offline.calibration.direction import Course, course
from phaseloop.offline.calibration.excerpt import LEAST_CYCLES, Excerpt
from phaseloop.offline.calibration.spectrum import Spectrum, mains_hz, spectrum
from phaseloop.offline.signals import sum_text
from phaseloop.settings.model import Settings
from phaseloop.settings.rhythm import TRACKING_RANGE, Tracking
from phaseloop.settings.rules import check_against
from phaseloop.settings.writing import Changes
from phaseloop_drivers.channels import find_channel

# Multiples of frequency_hz, where the file gives no tracking range. For 10 Hz this covers slow and
# fast alpha, and stops well short of half and twice the frequency.
SEARCH = (0.65, 1.4)
BETTER_CHANNEL_DB = 2.0  # the user chose the site, so a near tie must not move it


@dataclass(frozen=True)
class Survey:
    search_hz: tuple[float, float]
    spectra: dict[str, Spectrum]  # of each usable channel that was compared
    own: str  # the file's channel
    channel: str
    mains_hz: list[int]
    correlogram: Correlogram | None  # None without a rhythm
    changes: Changes
    course: Course | None = None  # of a rhythm on several axes

    @property
    def spectrum(self) -> Spectrum:
        return self.spectra[self.channel]


def survey(settings: Settings, baseline: Excerpt) -> Survey:
    info, rhythm = baseline.info, settings.rhythm
    check_against(settings, info)
    require_length(baseline.duration_s, rhythm.frequency_hz)
    search_hz = _search_hz(settings, info.rate_hz)
    channels, turning = _channels(settings, baseline), None
    if rhythm.has_axes:
        searched = rhythm.model_copy(update={"tracking": Tracking(range_hz=search_hz)})
        turning = course(searched, baseline)

    def signal(name: str) -> Floats:
        return turning.signal if turning else baseline.signal(channels[name])

    spectra = {
        name: found
        for name in channels
        if (found := spectrum(signal(name), info.rate_hz, search_hz))
    }
    own = next(iter(channels))
    if not spectra:
        raise PhaseloopError(
            f'no rhythm: {own} in "{info.name}" is flat, railed or missing nearly throughout. '
            "Check the electrodes or the sensor, and record again."
        )
    channel = max(
        spectra,
        key=lambda name: (
            spectra[name].peak_hz is not None,
            spectra[name].peak_db + BETTER_CHANNEL_DB * (name == own),
        ),
    )
    values, best = signal(channel), spectra[channel]
    lines = mains_hz(values, info.rate_hz)
    if best.peak_hz is None:
        return Survey(search_hz, spectra, own, own if own in spectra else channel, lines, None, {})
    peak_hz = min(max(float(f"{best.peak_hz:.3g}"), search_hz[0]), search_hz[1])
    changes = _frequency_changes(settings, peak_hz)
    if channel != own:
        changes["rhythm", "channel"] = channel
    if lines and set(lines) != set(settings.conditioning.mains_hz):
        changes["conditioning", "mains_hz"] = lines
    if turning and len(turning.directions):
        changes["rhythm", "direction"] = turning.start
    else:
        turning = None
    found_lags = correlogram(values, best.clean, info.rate_hz, peak_hz)
    return Survey(search_hz, spectra, own, channel, lines, found_lags, changes, turning)


def require_length(duration_s: float, frequency_hz: float) -> None:
    if duration_s * frequency_hz < LEAST_CYCLES:
        raise PhaseloopError(
            f"a baseline of {duration_s:.3g} s is too short for a {frequency_hz:g} Hz rhythm. "
            f"Record at least {LEAST_CYCLES / frequency_hz:.3g} s; more gives a surer fit."
        )


def _search_hz(settings: Settings, rate_hz: float) -> tuple[float, float]:
    rhythm = settings.rhythm
    if rhythm.tracking and rhythm.tracking.range_hz:
        return rhythm.tracking.range_hz
    highest_hz = 0.499 * rate_hz / rhythm.band[1] / (TRACKING_RANGE[1] if rhythm.tracking else 1)
    return SEARCH[0] * rhythm.frequency_hz, min(SEARCH[1] * rhythm.frequency_hz, highest_hz)


def _channels(settings: Settings, baseline: Excerpt) -> dict[str, dict[str, float]]:
    """The file's channel, then those that may replace it."""
    info, rhythm, gates = baseline.info, settings.rhythm, settings.gates
    if rhythm.has_axes:
        return {", ".join(rhythm.weights): rhythm.weights}
    if not isinstance(rhythm.channel, str):
        return {sum_text(rhythm.weights): rhythm.weights}
    own = find_channel(rhythm.channel, info)
    labels = [info.labels[own]]
    # A bound on amplitude was set for the file's channel, and means nothing on another.
    if gates.min_amplitude is None and gates.max_amplitude is None:
        labels += [
            label
            for label, unit in zip(info.labels, info.units, strict=True)
            if unit == info.units[own] and info.labels.count(label) == 1
        ]
    return {label: {label: 1.0} for label in labels}


def _frequency_changes(settings: Settings, peak_hz: float) -> dict[tuple[str, ...], Any]:
    rhythm = settings.rhythm
    changes: dict[tuple[str, ...], Any] = {("rhythm", "frequency_hz"): peak_hz}
    if rhythm.tracking and (now := rhythm.tracking.range_hz):
        allowed = (max(now[0], peak_hz / 2), min(now[1], 2 * peak_hz))
        if allowed != now:
            changes["rhythm", "tracking", "range_hz"] = list(allowed)
    return changes
