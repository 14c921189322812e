import numpy as np
import pytest

from phaseloop.offline.response import Stimuli, analyse, summary
from phaseloop.offline.response.blocks import find_blocks
from tests.offline.response.simulation import locked_tremor, sweep


def test_a_sweep_finds_the_suppressing_phase():
    subject, samples, onset_s, target_deg = sweep(0, suppressing_deg=200)
    blocks = analyse(samples, 250, 5, Stimuli.of(onset_s, target_deg=target_deg)).blocks
    assert [len(group.blocks_pct) for group in blocks.groups] == [2] * 6
    assert blocks.groups[3].change_pct < -15 < 15 < blocks.groups[0].change_pct
    assert blocks.p < 0.01
    assert abs(blocks.best_deg - subject.suppressing_deg) < blocks.best_margin_deg < 30


def test_no_phase_stands_out_when_stimuli_do_nothing():
    _, samples, onset_s, target_deg = sweep(0, suppression_pct=0, shift_deg=0)
    result = analyse(samples, 250, 5, Stimuli.of(onset_s, target_deg=target_deg))
    assert result.blocks.best_deg is None
    assert summary(result)[-1].startswith("No target phase stands out")


def test_of_two_targets_without_rests_the_lower_is_named():
    _, samples, onset_s, _ = locked_tremor(lambda time_s: (120, 300)[int(time_s // 8) % 2], 80)
    given = [(8 * n, 8 * n + 7.99, "locked", (120, 300)[n % 2]) for n in range(10)]
    blocks = analyse(samples, 250, 5, Stimuli.of(onset_s), given).blocks
    assert (blocks.best_deg, blocks.best_margin_deg, blocks.from_rests) == (120, None, False)


def test_numbered_blocks_have_a_target_only_where_it_is_constant():
    stimuli = Stimuli.of(
        range(6),
        block=[1, 1, 2, 2, 3, 3],
        condition=["locked"] * 2 + ["random"] * 2 + ["open"] * 2,
        target_deg=[-90, -90, 10, 200, np.nan, np.nan],
    )
    assert find_blocks(stimuli) == [
        (0, 1, "locked", 270),
        (2, 3, "random", None),
        (4, 5, "open", None),
    ]


@pytest.mark.parametrize("target_deg", [np.nan, 0, np.arange(20) * 17])
def test_one_target_or_a_new_one_each_time_makes_no_blocks(target_deg):
    assert find_blocks(Stimuli.of(np.arange(20), target_deg=target_deg)) == []
