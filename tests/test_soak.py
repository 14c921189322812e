"""The soak's own judgement: it must fail a run that went wrong."""

import numpy as np
import pytest

from benchmarks.soak import checks
from benchmarks.soak.devices import CODE, outputs
from benchmarks.soak.verdict import History, Usage, Verdict
from phaseloop_drivers.emulators.lines import Pulse
from phaseloop_drivers.outputs import OUTPUTS

PEAKS = np.arange(1, 200) / checks.TRUE_HZ
STEADY = Usage(100, 30, 2)


def failures(folder, written=PEAKS, received=PEAKS, silent=True, last=STEADY):
    rows = [{"onset": str(onset), "delivery": "confirmed"} for onset in written]
    usage = [STEADY] * 12 + [last] * 4
    history = History([0], [(1, "reload")], silences=[silent], usage=usage, rows=rows)
    (box,) = outputs()["serial"]
    with box:
        box.plug(folder)
        box.emulators[-1].pulses += [Pulse(at + 0.0002, CODE) for at in np.sort(received)]
    return [text for text, good in Verdict(history, [box]).findings() if not good]


def test_every_kind_of_output_is_soaked():
    assert {devices[0].keys["kind"] for devices in outputs().values()} == set(OUTPUTS)


def test_a_faultless_run_passes(tmp_path):
    assert failures(tmp_path) == []


@pytest.mark.parametrize(
    ("wrong", "said"),
    [
        ({"written": np.delete(PEAKS, 50)}, "1 without a row"),
        ({"received": np.delete(PEAKS, 50)}, "1 confirmed rows not received"),
        ({"received": PEAKS + 0.02 * (np.arange(199) == 50)}, "the box: shortest interval"),
        ({"received": PEAKS + 0.005}, "the box: median error"),
        ({"silent": False}, "silent in 0 of 1"),
        ({"last": Usage(110, 30, 2)}, "resident"),
        ({"last": Usage(100, 31, 2)}, "descriptors"),
        ({"last": Usage(100, 30, 3)}, "trigger processes"),
    ],
)
def test_each_kind_of_wrong_fails_its_own_check(tmp_path, wrong, said):
    (text,) = failures(tmp_path, **wrong)
    assert said in text
