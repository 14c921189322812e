"""The stimulus-locked average of each condition, less what the rhythm does at that phase anyway.

Trials are weighted by the inverse of their variance before the stimulus. The odd and even halves
differ only by noise (Sörnmo and Laguna, Bioelectrical Signal Processing).
"""

from dataclasses import dataclass

import numpy as np
from scipy.signal import correlate

from phaseloop.dsp.arrays import Flags, Floats
from phaseloop.offline.response.cleaning import Cleaned
from phaseloop.offline.response.curves import Comparison, Moments, harmonics
from phaseloop.offline.response.forecast import Forecast
from phaseloop.offline.response.series import Indices, Series, each, impulses, spans, totals

BEFORE_CYCLES = 2  # enough to measure a trial's level and variance
AFTER_CYCLES = 4  # the spacing that the manual advises, so that the next stimulus stays outside
MIN_TRIALS = 5  # in each half; with fewer, their difference says little about the noise
RIDGE = 1e-3  # keeps the controls' weights finite where they all have nearly one phase


@dataclass(frozen=True)
class Evoked:
    """In the signal's own unit."""

    condition: str
    count: int
    less: Comparison  # the controls that were subtracted
    time_s: Floats
    average: Floats
    noise: Floats  # half the difference between the odd and the even average
    noise_rms: float  # after the artefact


def average_conditions(
    cleaned: Cleaned, ahead: Forecast, moments: Moments, comparison: Comparison
) -> list[Evoked]:
    before, after = round(BEFORE_CYCLES * cleaned.cycle), round(AFTER_CYCLES * cleaned.cycle)
    at, samples, lags = moments.at, cleaned.samples, np.arange(-before, after + 1)
    stimuli, whole = at[moments.stimulated], cleaned.whole(at, before + cleaned.lead, after)
    if not len(stimuli):
        return []

    def past_mean(series: Series) -> Floats:
        total, end = totals(series), (at - cleaned.lead).clip(before)
        mean: Floats = (total[end] - total[end - before]) / before
        return mean

    level = past_mean(samples)
    variance = past_mean(each(np.square, samples)) - level**2
    # The floor keeps one quiet trial from dominating the average.
    weight = 1 / np.maximum(variance, np.median(variance) / 2)
    size = np.abs(ahead.expected[at])
    size /= size.mean()
    waves = harmonics(ahead.phase[at], 2)  # of the sample that is averaged, not of the onset
    state = np.c_[waves, size[:, None] * waves[:, :3]]
    del waves
    artefacts = each(lambda uncut, cut: np.nan_to_num(uncut - cut), cleaned.uncut, samples)

    def locked(series: Series, shares: Floats) -> Floats:
        spikes, total = impulses(at, shares, len(series)), np.zeros(len(lags))
        for start, stop in spans(len(series)):
            if (own := spikes[start:stop]).any():
                total += correlate(series.padded(start - before, stop + after), own, "valid", "fft")
        return total

    def average(trials: Flags, controls: Flags) -> Floats:
        own = weight * trials / weight[trials].sum()
        shares = own - _balanced(weight * controls, state, own @ state) if controls.any() else own
        # Its own artefact is shown; those of its neighbours stay cut out.
        artefact = locked(artefacts, own) * ((lags >= -cleaned.lead) & (lags < cleaned.tail))
        total: Floats = locked(samples, shares) - shares @ level + artefact
        return total

    unstimulated = whole & ~moments.stimulated & (_distance(at, stimuli) > cleaned.cycle / 2)
    results = []
    for condition in np.unique(moments.condition):
        trials = whole & moments.stimulated
        trials[: len(stimuli)] &= moments.condition == condition
        odd = _odd(at, trials, unstimulated, len(lags))
        if min((trials & odd).sum(), (trials & ~odd).sum()) < MIN_TRIALS:
            continue
        enough = min((unstimulated & odd).sum(), (unstimulated & ~odd).sum()) >= MIN_TRIALS
        less = comparison if enough else "none"
        controls = unstimulated & (less != "none")
        one, other = (average(trials & half, controls & half) for half in (odd, ~odd))
        noise = (one - other) / 2
        rms = float(np.sqrt(np.mean(noise[lags >= cleaned.tail] ** 2)))
        time_s, count = lags / cleaned.rate_hz, int(trials.sum())
        results.append(Evoked(str(condition), count, less, time_s, (one + other) / 2, noise, rms))
    return results


def _distance(at: Indices, stimuli: Indices) -> Indices:
    following = np.searchsorted(stimuli, at).clip(max=len(stimuli) - 1)
    nearest: Indices = np.abs(stimuli[[following - 1, following]] - at).min(axis=0)
    return nearest


def _odd(at: Indices, trials: Flags, controls: Flags, length: int) -> Flags:
    """Alternate stretches of time, so that the halves share few samples.

    Those with only controls take their own turns, or every sham block could fall in one half.
    """
    stretch = at // (3 * length)
    tried = np.isin(stretch, stretch[trials])
    turns = [np.unique(stretch[own]).searchsorted(stretch) for own in (trials, controls & ~tried)]
    odd: Flags = np.where(tried, *turns) % 2 == 0
    return odd


def _balanced(weight: Floats, state: Floats, wanted: Floats) -> Floats:
    """The shares nearest to `weight` that give the controls the mean state `wanted`."""
    shares = weight / weight.sum()
    centred = state - shares @ state
    covariance = np.einsum("ij,i,ik->jk", centred, shares, centred) + RIDGE * np.eye(len(wanted))
    balanced: Floats = shares * (1 + centred @ np.linalg.solve(covariance, wanted - shares @ state))
    return balanced
