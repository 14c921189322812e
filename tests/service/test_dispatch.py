"""The trigger process's rules, on a simulated clock."""

import math
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from phaseloop.engine.trigger import Trigger
from phaseloop.record.events import HEADER, EventFile
from phaseloop.service.dispatch import Dispatcher
from phaseloop.service.trigger_messages import AIM, ALLOW, CANCEL, PING, Plan, read_aim
from phaseloop_drivers.errors import OutputError
from tests.lab import rows_of


def trigger(cycle, write_at, pulses=1, spacing_s=0.0, sham=False):
    return Trigger(cycle, write_at, pulses, spacing_s, 200, sham, 0.0, 10.0, 20.0, 5.0, 0, 0)


def aim_order(*arguments):
    return AIM.pack(b"a", 0.0, *trigger(*arguments))


class Rig:
    """Each look at the clock takes 5 µs."""

    def __init__(self, folder, dry_run=False, triggers=0, **limits):
        self.folder, self.now, self.order_at = folder, 0.0, math.inf
        self.fired, self.cleared, self.reports, self.rows_at_fire = [], [], [], []
        (folder / "events.tsv").write_text(HEADER)
        self.events = EventFile(folder / "events.tsv")
        given = {"max_per_minute": None, "max_triggers": None, "recent": ()}
        plan = Plan(None, None, "", ("locked",), 0.01, 0.005, 0.002, 0.05, **given | limits)
        self.dispatcher = Dispatcher(
            plan,
            None if dry_run else self,
            self.events,
            lambda *report: self.reports.append(report),
            self.clock,
            lambda: self.order if self.now >= self.order_at else None,
        )
        self.dispatcher.allow(math.inf, triggers)

    def clock(self):
        self.now += 5e-6
        return self.now

    def fire(self, code):
        self.fired.append(self.now)
        self.rows_at_fire = rows_of(self.folder)

    def clear(self):
        self.cleared.append(self.now)

    def aim(self, *arguments, **options):
        self.dispatcher.aim(trigger(*arguments, **options), 0.0)

    def run(self, until, order=b""):
        """Until an order comes."""
        self.order_at, self.order = until, order
        while (wake_at := self.dispatcher.wake_at()) < until and self.now < until:
            self.now = max(self.now, wake_at)
            self.dispatcher.step()
        self.now = max(self.now, until)

    @property
    def dropped(self):
        return [report[2] for report in self.reports if report[0] == "dropped"]


@pytest.fixture
def rig(tmp_path):
    return Rig(tmp_path)


def near(*times):
    return pytest.approx(list(times), abs=5e-5)


def test_a_trigger_survives_its_packet():
    sent = Trigger(2**40, 1e6 + 1e-7, 1000, 0.02, 255, True, -90.0, 10.3, 1e-9, 12.5, 100_000, 99)
    assert read_aim(AIM.pack(b"a", 0.5, *sent)) == (sent, 0.5)


def test_a_pulse_is_written_on_time_and_recorded_before_it_leaves(rig):
    rig.aim(1, 0.1)
    rig.run(1)
    assert (rig.fired, rig.cleared) == (near(0.1), near(0.105))
    assert [row["delivery"] for row in rig.rows_at_fire] == ["pending"]
    (row,) = rows_of(rig.folder)
    assert (row["delivery"], row["planned_onset"]) == ("confirmed", "0.110000")
    assert [float(row["onset"]), float(row["duration"])] == near(0.11, 0.005)


def test_a_newer_aim_replaces_the_pending_one_even_in_the_spin(rig):
    rig.aim(1, 0.1)
    rig.run(0.0999, aim_order(1, 0.103))
    rig.aim(1, 0.103)
    rig.run(1)
    assert rig.fired == near(0.103)
    assert len(rows_of(rig.folder)) == 1


@pytest.mark.parametrize("order", [PING, aim_order(1, 0.10005), aim_order(2, 0.2)])
def test_an_order_that_could_only_make_a_write_late_waits_for_it(rig, order):
    rig.aim(1, 0.1)
    rig.run(0.0997, order)
    assert rig.fired == []
    rig.run(0.0999, order)
    assert rig.fired == near(0.1)


def test_a_cycle_never_fires_twice(rig):
    rig.aim(1, 0.1)
    rig.run(0.101)
    rig.aim(1, 0.2)
    rig.run(1)
    assert rig.fired == near(0.1)


@pytest.mark.parametrize(
    ("order", "obey"),
    [
        (CANCEL.pack(b"c", 1), lambda d: d.cancel(1)),
        (ALLOW.pack(b"u", -math.inf, 0), lambda d: d.allow(-math.inf, 0)),
    ],
)
def test_a_cancel_or_disarm_in_the_last_moment_leaves_no_pulse_and_no_row(rig, order, obey):
    rig.aim(1, 0.1)
    rig.run(0.0999, order)
    obey(rig.dispatcher)
    rig.dispatcher.allow(math.inf, 0)
    rig.run(1)
    assert rig.fired == rows_of(rig.folder) == []


