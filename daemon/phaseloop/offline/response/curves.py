"""Phase and amplitude response curves, against sham or against matched moments.

Stimuli are compared with controls of the same phase and past. No control is dropped for a
stimulus that follows it, since a closed loop fires on what the rhythm goes on to do, and dropping
would select on the outcome. Instead each moment carries the dose of stimulation that reaches its
measurement, and the curve is the difference in outcome over the difference in dose (an
instrumental-variable fit). Where the dose hardly differs, there is no fair comparison.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import chain
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from phaseloop.dsp.arrays import Flags, Floats
from phaseloop.offline.response.cleaning import Cleaned, convolved
from phaseloop.offline.response.forecast import Forecast, recent_power, recent_turn, running_means
from phaseloop.offline.response.series import Indices, Series, each, impulses, store
from phaseloop.offline.response.stimuli import Stimuli

BINS = 12  # 30° each: four points on each wave of the highest order
CENTRES_DEG = np.arange(BINS) * (360 / BINS)
MIN_STIMULI = 20  # about three for each of a curve's seven coefficients
# In a bin with fewer stimuli than either of these, the curve is mostly extrapolation.
MIN_IN_BIN, MIN_BIN_SHARE = 5, 0.02
# The least difference in dose between stimuli and controls, in stimuli. The fit divides by it, so a
# smaller one would magnify any bias in the controls.
MIN_CONTRAST = 0.3
LOCKED_PLV = 0.4  # even 20 random phases stay below this 96% of the time
# Sham triggers are the controls if they cover this share of the stimuli, where each covers a few in
# its own bin. With less, some phases would have no control.
MIN_COVERED_SHARE, STIMULI_PER_SHAM = 0.8, 4
CONTROLS_PER_CYCLE = 8  # closer ones share nearly all of their signal
MOST_CONTROLS = 150_000  # bounds the memory of the fit
MOMENTS_AT_ONCE = 8192  # of the state, which has fifty numbers for each
WAITING_QUANTILE = 0.3  # of the intervals: the short ones show the protocol's wait, not the gates'
CLEAR_QUANTILE = 0.2  # of the stimuli: the weakest lie at a gate's edge, where it often refuses
# Of the recording, taken as independent. More would each be shorter, and so less independent; far
# fewer would allow too few flips of sign for a small p.
STRETCHES = 24
SHORT_BLOCK_CYCLES = 30  # a stretch's edge moves back at most this far, to the start of a block
PERMUTATIONS = 9999  # with the observed one, they give p in steps of 0.0001
SIGNIFICANCE = 0.05  # the usual level
MEMORY_CYCLES = 15  # averages out single residuals, yet follows a drift in frequency or amplitude
MOST_CARRIED_SHARE = 0.9  # of the recent residuals: subtracting all would hide a lasting effect
LEAST_EFFECT = 2e-4  # a smaller effect, seen only without noise, is the method's own rounding
MISMATCH_SHARE = 0.02  # of the residual's spread: allows for the bias that matching leaves
# Harmonics sway a loop's phase and the forecast's differently. That leaves locked stimuli a bias
# which does not shrink with the noise: about 0.5° or 1% on a simulated tremor.
HARMONIC_MISMATCH = 0.009
# A window with a step of phase in it reads a wrong amplitude, and the controls' windows hold the
# stimuli's steps. Simulated shifts of Δ radians leave about these times Δ, or Δ², in each wave
# of the amplitude curve. No smaller effect can be told from that.
LEAK_OF_SHIFT, LEAK_OF_SQUARE = 0.012, 0.04
PENALTY_SHARE = 0.05  # shrinks a well-sampled wave by 0.25% times the square of its order
ORDER = 3  # draws a curve with up to three peaks; each further order needs more stimuli
ORDERS = (np.arange(2 * ORDER + 1) + 1) // 2  # of each column of `harmonics`

Comparison = Literal["sham", "matched", "none"]


@dataclass(frozen=True)
class Curve:
    """A value and its 95% band at each bin's centre, NaN where there are too few stimuli."""

    p: float
    value: Floats
    low: Floats
    high: Floats


@dataclass(frozen=True)
class Curves:
    comparison: Comparison
    counts: Indices  # stimuli in each bin
    phase_shift_deg: Curve
    amplitude_change_pct: Curve
    level_known: bool  # false where an effect common to all phases cannot be seen


