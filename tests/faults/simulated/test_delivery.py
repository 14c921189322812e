"""Samples that are lost, held up, or stop coming."""

import dataclasses
import gc

import numpy as np
import pytest

from tests.engine.link import BOOT_S, Link, between
from tests.engine.rig import Run, run
from tests.engine.stage1_timing.timed import told

JITTER = {"jitter_ms": 0.3, "push_jitter_ms": 0.2}
EACH_SENDER = pytest.mark.parametrize("stamps", ["true", "pushed", None])
MAX_AGE_S = 0.1


@pytest.mark.parametrize(("stamps", "marked"), [("true", False), ("true", True), (None, True)])
def test_a_few_lost_samples_are_bridged(stamps, marked):
    lost = tuple((t, t + 0.004) for t in (2.013, 2.741, 3.566, 4.287))
    done = run(Link(stamps=stamps, lost=lost, marked=marked))
    assert told(done, "gap_bridged") == [{"samples": 4}] * 4
    assert done.locked(1.6, 6, share=0.97)
    assert done.faults() == []


@pytest.mark.parametrize(("stamps", "marked"), [("true", False), (None, True)])
def test_a_longer_loss_warms_up_again(stamps, marked):
    done = run(Link(stamps=stamps, lost=((3, 3.05),), marked=marked), 7)
    assert told(done, "bad_signal") == [{"reason": "missing", "channel": "O2"}]
    assert told(done, "gap_bridged") == []
    assert done.silent(3.1, 3.55)
    assert done.worst_deg() < 3
    assert done.locked(5, 7)


def test_so_many_short_losses_that_the_signal_would_be_made_up():
    lost = tuple((t, t + 0.005) for t in np.arange(3, 5, 0.01))
    done = run(Link(lost=lost), 9)
    assert {"reason": "missing", "channel": "O2"} in told(done, "bad_signal")
    assert done.silent(3.2, 5.4)
    assert done.locked(7, 9)


@pytest.mark.parametrize("seconds", [0.01, 0.03, 0.4, 2])
@pytest.mark.parametrize("stamps", ["pushed", None])
def test_packets_are_lost_and_only_their_timing_shows_it(stamps, seconds):
    done = run(Link(stamps=stamps, lost=((3, 3 + seconds),), **JITTER), 10)
    assert told(done, "gap") == [{"shift_ms": pytest.approx(1000 * seconds, abs=1)}]
    assert done.silent(3 + MAX_AGE_S, 3.4 + seconds)
    assert done.worst_deg() < 3
    assert done.locked(8, 10)


def test_one_unmarked_sample_is_lost_from_a_serial_source():
    done = run(Link(250, chunk=1, stamps=None, lost=((3, 3.004),), **JITTER))
    assert told(done, "gap") == [{"shift_ms": pytest.approx(4, abs=0.5)}]
    assert done.worst_deg() < 3
    assert done.locked(3.9, 6)  # with no new warm-up


@pytest.mark.parametrize("start", [0.1, 0.4, 0.7, 0.9, 1.1])
def test_packets_are_lost_before_the_clock_has_settled(start):
    done = run(Link(stamps=None, lost=((start, start + 0.03),), **JITTER), 7)
    assert told(done, "rate_mismatch") == []
    assert done.worst_deg() < 10
    assert done.locked(5, 7)


def test_a_long_gap_inside_one_chunk():
    done = run(Link(chunk=2000, timer_ms=0, lost=((9.2, 9.9),)), 20, safety={"max_age_ms": 300})
    assert told(done, "gap") == [{"shift_ms": 700}]
    assert done.silent(9, 11.9)
    assert len(done.landings(13)) >= 3
    assert done.worst_deg() < 3


@pytest.mark.parametrize("rows", [1, 4, 30, 251])
def test_serial_counter_restarts_and_feigns_lost_samples(rows):
    link = Link(250, chunk=1, stamps=None, **JITTER)
    chunks = link.chunks(12)
    feigned = np.vstack([np.full((rows, 1), np.nan), chunks[1000].samples])
    chunks[1000] = chunks[1000]._replace(samples=feigned)
    done = Run(link.info).play(chunks)
    assert told(done, "clock_step") == [{"shift_ms": pytest.approx(-4 * rows, abs=1.5)}]
    assert told(done, "gap") == []
    assert done.worst_deg() < 15  # one sample
    assert done.locked(6, 12)


@pytest.mark.parametrize("rate_hz", [1000, 500], ids=["at its rate", "at another rate"])
@EACH_SENDER
def test_source_dies_and_returns(stamps, rate_hz):
    link = Link(stamps=stamps, **JITTER)
    done = Run().play(link.chunks(3))
    done.engine.disconnect(done.at(4))
    link = dataclasses.replace(link, rate_hz=rate_hz)
    done.engine.connect(done.at(5), link.info)
    done.play(link.chunks(4, start=5))
    assert done.silent(3 + MAX_AGE_S, 6)
    assert done.worst_deg() < 3
    assert done.locked(7, 9)


