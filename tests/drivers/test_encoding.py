import pytest
from hypothesis import given
from hypothesis import strategies as st

from phaseloop_drivers.encoding import decode

TEXT = "subject: Müller\nunit: µV\n"
WIDE = ["utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", *WIDE])
def test_an_unmarked_encoding_is_detected(encoding):
    assert decode(TEXT.encode(encoding)) == TEXT


@pytest.mark.parametrize("encoding", ["utf-8", *WIDE])
def test_a_byte_order_mark_is_followed_and_dropped(encoding):
    assert decode(("\ufeff" + TEXT).encode(encoding)) == TEXT


@pytest.mark.parametrize("end", ["\r\n", "\r"])
def test_line_ends_become_line_feeds(end):
    assert decode(TEXT.replace("\n", end).encode("utf-16")) == TEXT


def test_a_code_page_that_shows_only_late_is_still_read():
    text = "x" * 100_000 + "5 € café"
    assert decode(text.encode("cp1252")) == text


@given(st.binary())
def test_any_bytes_give_text_without_carriage_returns(data):
    assert "\r" not in decode(data)