@dataclass(frozen=True)
class Moments:
    """The usable stimuli, then their controls."""

    at: Indices
    phase: Floats
    stimulated: Flags
    condition: NDArray[np.str_]  # of the stimuli
    sham: bool  # the controls are sham triggers


@dataclass(frozen=True)
class _Bias:
    """What the method can leave in the scores with no effect behind it.

    A loop may know the phase better than this channel's past tells. Its stimuli then seem to draw
    the rhythm to the target, by the slope of their log density times at most the variance of the
    residual (Tweedie's formula).
    """

    pull: Floats  # the most of that, from each stretch
    shared: Floats  # a row for each error that all stimuli share, at its standard deviation


def harmonics(phase: Floats, order: int = ORDER) -> Floats:
    """1, cos, sin, cos 2φ and so on, each of unit mean square."""
    waves = np.ones((len(phase), 2 * order + 1))
    for n in range(1, order + 1):
        waves[:, 2 * n - 1] = np.sqrt(2) * np.cos(n * phase)
        waves[:, 2 * n] = np.sqrt(2) * np.sin(n * phase)
    return waves


def choose_moments(
    cleaned: Cleaned, ahead: Forecast, stimuli: Stimuli, random: np.random.Generator
) -> Moments:
    """Take sham triggers as controls where they cover the stimuli, else moments throughout."""
    at = cleaned.index(stimuli.onset_s).clip(0, len(cleaned.samples) - 1)
    early = at - (stimuli.onset_s - cleaned.start_s) * cleaned.rate_hz
    phase = ahead.phase[at] - 2 * np.pi * early / cleaned.cycle
    real, sham = ahead.usable[at] & ~stimuli.sham, ahead.usable[at] & stimuli.sham
    counts = _counts(phase[real])
    covered = np.minimum(counts, STIMULI_PER_SHAM * _counts(phase[sham])).sum()
    by_sham = bool(sham.sum() >= MIN_STIMULI and covered >= MIN_COVERED_SHARE * real.sum())
    if by_sham:
        controls, control_phase = at[sham], phase[sham]
    else:
        # Time before the first event and after the last may differ in any way.
        step = max(1.0, cleaned.cycle / CONTROLS_PER_CYCLE, (at[-1] - at[0]) / MOST_CONTROLS)
        grid = np.arange(at[0], at[-1] - step, step)
        controls = (grid + random.uniform(0, step, len(grid))).astype(np.intp)
        controls = _eligible(controls[ahead.usable[controls]], at[real], cleaned, ahead)
        control_phase = ahead.phase[controls]
    return Moments(
        at=np.r_[at[real], controls],
        phase=np.r_[phase[real], control_phase],
        stimulated=np.arange(real.sum() + len(controls)) < real.sum(),
        condition=stimuli.labels()[real],
        sham=by_sham,
    )


