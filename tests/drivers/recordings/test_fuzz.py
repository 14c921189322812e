"""Whatever a file holds, it gives rising times or a RecordingError, and no warning."""

from hypothesis import given
from hypothesis import strategies as st

from phaseloop_drivers.errors import RecordingError

ODD = ["", " ", "nan", "1e999", "-1e308", "1e308", "1e-320", "1,5", "1.234", '"', '"a\nb"', "\0"]
ODD += ["#", "%", "time", "ms", "-", "0", "1700000000", "23:59:59.9", "2024-13-01 10:00:00", "²"]
HEADS = ["", "time,a", "a,b", "a", "sample,a", "time_ms,a,", "time,a\nms,uV", "a,t,time", "0,1"]
HEADS += ["%OpenBCI Raw EEG Data\n%Sample Rate = 250", "%OpenBCI Raw EXG Data"]


@st.composite
def tables(draw):
    width = draw(st.sampled_from([1, 2, 2, 2, 3, 4, 5, 15]))
    start = draw(st.sampled_from([0, 1.7e9, 1.7e12, -5]))
    step = draw(st.sampled_from([0.002, 0.002, 1, 1e-9, 0, -0.01, 1e15]))
    count = draw(st.sampled_from([1, 2, 3, 5, 20, 120]))
    rows = [[str(start + i * step)] * width for i in range(count)]
    cells = st.sampled_from(ODD) | st.floats().map(str)
    for row, column, cell in draw(st.lists(st.tuples(st.integers(), st.integers(), cells))):
        rows[row % count][column % width] = cell
    separator = draw(st.sampled_from(",,;\t "))
    head = draw(st.sampled_from(HEADS)).replace(",", separator)
    return "\n".join([head, *map(separator.join, rows)]) + draw(st.sampled_from(["", "\n"]))


@given(tables() | st.binary(), st.sampled_from([None, 500]))
def test_any_table_gives_samples_or_a_message_that_names_it(read, content, rate_hz):
    try:
        outcome = read(content, rate_hz=rate_hz).name
    except RecordingError as error:
        outcome = str(error)
    assert "S01.csv" in outcome
