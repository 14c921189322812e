"""Whole channels of a recording, in memory."""

import numpy as np

from phaseloop.dsp.arrays import Floats
from phaseloop.errors import PhaseloopError
from phaseloop_drivers.channels import find_channel
from phaseloop_drivers.recording import Recording


def load_channels(recording: Recording, weights: list[dict[str, float]]) -> Floats:
    """One column for each weighted sum of channels, on an even grid from the first sample.

    It is NaN in gaps, and where a channel of that sum is not finite.
    """
    info = recording.info
    sums = [([find_channel(name, info) for name in w], np.array([*w.values()])) for w in weights]
    pieces = []
    for time_s, samples in recording.pieces():
        finite = np.where(np.isfinite(samples), samples, np.nan)
        columns = np.column_stack([finite[:, channels] @ gains for channels, gains in sums])
        pieces.append((np.rint(time_s * info.rate_hz).astype(np.intp), columns))
    length = max((int(rows[-1]) + 1 for rows, _ in pieces if len(rows)), default=0)
    if length > max(10 * sum(len(rows) for rows, _ in pieces), 10_000_000):
        raise PhaseloopError(
            f'"{info.name}" spans {length / info.rate_hz:.0f} s, nearly all of it gaps. '
            "Check its times, or cut it into its parts."
        )
    grid = np.full((length, len(weights)), np.nan)
    for rows, columns in pieces:
        grid[rows] = columns
    return grid
