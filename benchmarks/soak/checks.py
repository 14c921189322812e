"""The soak's tone and limits, and the checks that its simulated and real parts share."""

from collections.abc import Iterator, Sequence

import numpy as np

from benchmarks import rig
from benchmarks.soak.guards import Finding
from phaseloop.dsp.arrays import Floats

RATE_HZ, CHUNK, CHANNELS = 250, 5, 4
TONE_HZ, ERROR_PPM = 10.3, 300
TRUE_HZ = TONE_HZ * (1 + ERROR_PPM / 1e6)
SAFETY: rig.Settings = {"min_interval_ms": 80, "max_per_minute": 590}
MOST_GROWTH_MB, MOST_DRIFT_DEG, MOST_ERROR_DEG = 3, 1, 30


def signal() -> Floats:
    """A whole number of cycles of a tone, so that the true phase is known for ever."""
    noise = np.random.default_rng(0).standard_normal((100 * RATE_HZ, CHANNELS))
    return rig.tone(RATE_HZ, TONE_HZ, 100) + noise


def errors_deg(since_start_s: Floats) -> Floats:
    """How long after the tone's peak each of these times is."""
    return 360 * ((since_start_s * TRUE_HZ + 0.5) % 1 - 0.5)


def shortest_ms(times: Floats) -> float:
    return float(1000 * np.diff(times).min())


def most_in_a_minute(times: Floats) -> int:
    return int((np.searchsorted(times, times + 60 - 1e-5) - np.arange(len(times))).max())


def warm_and_last(resident_mb: Sequence[float]) -> tuple[float, float]:
    warm = resident_mb[len(resident_mb) // 4 :]
    early, late = (float(np.median(part)) for part in np.array_split(warm, 4)[::3])
    return early, late


def judge_memory(resident_mb: Sequence[float]) -> Finding:
    early, late = warm_and_last(resident_mb)
    text = f"resident after warm-up {early:.1f} MB, at the end {late:.1f} MB"
    return text, late - early < MOST_GROWTH_MB


def judge_limits(times: Floats) -> Iterator[Finding]:
    least_ms, most = shortest_ms(times), most_in_a_minute(times)
    yield f"shortest interval {least_ms:.1f} ms", least_ms >= SAFETY["min_interval_ms"] - 1e-3
    yield f"most pulses in a minute {most}", most <= SAFETY["max_per_minute"]


def judge_phase(errors: Floats) -> Iterator[Finding]:
    first, last = (part.mean() for part in np.array_split(errors, 4)[::3])
    yield (
        f"bias {first:+.2f}° in the first quarter, {last:+.2f}° in the last",
        abs(last - first) < MOST_DRIFT_DEG,
    )
    yield f"largest error {np.abs(errors).max():.1f}°", np.abs(errors).max() < MOST_ERROR_DEG