def test_a_lost_source_leaves_nothing_for_the_garbage_collector():
    done = run(seconds=3)
    gc.collect()
    gc.disable()
    try:
        done.engine.disconnect(done.at(4))
        assert gc.collect() == 0
    finally:
        gc.enable()


def test_source_dies_with_a_trigger_pending():
    pending = run().landings(3)[0]
    done = Run().play(between(Link().chunks(4), stop=pending - 0.03))
    done.engine.disconnect(done.at(pending - 0.02))
    done.at(10)
    assert done.silent(pending - 0.02)


def test_source_exists_and_never_sends():
    done = Run()
    done.engine.enforce_limits(done.at(30))
    done.engine.disconnect(done.at(60))
    assert done.silent()


@pytest.mark.parametrize("pace", [None, 50, 2], ids=["at once", "in pieces", "slowly"])
@EACH_SENDER
def test_daemon_is_paused_for_2_s(stamps, pace):
    done = run(Link(stamps=stamps, stalls=((3, 5),), pace=pace, **JITTER), 12)
    assert told(done, "stale_data")[0] == {"pause_ms": pytest.approx(2000, abs=20)}
    caught_up = 5 + (2 - MAX_AGE_S) / (pace - 1) if pace else 5
    assert done.silent(3 + MAX_AGE_S, caught_up)
    assert done.withheld["stale"] >= 18
    assert done.worst_deg() < 3
    assert done.locked(10 if pace == 2 else 5.2, 12)


@pytest.mark.parametrize("pace", [0.5, 0.9, 0.97])
@EACH_SENDER
def test_daemon_runs_slower_than_real_time(stamps, pace):
    done = run(Link(stamps=stamps, pace=pace, push_jitter_ms=0.2))
    assert done.silent()
    assert told(done, "rate_mismatch")[0]["measured_hz"] == pytest.approx(1000 * pace, rel=0.01)


def test_daemon_falls_behind_while_stimulating():
    chunks = Link().chunks(8)
    slow = [b._replace(arrival=2 * b.arrival - BOOT_S - 3) for b in between(chunks, 3)]
    done = Run().play(between(chunks, stop=3) + slow)
    assert told(done, "stale_data") == [{"age_ms": pytest.approx(125, abs=25)}]
    assert done.silent(3 + 2 * MAX_AGE_S)
    assert done.worst_deg() < 3


@EACH_SENDER
def test_chunks_of_1_s(stamps):
    done = run(Link(stamps=stamps, chunk=1000, **JITTER), 24)
    assert told(done, "stale_data")[0] == {"pause_ms": pytest.approx(1000, abs=5)}
    assert np.all((done.landings() + 0.001) % 1 <= MAX_AGE_S + 0.002)
    assert len(done.landings(17)) >= 5
    assert done.worst_deg() < 4
    assert done.withheld["stale"] > 200


@pytest.mark.parametrize("pace", [None, 500], ids=["whole", "in pieces"])
@EACH_SENDER
def test_bursts_every_500_ms(stamps, pace):
    held = tuple((t, t + 0.4999) for t in np.arange(0, 16, 0.5))
    link = Link(250, chunk=1, stamps=stamps, stalls=held, pace=pace, push_jitter_ms=0.1)
    done = run(link, 16)
    assert told(done, "stale_data")[0] != {}
    assert np.all((done.landings() + 0.001) % 0.5 <= MAX_AGE_S + 0.005)
    assert len(done.landings(10)) >= 8
    assert done.worst_deg() < 20  # one sample, and the time that a burst takes


@pytest.mark.parametrize(
    "link",
    [
        Link(stamps="counted"),
        Link(ppm=40, stamps="pushed", push_jitter_ms=1),
        Link(ppm=40, stamps=None),
        Link(250, 40, chunk=1, stamps=None),
        Link(250, 40, timer_ms=16.1, stamps=None),
    ],
    ids=["counted", "pushed", "unstamped", "serial", "ftdi"],
)
def test_busy_machine_with_jitter_and_stalls(link):
    random = np.random.default_rng(1)
    starts = np.sort(random.uniform(0, 40, 80))
    stalls = tuple(zip(starts, starts + random.uniform(0.02, 0.05, 80), strict=True))
    done = run(dataclasses.replace(link, jitter_ms=4, stalls=stalls, push_stalls=stalls[::3]), 40)
    assert done.locked(2, 40, within_deg=15, share=0.97)
    assert abs(done.error(10).bias_deg) < 4
    assert set(done.faults()) <= {"stale_data"}
    assert done.withheld["warming_up"] < 20


def test_sender_that_is_punctual_but_for_its_stalls():
    stalls = tuple((t + 0.009, t + 0.039) for t in range(2, 30))  # each a whole number of samples
    done = run(Link(stamps="pushed", push_stalls=stalls), 30)
    assert done.locked(10, 30, share=0.97)
    assert done.worst_deg() < 3
