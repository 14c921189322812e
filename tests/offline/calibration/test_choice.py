import numpy as np
import pytest
from ruamel.yaml import YAML

from phaseloop.offline.calibration import choice, sentences
from phaseloop.offline.calibration.trials import Trial
from phaseloop.settings.loading import validate
from phaseloop.settings.writing import changed
from tests.offline.calibration.baselines import in_memory
from tests.settings.samples import smallest

SUBJECT = validate(YAML(typ="safe").load(smallest("min_snr_db: null", "max_error_deg: null")))
TIME_S = np.arange(1000) / 10
ERRORS_DEG = np.random.default_rng(0).normal(0, 20, 1000)
LATE = TIME_S >= 50


@pytest.fixture
def choose(monkeypatch):
    """Choose between designs that are alike, but for the learned one's errors."""

    def choose(learned_deg, subject=SUBJECT, kept=TIME_S >= 0):
        def run_trial(subject, _):
            learned = subject.rhythm.estimator == "learned"
            errors = learned_deg if learned else ERRORS_DEG
            trial = Trial((0, 100), 10, TIME_S, errors, 30 + 20.0 * LATE, 15 + 20.0 * LATE)
            return trial.only(kept) if learned else trial

        monkeypatch.setattr(choice, "run_trial", run_trial)
        return choice.choose(subject, in_memory(O2=np.zeros(10)), lambda: None)

    return choose


def test_a_design_that_is_better_on_both_halves_is_chosen_and_scored_on_the_second(choose):
    chosen = choose(ERRORS_DEG * np.where(LATE, 0.8, 0.5))
    assert chosen.changes["rhythm", "estimator"] == "learned"
    assert chosen.outcome.achieved.spread_deg == pytest.approx(16, abs=1)
    assert "kept" not in sentences.comparison(chosen)[-1]


NO_BETTER = {
    "barely better": ERRORS_DEG * 0.97,
    "better only where it was picked": ERRORS_DEG * np.where(LATE, 1, 0.5),
    "better in one lucky stretch": ERRORS_DEG * np.where(LATE & (TIME_S < 90), 1.03, 0),
    "tighter but biased": ERRORS_DEG * 0.5 + 25,
}


@pytest.mark.parametrize("how", NO_BETTER)
def test_the_default_stays_where_another_is(choose, how):
    chosen = choose(NO_BETTER[how])
    assert chosen.design == "default cecHT"
    assert "yours is kept" in sentences.comparison(chosen)[-1]


def test_withholding_more_does_not_count_as_aiming_better(choose):
    assert choose(ERRORS_DEG, kept=np.abs(ERRORS_DEG) < 20).design == "default cecHT"


def test_gates_come_from_the_first_half(choose):
    assert choose(ERRORS_DEG).changes == {
        ("gates", "max_error_deg"): 30,
        ("gates", "min_snr_db"): 9,
    }


@pytest.mark.parametrize("min_snr_db", [None, 1, 20])
def test_a_design_and_gates_that_the_user_set_are_kept(choose, min_snr_db):
    own = {
        ("gates", "max_error_deg"): 70,
        ("gates", "min_snr_db"): min_snr_db,
        ("rhythm", "order"): 2,
    }
    assert not choose(ERRORS_DEG, changed(SUBJECT, own)).changes


def test_at_the_usual_drift_the_likely_range_holds_about_nine_later_runs_in_ten():
    random, held, drift = np.random.default_rng(0), [], choice.USUAL_DRIFT / np.sqrt(2)
    for _ in range(200):
        sizes = 15 * np.exp(drift * random.normal(size=(3, 1)))
        # Five neighbouring triggers share their error.
        *halves, later = sizes * random.normal(size=(3, 30)).repeat(5, axis=1)
        unknown = np.full(300, np.nan)
        trial = Trial((0, 60), 5, np.arange(300) / 5, np.concatenate(halves), unknown, unknown)
        low, high = choice._likely_deg(trial)
        held.append(low <= later.std() <= high)
    assert 0.85 <= np.mean(held) < 0.98