def fit_curves(
    cleaned: Cleaned, ahead: Forecast, moments: Moments, random: np.random.Generator
) -> Curves:
    at, stimulated = moments.at, moments.stimulated
    counts = _counts(moments.phase[stimulated])
    nothing = Curve(1.0, *np.full((3, BINS), np.nan))
    if min(stimulated.sum(), (~stimulated).sum()) < MIN_STIMULI:
        return Curves("none", counts, nothing, nothing, level_known=False)

    def recent(series: Series) -> Floats:
        """The running mean of what was complete before each moment."""
        before = np.maximum(at - ahead.reach - cleaned.lead - 1, 0)
        weighted = each(np.multiply, series, ahead.weight)
        return running_means(weighted, [MEMORY_CYCLES * cleaned.cycle], before)[:, 0]

    root = np.sqrt(ahead.weight[at])[:, None]
    state = _state(cleaned, ahead, moments)
    chosen = harmonics(moments.phase)
    chosen[~stimulated] = 0
    dose, recent_dose = np.empty((2, *chosen.shape))
    for column, wave in enumerate(chosen.T):
        given = impulses(at, wave, len(cleaned.samples))
        series = convolved(given, ahead.step_response, ahead.reach).stored()
        dose[:, column], recent_dose[:, column] = series[at], recent(series)
    parts = [each(part, ahead.residual) for part in (np.imag, np.real)]
    outcomes = [np.c_[series[at], recent(series)] for series in parts]
    _explain_away(state, root, chosen, dose, recent_dose, *outcomes)

    contrast, most = (np.einsum("ij,ij->j", chosen, other) for other in (dose, chosen))
    level_known = bool(contrast[0] >= MIN_CONTRAST * most[0])
    # Locked stimuli scatter in phase by the loop's own errors, which are no fair draw.
    locked = abs(np.exp(1j * moments.phase[stimulated]).mean()) > LOCKED_PLV
    if contrast.sum() < MIN_CONTRAST * most.sum() or (locked and not level_known):
        return Curves("none", counts, nothing, nothing, level_known=False)

    stretch = _stretches(moments, cleaned.cycle)
    matched = root * (stimulated[:, None] & (not moments.sham))
    slopes = _by_stretch(stretch, harmonics(moments.phase + 1e-6), (root * matched)[:, 0])
    slopes = (
        slopes - _by_stretch(stretch, harmonics(moments.phase), (root * matched)[:, 0])
    ) / 1e-6
    results, leak = [], 0.0
    for outcome, history in (columns.T for columns in outcomes):
        # Frequency and mean amplitude drift, so recent residuals predict some of the next.
        carried = np.clip(outcome @ history / (history @ history), 0, MOST_CARRIED_SHARE)
        spread = np.linalg.norm(outcome[~stimulated]) / np.linalg.norm(root[~stimulated])
        allowed = np.hypot(MISMATCH_SHARE * spread, HARMONIC_MISMATCH * locked)
        mismatch = allowed * matched[:, 0] @ chosen
        bias = _Bias(slopes * spread**2, np.vstack([mismatch, leak * (dose.T @ chosen)]))
        fitted, p = _estimate(
            chosen, dose - carried * recent_dose, outcome - carried * history, bias, stretch, random
        )
        if np.abs(fitted[0, counts > 0]).max() < LEAST_EFFECT:
            p = 1.0
        size = np.sqrt(
            np.average(fitted[0] ** 2, weights=counts)
        )  # of the shift, which comes first
        leak = max(LEAK_OF_SHIFT * size, LEAK_OF_SQUARE * size**2)
        fitted[:, counts < max(MIN_IN_BIN, MIN_BIN_SHARE * counts.sum())] = np.nan
        results.append((fitted, p))
    (shift, p_phase), (gain, p_amplitude) = results
    return Curves(
        comparison="sham" if moments.sham else "matched",
        counts=counts,
        phase_shift_deg=Curve(p_phase, *np.degrees(shift)),
        amplitude_change_pct=Curve(p_amplitude, *100 * np.expm1(gain.clip(max=10))),
        level_known=level_known,
    )


def _counts(phase: Floats) -> Indices:
    return np.bincount(np.round(phase * BINS / (2 * np.pi)).astype(np.intp) % BINS, minlength=BINS)


def _stretches(moments: Moments, cycle: float) -> Indices:
    """Numbers the stretch of each moment. A short block of stim or sham is not cut in two."""
    at, stimulated = moments.at, moments.stimulated
    edges = np.quantile(at[stimulated], np.linspace(0, 1, STRETCHES + 1)[1:-1], method="lower")
    if moments.sham:
        order = np.argsort(at)
        starts = at[order][np.r_[True, np.diff(stimulated[order])]]
        start = starts[np.searchsorted(starts, edges, "right") - 1]
        edges = np.sort(np.where(edges - start < SHORT_BLOCK_CYCLES * cycle, start, edges))
    return np.unique(np.searchsorted(edges, at, "right"), return_inverse=True)[1]


def _eligible(controls: Indices, stimuli: Indices, cleaned: Cleaned, ahead: Forecast) -> Indices:
    """The moments at which a gated loop would have fired too, as far as their past tells.

    Either it has just fired and is waiting out its interval, or the rhythm is as clear as it is at
    most stimuli. A moment that a gate refused is no fair control: there the rhythm is fading.
    """
    if len(stimuli) < MIN_STIMULI:
        return controls
    last = np.searchsorted(stimuli, controls) - 1
    wait = np.quantile(np.diff(stimuli), WAITING_QUANTILE)
    waiting = (last >= 0) & (controls - stimuli[last] < wait)
    power, whole = map(np.log, recent_power(cleaned, ahead, np.r_[stimuli, controls]))
    own, other = np.split(np.c_[power, power - whole], [len(stimuli)])
    clear = (other >= np.quantile(own, CLEAR_QUANTILE, axis=0)).all(axis=1)
    eligible: Indices = controls[waiting | clear]
    return eligible


