"""How long the artefact of a typical stimulus lasts."""

import math

import numpy as np
from numpy.typing import NDArray

from phaseloop.dsp.arrays import Floats


def artefact_extent(signal: Floats, onsets: NDArray[np.intp], cycle: float) -> tuple[int, int]:
    """The samples to cut before and after each onset; (0, 0) where no artefact shows.

    An artefact is far larger or rougher than the signal before it, or is a common wave that the
    following cycles do not repeat.
    """
    # Pulses within half a cycle are one burst, and share an artefact.
    room = np.r_[onsets, len(signal)][np.searchsorted(onsets, onsets + cycle / 2)] - onsets
    period, early = round(cycle), math.ceil(cycle / 8)
    inside = (onsets >= 3 * period) & (onsets + 3 * period <= len(signal))
    if inside.sum() < 3:
        return 0, 0
    longest = math.ceil(min(2 * cycle, 0.7 * np.median(room[inside])))
    onsets = onsets[inside & (room >= longest + early)]
    epochs = signal[onsets[:: len(onsets) // 500 + 1, None] + np.arange(-3 * period, 3 * period)]
    epochs = epochs[np.isnan(epochs).mean(axis=1) < 0.4]
    if len(epochs) < 3:
        return 0, 0
    past, near = slice(0, 3 * period - early), slice(3 * period - early, 3 * period + longest)
    epochs = epochs - np.nanmedian(epochs, axis=1, keepdims=True)
    steps = np.abs(np.diff(epochs))
    resolution = np.min(steps, where=steps > 0, initial=np.nanmax(steps))

    def standing_out(measure: Floats) -> Floats:
        measure = np.abs(np.nan_to_num(measure))
        median, upper = np.quantile(measure[:, past], [0.5, 0.8], axis=1, keepdims=True)
        # The first term clears a peaked waveform; the second holds where artefacts are dense.
        limit = np.maximum(np.minimum(2.2 * upper, 6 * median), 2.5 * resolution)
        # Above the median of the stimuli, since an edge falls on one sample or the next.
        ratios: Floats = np.quantile(measure[:, near] / limit, 0.6, axis=0)
        return ratios

    common = np.median(np.nan_to_num(epochs), axis=0)
    unrepeated = np.abs(common[: -2 * period] - 2 * common[period:-period] + common[2 * period :])
    usual = max(2 * unrepeated[: period - early].max(), 0.75 * np.nanmedian(np.abs(epochs)))
    wave = unrepeated[near] / max(usual, 5 * resolution)
    # A wave that is not joined to the onset is the rhythm's own, or a neighbour's artefact.
    marks = np.r_[early, np.flatnonzero(wave > 1), 9 * period]
    wave[marks[np.argmax(np.diff(marks) > cycle / 4)] + 1 :] = 0
    lead = tail = 0
    for profile, margin in (
        (standing_out(epochs), 2),
        (standing_out(np.diff(epochs, 2, prepend=epochs[:, :2])), 1),
        (wave, 2),
    ):
        over, far_over = np.flatnonzero(profile > 1), np.flatnonzero(profile > math.e)
        if len(over):
            # A decay goes on below the threshold: allow three times its last fall by e.
            fall = over[-1] - (far_over[-1] if len(far_over) else over[0])
            end = min(int(over[-1] + margin + 3 * fall) - early, longest)
            lead, tail = max(lead, early - int(over[0]), 1), max(tail, end)
    return lead, tail
