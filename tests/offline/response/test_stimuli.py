import numpy as np
import pytest

from phaseloop.errors import PhaseloopError
from phaseloop.offline.response import read_stimuli


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "events.tsv").write_bytes(text.encode(encoding))
    return read_stimuli(tmp_path / "events.tsv")


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("onset\n2.5\n1.25\n", "utf-8"),
        ("onset\r2,5\r1,25\r", "utf-8-sig"),
        ("Séance 3\r\n\r\nOnset ;Duration\r\n2,5;n/a\r\n;\r\n1,25;0,005\r\n", "cp1252"),
        ('"duration","onset",\n0,2.5,\n0,1.25,\n', "utf-16"),
    ],
)
def test_events_load_as_spreadsheets_save_them(tmp_path, text, encoding):
    stimuli = read(tmp_path, text, encoding)
    assert stimuli.onset_s.tolist() == [1.25, 2.5]
    assert not stimuli.sham.any()


def test_other_trial_types_are_left_out_beside_stim(tmp_path):
    stimuli = read(
        tmp_path,
        "onset\ttrial_type\ttarget_deg\tcondition\tblock\n"
        "3\tSham\tn/a\tcontrol\t2\nn/a\tblink\t\t\t\n1\tstim\t90\tpeak\t1\n",
    )
    assert (stimuli.sham.tolist(), stimuli.ignored) == ([False, True], 1)
    assert (stimuli.condition.tolist(), stimuli.block.tolist()) == (["peak", "control"], [1, 2])
    np.testing.assert_equal(stimuli.target_deg, [90, np.nan])


def test_without_stim_rows_trial_types_name_the_conditions(tmp_path):
    stimuli = read(tmp_path, "onset\ttrial_type\n1\tTMS\n2\tclick\n3\tsham\n")
    assert stimuli.condition[~stimuli.sham].tolist() == ["TMS", "click"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", 'no "onset" column'),
        ("time\n1\n", 'no "onset" column'),
        ("onset\n", "no events"),
        ("onset\tonset\n1\t2\n", 'two "onset" columns'),
        ("onset\n1\nsoon\n", 'events.tsv:3: onset is "soon"'),
        ("onset\ninf\n", "not a number"),
        ("onset,duration\n1,5,0\n", "more cells than the header"),
    ],
)
def test_a_bad_events_file_gets_its_cause(tmp_path, text, message):
    with pytest.raises(PhaseloopError, match=message):
        read(tmp_path, text)
