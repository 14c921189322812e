"""Whole channels of a recording or a session."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from phaseloop.dsp.arrays import Floats
from phaseloop.errors import PhaseloopError
from phaseloop.offline.turns import Along, Turns, recorded_turns
from phaseloop.record.reader import Session
from phaseloop.record.sample_numbers import numbered
from phaseloop.settings.rhythm import Axes
from phaseloop_drivers.channels import find_channel
from phaseloop_drivers.recording import Recording
from phaseloop_drivers.recordings.account import facts_of
from phaseloop_drivers.stream import StreamInfo

Weights = list[dict[str, float]]
Pieces = Iterator[tuple[Floats, Floats]]
BATCH_VALUES = 100_000  # repays a call to NumPy, and is under a megabyte
# After a gap of half a sample, plain rounding would go now up and now down, and leave holes.
_NEAREST = 0.5 + 1e-4
# A grid this much longer than its samples, and over this many rows (80 MB), comes of a wrong time.
MOST_STRETCH, MOST_EMPTY_ROWS = 10, 10_000_000
LONGEST_GAP_S = 60  # a longer one is shortened to this: no analysis reaches across it


@dataclass(frozen=True)
class Grid:
    """A session's samples, counted off at the nominal rate, with NaN in gaps."""

    samples: Floats
    rate_hz: float
    placed_s: Floats  # where the given times fall on it; NaN for those it does not reach
    cut_s: float | None  # the session's time at which the limit cut it short


def load_channels(recording: Recording, weights: Weights) -> Floats:
    """One column for each weighted sum of channels, on an even grid from the first sample.

    The grid has `recording.clock_hz` rows a second. It is NaN in gaps, and where a channel of that
    sum is not finite.
    """
    info = recording.info
    pieces = [
        (np.floor(time_s * recording.clock_hz + _NEAREST).astype(np.intp), columns)
        for time_s, columns in _mixed(recording.pieces(), info, weights)
    ]
    length = max((int(rows[-1]) + 1 for rows, _ in pieces if len(rows)), default=0)
    if length > max(MOST_STRETCH * sum(len(rows) for rows, _ in pieces), MOST_EMPTY_ROWS):
        raise PhaseloopError(
            f'"{info.name}" spans {length / info.rate_hz:.0f} s, nearly all of it gaps. '
            "Check its times, or cut it into its parts."
        )
    grid = np.full((length, len(weights)), np.nan)
    for rows, columns in pieces:
        grid[rows] = columns
    return grid


def main_stream(session: Session) -> StreamInfo:
    """The stream at the rate that the session has most of, should the source have changed."""
    if session.zero is None:
        raise PhaseloopError(f"{session.folder} holds no signal. Give another session.")
    infos = session.connections
    seconds: Counter[float] = Counter()
    if len({info.rate_hz for info in infos}) > 1:
        for k, info in enumerate(infos):
            seconds[info.rate_hz] += round(sum(len(t) for t, _ in session.signal(k)) / info.rate_hz)
    return max(infos, key=lambda info: seconds[info.rate_hz])


def session_account(session: Session) -> str:
    """One line on the signal of a session that has one, like that on a recording."""
    info, gaps, missing_s, last_s, last = main_stream(session), 0, 0.0, math.nan, -1
    for piece in numbered(session):
        steps = np.diff(piece.numbers, prepend=last)
        lost_s = (steps[steps > 1] - 1) / piece.info.rate_hz
        if piece.numbers[0] == 0 <= last:  # the source came back as another
            lost_s = np.r_[lost_s, piece.times[0] - last_s - 1 / piece.info.rate_hz]
        gaps, missing_s = gaps + len(lost_s), missing_s + lost_s.sum()
        last_s, last = piece.times[-1], piece.numbers[-1]
    length_s = last_s - (session.zero or 0) + 1 / info.rate_hz
    facts = facts_of("session", f"{info.rate_hz:.6g} Hz", info, length_s, gaps, missing_s)
    return f"Read {session.folder}: {facts}."


def session_pieces(session: Session, weights: Weights, rate_hz: float) -> Pieces:
    """Seconds from the first sample, and weighted sums, from each connection at this rate.

    The record holds samples as they came, so `source.invert` is applied here, as the engine did.
    So are the turns of a direction among axes.
    """
    sign = -1 if session.settings.source.invert else 1
    turns = recorded_turns(session) if any(isinstance(w, Axes) for w in weights) else None
    for k, info in enumerate(session.connections):
        if info.rate_hz == rate_hz:
            for times, columns in _mixed(batched(session.signal(k)), info, weights, turns):
                yield times - (session.zero or 0), sign * columns


