"""Every state with every event, against the rules and against the manual."""

import re
from itertools import product
from pathlib import Path

import pytest

from phaseloop.engine.stage6_interlock.table import TABLE, Cause, Command, Standing, State

EVENTS = [*Command, *Cause]
SAFETY = (Path(__file__).parents[3] / "docs/safety.md").read_text()


def manual():
    """For each event: the states that it leaves, the one that it enters, and whether it is held."""
    rows = {}
    for line in SAFETY.partition("## The interlock's table")[2].split("\n\n#")[0].splitlines():
        if line.startswith("| `"):
            events, leaves, enters, held = (cell.strip() for cell in line.split("|")[1:5])
            for event in re.findall(r"`(\w+)`", events):
                rows[event] = set(leaves.split(", ")), enters, {"yes": True, "no": False}[held]
    return rows


def test_the_manual_lists_every_event_and_says_what_to_do_about_each_cause():
    assert set(manual()) == set(TABLE) == set(EVENTS)
    advice = SAFETY.partition("## The interlock's table")[0]
    assert all(re.search(rf"^\|[^|]*`{cause}`", advice, re.MULTILINE) for cause in Cause)


@pytest.mark.parametrize(("state", "event"), list(product(State, EVENTS)))
def test_each_state_takes_each_event_as_the_manual_says(state, event):
    holds = frozenset() if state is State.ARMED else frozenset({Cause.STATE_UNREADABLE})
    before = Standing(state, None if state is State.ARMED else Cause.START, holds)
    after, (leaves, enters, held) = before.after(event), manual()[event]
    assert after.state == (enters if state in leaves else state)
    if after.state is State.ARMED:
        assert after == (State.ARMED, None, frozenset())
        assert isinstance(event, Command)
        assert state is State.ARMED or (state, event) == (State.ARMING, Command.READY)
    else:
        assert after.holds == holds | ({event} if held else set())
        named = isinstance(event, Cause) and state in leaves
        assert after.cause is (event if named else before.cause)
    if state in (State.HALTED, State.FINISHED):
        assert after.state is state