def test_a_disarm_cuts_a_pulse_and_its_burst_short(rig):
    rig.aim(1, 0.1, pulses=3, spacing_s=0.06)
    rig.run(0.101)
    rig.dispatcher.allow(-math.inf, 0)
    rig.run(1)
    assert (rig.fired, rig.cleared) == (near(0.1), near(0.101))


def test_a_cancel_is_answered_only_after_the_pulse_that_it_missed_is_reported(rig):
    rig.aim(1, 0.1)
    rig.run(0.101)
    rig.dispatcher.cancel(1)
    assert [report[0] for report in rig.reports] == ["pulse", "cancelled"]


def test_nothing_is_written_once_the_record_is_deleted(rig):
    (rig.folder / "events.tsv").unlink()
    rig.aim(1, 0.1)
    with pytest.raises(OSError, match="deleted"):
        rig.run(1)
    assert rig.fired == []


def test_a_late_trigger_is_dropped_and_counted(rig):
    rig.aim(1, 0.1)
    rig.now = 0.1025
    rig.run(1)
    assert (rig.fired, rig.dropped, rows_of(rig.folder)) == ([], ["late"], [])


def test_a_disk_that_stalls_drops_the_trigger(rig):
    announce = rig.events.announce
    rig.events.announce = lambda row: (announce(row), setattr(rig, "now", rig.now + 0.05))
    rig.aim(1, 0.1)
    rig.run(1)
    assert (rig.fired, rig.dropped) == ([], ["late"])


def test_nothing_is_written_without_its_row(rig):
    rig.events.close()
    rig.aim(1, 0.1)
    with pytest.raises(OSError, match="Bad file"):
        rig.run(1)
    assert rig.fired == []


def test_a_failing_write_leaves_its_row_pending(rig):
    def fail(code):
        raise OutputError

    rig.fire = fail
    rig.aim(1, 0.1)
    with pytest.raises(OutputError):
        rig.run(1)
    assert [row["delivery"] for row in rows_of(rig.folder)] == ["pending"]


def test_a_burst_at_the_minimum_interval_is_whole_and_keeps_it(rig):
    rig.aim(1, 0.1, pulses=3, spacing_s=0.05)
    rig.run(1)
    assert rig.fired == near(0.1, 0.15, 0.2)
    assert rig.fired[1] - rig.fired[0] >= 0.05
    assert [row["pulse"] for row in rows_of(rig.folder)] == ["1", "2", "3"]


@pytest.mark.parametrize(("dry_run", "delivery"), [(False, "confirmed"), (True, "dry_run")])
def test_sham_and_dry_run_record_but_do_not_write(tmp_path, dry_run, delivery):
    rig = Rig(tmp_path, dry_run)
    rig.aim(1, 0.1, sham=not dry_run)
    rig.run(1)
    assert rig.fired == rig.cleared == []
    assert [(r["trial_type"], r["delivery"]) for r in rows_of(tmp_path)] == [("sham", delivery)]


@pytest.mark.parametrize(
    "earlier",
    [
        {"recent": (0.08,)},
        {"max_per_minute": 2, "recent": (-59.0, -1.0)},
        {"max_triggers": 7, "triggers": 7},
    ],
)
def test_limits_count_the_pulses_of_earlier_runs(tmp_path, earlier):
    rig = Rig(tmp_path, **earlier)
    rig.aim(1, 0.1)
    rig.run(1)
    assert (rig.fired, rig.dropped) == ([], ["limit"])


@given(st.lists(st.tuples(st.floats(0.001, 9), st.integers(1, 4), st.floats(0, 0.07)), max_size=30))
def test_no_run_of_aims_breaks_a_limit(tmp_path_factory, aims):
    rig = Rig(tmp_path_factory.mktemp("rig"), max_per_minute=6, max_triggers=10)
    rig.dispatcher.allow(100.0, 0)
    for cycle, (ahead_s, pulses, spacing_s) in enumerate(aims, 1):
        rig.aim(cycle, rig.now + ahead_s, pulses, spacing_s)
        rig.run(rig.now + ahead_s + 0.02)
    rig.run(rig.now + 1)
    rig.events.close()
    times = rig.fired
    assert len(times) == len(rig.cleared) == len(rows_of(rig.folder)) <= 10
    assert all(b - a >= 0.05 for a, b in pairwise(times))
    assert all(b - a >= 60 for a, b in zip(times, times[6:], strict=False))
    assert max(times, default=0) <= 100