def _state(cleaned: Cleaned, ahead: Forecast, moments: Moments) -> Callable[[slice], Floats]:
    """The features of the past in which stimuli and controls are made equal, for some moments."""
    at, phase = moments.at, moments.phase
    expected, present = (np.log(np.abs(series[at])) for series in (ahead.expected, ahead.present))
    if moments.sham:
        return lambda rows: np.column_stack([expected[rows], harmonics(phase[rows])])
    rank = stats.rankdata(present) / len(at)
    power, whole = recent_power(cleaned, ahead, at)
    turns = recent_turn(cleaned, ahead, at, power)
    columns = chain([expected, present], map(np.log, [*power.T, *whole.T]), *(t.T for t in turns))
    others = [store([column - column.mean()]) for column in columns]

    def state(rows: slice) -> Floats:
        # Each of five overlapping levels of amplitude has its own dependence on phase.
        levels = np.maximum(0, 1 - np.abs(4 * rank[rows, None] - np.arange(5)))
        waves = (levels[:, :, None] * harmonics(phase[rows])[:, None, :]).reshape(len(levels), -1)
        return np.column_stack([waves, *(other[rows] for other in others), others[0][rows] ** 2])

    return state


def _explain_away(state: Callable[[slice], Floats], root: Floats, *tables: Floats) -> None:
    """Weight each table by `root`, and leave in it only what the state does not explain."""
    batches = [slice(k, k + MOMENTS_AT_ONCE) for k in range(0, len(root), MOMENTS_AT_ONCE)]
    triangle = state(batches[0])[:0]  # has the singular values of all the rows so far
    for rows in batches:
        triangle = np.asarray(np.linalg.qr(np.r_[triangle, root[rows] * state(rows)], mode="r"))
    _, sizes, directions = np.linalg.svd(triangle, full_matrices=False)
    kept = sizes > 1e-6 * sizes[0]
    to_basis = directions[kept].T / sizes[kept]
    shares = [np.zeros((kept.sum(), table.shape[1])) for table in tables]
    for rows in batches:
        basis = root[rows] * state(rows) @ to_basis
        for table, share in zip(tables, shares, strict=True):
            table[rows] *= root[rows]
            share += basis.T @ table[rows]
    for rows in batches:
        basis = root[rows] * state(rows) @ to_basis
        for table, share in zip(tables, shares, strict=True):
            table[rows] -= basis @ share


def _by_stretch(stretch: Indices, columns: Floats, weight: Floats) -> Floats:
    return np.column_stack([np.bincount(stretch, column * weight) for column in columns.T])


def _estimate(
    chosen: Floats,
    dose: Floats,
    outcome: Floats,
    bias: _Bias,
    stretch: Indices,
    random: np.random.Generator,
) -> tuple[Floats, float]:
    """Rows of value, low and high at the bins' centres, and the permutation p-value."""
    emphasis = 1 / np.maximum(ORDERS, 1) ** 2  # low orders count for most
    scores, pulls = _by_stretch(stretch, chosen, outcome), bias.pull
    count, along = len(scores), pulls.sum(axis=0)
    measure = emphasis * along / max(along**2 @ emphasis, np.finfo(float).tiny)
    scores -= pulls * np.clip(scores.sum(axis=0) @ measure, -1, 1)

    # A flip of sign swaps stimuli and controls within one stretch.
    flipped = random.choice([-1.0, 1.0], (PERMUTATIONS, count)) @ scores
    flipped -= np.outer(np.clip(flipped @ measure, -1, 1), along)
    flipped += random.standard_normal((PERMUTATIONS, len(bias.shared))) @ bias.shared
    larger = flipped**2 @ emphasis >= scores.sum(axis=0) ** 2 @ emphasis
    p = (1 + larger.sum()) / (1 + PERMUTATIONS)

    # The penalty keeps the curve smooth between the phases that were tried.
    response = chosen.T @ dose
    penalty = np.diag(
        (np.vdot(chosen, chosen) / len(ORDERS) * PENALTY_SHARE * np.maximum(ORDERS, 1)) ** 2
    )
    solver = np.linalg.solve(response.T @ response + penalty, response.T)
    coefficients = solver @ scores.sum(axis=0)
    centres = harmonics(np.radians(CENTRES_DEG))
    errors = (scores - _by_stretch(stretch, chosen, dose @ coefficients)) @ solver.T @ centres.T
    variance = count * np.var(errors, axis=0, ddof=1)
    variance += np.sum((centres @ solver @ bias.shared.T) ** 2, axis=1)
    margin = stats.t.ppf(0.975, count - 1) * np.sqrt(variance)
    return centres @ coefficients + np.outer([0, -1, 1], margin), float(p)
