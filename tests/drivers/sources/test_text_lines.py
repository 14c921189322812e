import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from phaseloop_drivers.sources.text_lines import TextParser

NAN = np.nan


def locked(line):
    parser = TextParser()
    assert len(parser.feed((line + b"\r\n") * 9)) == 8
    return parser


@pytest.mark.parametrize(
    ("line", "names"),
    [
        (b"1.5,-20", ("", "")),
        (b" 1.5 , -2e1,", ("", "")),
        (b"+1.5\t-20.\t", ("", "")),
        (b"1.5  -20", ("", "")),
        (b"C3:1.5,C4:-20", ("C3", "C4")),
        (b"left arm: 1.5 right arm: -20", ("left arm", "right arm")),
        (b"\xb5V:1.5 -20", ("\ufffdV", "")),
    ],
)
@pytest.mark.parametrize("end", [b"\n", b"\r\n", b"\r"])
def test_the_serial_plotter_formats_parse(line, names, end):
    parser = locked(line)
    assert parser.names == names
    assert_array_equal(parser.feed(line + end), [[1.5, -20]])


def test_the_first_line_is_never_data_since_it_may_be_torn():
    assert_array_equal(TextParser().feed(b"2\n" + b"512\n" * 8), [[512]] * 8)


@pytest.mark.parametrize(
    ("before", "names"),
    [
        (b"x,y\r\n", ("x", "y")),
        (b"\xff\xfe boot\r\nx:\ty:\r\n", ("x", "y")),
        (b"Hello world\r\n", ("", "")),
        (b"x,y,z\r\n", ("", "")),
        (b"go\nGain: 24\n3\n2\n1\n", ("", "")),
    ],
)
def test_a_header_names_the_columns_and_a_banner_does_not(before, names):
    parser = TextParser()
    assert_array_equal(parser.feed(before + b"1,2\r\n" * 8), [[1, 2]] * 8)
    assert parser.names == names


@pytest.mark.parametrize(
    ("line", "rows"),
    [
        (b"nan,2,inf", [[NAN, 2, NAN]]),
        (b"ovf,-INF,1e999", [[NAN] * 3]),
        (b"1,2", [[NAN] * 3]),
        (b"1,,3", [[NAN] * 3]),
        (b"1,2\xff,3", [[NAN] * 3]),
        (b"1_0,2,3", [[NAN] * 3]),
        (b"1,2,31,2,3", [[NAN] * 3] * 2),
        (b"Battery at 80%", []),
        (b"", []),
    ],
)
def test_a_damaged_line_keeps_its_place_and_a_message_takes_none(line, rows):
    samples = locked(b"1,2,3").feed(line + b"\r\n4,5,6\r\n")
    assert_array_equal(samples, [*rows, [4, 5, 6]])


@pytest.mark.parametrize("line", [b"eft:1,right:2", b"right:2,left:1", b"left:1,rig"])
def test_a_line_with_torn_or_swapped_labels_is_lost(line):
    assert_array_equal(locked(b"left:1,right:2").feed(line + b"\n"), [[NAN, NAN]])


@given(garbage=st.binary(max_size=500), size=st.integers(1, 50))
def test_samples_resume_after_any_garbage_however_the_bytes_are_split(garbage, size):
    data = garbage + b"\n4,5,6\r\n7,8,9\r\n"
    parser = locked(b"1,2,3")
    samples = np.concatenate([parser.feed(data[i : i + size]) for i in range(0, len(data), size)])
    assert_array_equal(samples, locked(b"1,2,3").feed(data))
    assert_array_equal(samples[-2:], [[4, 5, 6], [7, 8, 9]])


@given(st.text("0123456789.,:-+eEnaifovıİ٣ \t\n", max_size=60))
def test_no_value_is_infinite_whatever_the_line(line):
    assert not np.isinf(locked(b"1").feed(line.encode() + b"\n")).any()


def test_the_end_of_an_overlong_line_is_not_data():
    parser = locked(b"1")
    assert len(parser.feed(b"x" * 10_000)) == 0
    assert_array_equal(parser.feed(b"7\n8\n"), [[8]])