def session_estimates(session: Session) -> Pieces:
    """Seconds from the first sample, and rows of phase_deg, amplitude and frequency_hz."""
    for k in range(len(session.connections)):
        for times, rows in batched(session.estimate(k)):
            yield times - (session.zero or 0), rows


def load_session(
    session: Session,
    weights: Weights,
    rate_hz: float,
    times_s: Floats,
    factor: int = 1,
    most_samples: float = math.inf,
) -> Grid:
    rows = EvenRows(session, weights, rate_hz, times_s, factor, most_samples)
    samples = np.concatenate([np.empty((0, len(weights))), *rows])
    return Grid(samples, rate_hz / factor, rows.placed_s, rows.cut_s)


@dataclass
class EvenRows:
    """A `Grid`'s samples, piece by piece. Each `factor` samples are averaged into one.

    A crystal 2,000 ppm off slips a cycle of alpha in a minute, so `times_s` are placed by the
    recorded time of each sample, never by the nominal rate.
    """

    session: Session
    weights: Weights
    rate_hz: float
    times_s: Floats
    factor: int = 1
    most_samples: float = math.inf
    # As in a Grid, once all pieces have been taken.
    placed_s: Floats = field(init=False)
    cut_s: float | None = field(init=False, default=None)

    def __iter__(self) -> Iterator[Floats]:
        rate_hz, times_s, factor, width = self.rate_hz, self.times_s, self.factor, len(self.weights)
        placed, rest = np.full(len(times_s), np.nan), np.empty((0, width))
        last_s, last_row = -1 / rate_hz, -1
        for time_s, columns in session_pieces(self.session, self.weights, rate_hz):
            if last_row >= self.most_samples * factor:
                self.cut_s = last_s
                break
            time_s = np.maximum.accumulate(np.r_[last_s, time_s])
            steps = np.rint(np.diff(time_s) * rate_hz).clip(1, LONGEST_GAP_S * rate_hz)
            rows = np.r_[0, np.cumsum(steps, dtype=np.intp)]
            inside = (times_s > last_s) & (times_s <= time_s[-1])
            placed[inside] = last_row + np.interp(times_s[inside], time_s, rows)
            even = np.full((len(rest) + rows[-1], width), np.nan)
            even[: len(rest)], even[len(rest) + rows[1:] - 1] = rest, columns
            whole, rest = np.split(even, [len(even) // factor * factor])
            yield whole.reshape(-1, factor, width).mean(axis=1)
            last_s, last_row = float(time_s[-1]), last_row + int(rows[-1])
        self.placed_s = (placed - (factor - 1) / 2) / rate_hz


def batched(pieces: Iterable[tuple[Floats, Floats]]) -> Pieces:
    """Join a record's many small pieces into ones that are worth a call to NumPy."""
    times, rows, size = [], [], 0
    for time_s, values in pieces:
        times.append(time_s)
        rows.append(values)
        if (size := size + values.size) >= BATCH_VALUES:
            yield np.concatenate(times), np.concatenate(rows)
            times, rows, size = [], [], 0
    if size:
        yield np.concatenate(times), np.concatenate(rows)


def _mixed(
    pieces: Pieces, info: StreamInfo, weights: Weights, turns: Turns | None = None
) -> Pieces:
    sums = [([find_channel(name, info) for name in w], np.array([*w.values()])) for w in weights]
    turned = [Along(turns) if turns and isinstance(w, Axes) else None for w in weights]
    for time_s, samples in pieces:
        finite = np.where(np.isfinite(samples), samples, np.nan)
        columns = [
            along.of(time_s, finite[:, channels]) if along else finite[:, channels] @ gains
            for (channels, gains), along in zip(sums, turned, strict=True)
        ]
        yield time_s, np.column_stack(columns)


def sum_text(weights: dict[str, float]) -> str:
    """A weighted sum of channels, as one would write it by hand."""
    terms = (
        ("− " if weight < 0 else "+ ") + f"{abs(weight):g} × " * (abs(weight) != 1) + name
        for name, weight in weights.items()
    )
    return " ".join(terms).removeprefix("+ ")
