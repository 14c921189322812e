"""Chooses a design and gates on the first half of a baseline, and tests them on the second."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from phaseloop.offline.calibration.excerpt import Excerpt
from phaseloop.offline.calibration.trials import STRETCHES, Trial, doubt, run_trial, standard_error
from phaseloop.settings.model import Gates, Settings
from phaseloop.settings.rhythm import Rhythm
from phaseloop.settings.rules import SettingError, check_against
from phaseloop.settings.writing import Changes, changed

YOURS = "as in the file"
DESIGN_KEYS = (
    *("estimator", "calibration", "window_cycles", "window_samples"),
    *("band", "order", "family", "padding_samples"),
)
# Each departs from the default in one direction: quicker to follow, or better at rejecting noise.
# The list is short because each costs a run, and gives luck one more chance to win.
DESIGNS: dict[str, dict[str, Any]] = {
    "default cecHT": {},
    "1-cycle window": {"window_cycles": 1},
    "wide band": {"band": [0.5, 1.5]},
    "narrow band": {"window_cycles": 4, "band": [0.85, 1.15]},
    "learned": {"estimator": "learned"},
}
MOST_ERROR_RATIO = 0.95  # to the design that it replaces: a smaller gain is not worth a change
LEAST_SHARE = 0.9  # of the triggers that it replaces: withholding more is no better aim
CONFIDENCE = 0.95  # the usual level
LIKELY = 0.9  # the share of later runs that the range of the spread is to hold
USUAL_DRIFT = 0.2  # of the logarithm of the spread, from one minute to the next
ERROR_QUANTILE = 0.9  # gives up a tenth of the triggers, which are those with the largest errors
# A tighter gate would withhold well-aimed triggers, and a looser one pass those that barely lock.
ERROR_GATE_DEG = (20, 60)
# The gate goes this far below the rhythm's weak moments, so that it still passes the rhythm at a
# quarter of the baseline's power.
SNR_QUANTILE, SNR_MARGIN_DB = 0.05, 6.0
MOST_SNR_GATE_DB = 10.0  # noise reads about 0 dB, so a higher gate would only cost real cycles


@dataclass(frozen=True)
class Choice:
    trials: dict[str, Trial]  # by design, with the file's own first
    design: str
    changes: Changes
    outcome: Trial  # of all the changes, on the second half
    likely_deg: tuple[float, float] | None  # the range of the spread in a later run


def choose(settings: Settings, baseline: Excerpt, on_trial: Callable[[], object]) -> Choice:
    def tried(changes: Changes) -> Trial:
        trial = run_trial(changed(settings, {**changes, ("rhythm", "fit"): None}), baseline)
        on_trial()
        return trial

    designs = _designs(settings, baseline)
    trials = {name: tried(changes) for name, changes in designs.items()}
    own = next(iter(trials))
    candidate = min(trials, key=lambda name: _miss_deg(trials[name].half(0), trials[own].half(0)))
    design = candidate if _beats(trials[candidate], trials[own]) else own
    gates = _gates(settings.gates, trials[design].half(0))
    changes = {**designs[design], **gates}
    whole = tried(changes) if gates else trials[design]
    if (fit := trials[design].fit) or settings.rhythm.fit:
        changes["rhythm", "fit"] = fit and fit.model_dump(mode="json")
    return Choice(trials, design, changes, whole.half(1), _likely_deg(whole))


def _likely_deg(trial: Trial) -> tuple[float, float] | None:
    """A prediction interval, on a logarithmic scale since a spread changes in proportion.

    A later run has as much chance in it as the second half, and the person's state drifts. Two
    halves are one sample of that drift, so it is pooled with what is usual.
    """
    first, second = trial.half(0).achieved, trial.half(1).achieved
    parts = [part.achieved for part in trial.half(1).without_each_stretch()]
    if not (second and all(part and part.spread_deg for part in [second, *parts])):
        return None
    chance = standard_error([math.log(part.spread_deg) for part in parts if part])
    seen = math.log(first.spread_deg / second.spread_deg) if first and first.spread_deg else 0.0
    drift = (max(0.0, seen**2 - 2 * chance**2) + USUAL_DRIFT**2) / 2
    reach = stats.t.ppf((1 + LIKELY) / 2, STRETCHES - 1) * math.sqrt(2 * chance**2 + drift)
    return second.spread_deg / math.exp(reach), min(180.0, second.spread_deg * math.exp(reach))


def _designs(settings: Settings, baseline: Excerpt) -> dict[str, Changes]:
    """The changes that give each design which this signal can serve."""
    now = settings.rhythm.model_dump(mode="json")
    default = Rhythm(channel="x", frequency_hz=1, target_deg=0).model_dump(mode="json")
    designs: dict[str, Changes] = {}
    for name, design in DESIGNS.items():
        wanted = default | design
        changes: Changes = {
            ("rhythm", key): wanted[key] for key in DESIGN_KEYS if wanted[key] != now[key]
        }
        try:
            check_against(changed(settings, changes), baseline.info)
        except SettingError:
            continue
        designs[name] = changes
    own = next((name for name, changes in designs.items() if not changes), YOURS)
    return {own: {}} | designs


def _miss_deg(candidate: Trial, own: Trial) -> float:
    return candidate.miss_deg if candidate.share >= LEAST_SHARE * own.share else math.inf


def _beats(candidate: Trial, own: Trial) -> bool:
    """Clearly on each half, and beyond chance on the half that did not pick it."""
    halves = [(candidate.half(which), own.half(which)) for which in (0, 1)]
    if not all(_miss_deg(new, old) < MOST_ERROR_RATIO * old.miss_deg for new, old in halves):
        return False
    new, old = halves[1]
    pairs = zip(new.without_each_stretch(), old.without_each_stretch(), strict=True)
    gains = [before.miss_deg - after.miss_deg for after, before in pairs]
    return old.miss_deg - new.miss_deg > doubt(gains, CONFIDENCE)


def _gates(gates: Gates, trial: Trial) -> Changes:
    """Only thresholds left at their defaults are fitted, and none is loosened."""
    changes: dict[tuple[str, ...], float] = {}
    expected_deg, snr_db = (v[np.isfinite(v)] for v in (trial.expected_deg, trial.snr_db))
    if gates.max_error_deg is None and trial.achieved and len(expected_deg):
        most_deg = np.clip(np.quantile(expected_deg, ERROR_QUANTILE), *ERROR_GATE_DEG)
        changes["gates", "max_error_deg"] = math.ceil(most_deg)
    if gates.min_snr_db == Gates().min_snr_db and trial.achieved and len(snr_db):
        least_db = int(min(np.quantile(snr_db, SNR_QUANTILE) - SNR_MARGIN_DB, MOST_SNR_GATE_DB))
        if gates.min_snr_db is not None and least_db > gates.min_snr_db:
            changes["gates", "min_snr_db"] = least_db
    return changes
