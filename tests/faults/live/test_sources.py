"""The source misbehaves, with the real process running."""

import os
import signal
import subprocess
import sys
import time

import pylsl
import pytest

from phaseloop_drivers.emulators.amplifier import TextEmulator
from tests.lab import assert_on_target, tone, until


def test_source_dies_and_returns_at_another_rate(lab):
    daemon = lab.start()
    with lab.player():
        lab.more_pulses(3)
    daemon.wait_for("source_lost")
    lab.assert_quiet()
    player = lab.play(rate_hz=250)
    daemon.wait_for("source_connected", rate_hz=250)
    assert_on_target(lab.more_pulses(), player)
    assert daemon.stop() == 0
    lab.assert_accounted_for()


def test_source_returns_without_the_channel(lab):
    daemon = lab.start()
    with lab.player():
        daemon.wait_for("source_connected")
    with lab.player(labels=["Cz"]):
        until(lambda: any('"O2"' in line["message"] for line in daemon.said("waiting_for_source")))
        lab.assert_quiet(0.1)
    player = lab.play()
    assert_on_target(lab.more_pulses(), player)


def test_source_never_sends_and_sigterm_comes_while_it_is_away(lab):
    lab.write(rhythm={"channel": "ch1"})
    outlet = pylsl.StreamOutlet(pylsl.StreamInfo(lab.stream, "EEG", 1, 500, "float32", "silent"))
    daemon = lab.start()
    until(lambda: any("sent nothing" in w["message"] for w in daemon.said("waiting_for_source")))
    del outlet
    time.sleep(0.5)  # into the next search
    assert (daemon.stop(), daemon.log[-1]["event"], daemon.stderr) == (0, "stopped", "")
    assert lab.box.received == b"\0"


def test_ambiguous_name(lab):
    lab.play(source_id="left")
    lab.play(source_id="right")
    daemon = lab.start()
    until(lambda: any("right" in w["message"] for w in daemon.said("waiting_for_source")))
    assert not daemon.said("source_connected")
    assert lab.box.pulses == []


@pytest.mark.parametrize(("labels", "cause"), [(["O1"], "no channel"), (["O2", "O2"], "O2")])
def test_missing_or_duplicate_label(lab, labels, cause):
    lab.play(labels=labels, signal=lambda n: [[0.0] * len(labels)] * n)
    daemon = lab.start()
    assert daemon.wait() == 78
    (message,) = daemon.stderr.splitlines()
    assert "S01.yaml:8: rhythm.channel: " in message
    assert cause in message
    assert lab.box.pulses == []


def test_amplifier_unplugged_and_plugged_in_again(lab):
    link = lab.folder / "amplifier"
    lab.write(source={"kind": "text", "port": str(link), "rate_hz": 250}, rhythm={"channel": "ch1"})
    with TextEmulator(tone(250), 250, link=link):
        daemon = lab.start()
        lab.more_pulses(3)
    assert str(link) in daemon.wait_for("source_lost")["message"]
    lab.assert_quiet()
    amplifier = lab.enter_context(TextEmulator(tone(250), 250, link=link))
    assert_on_target(lab.more_pulses(), amplifier)


SENDER = """
import sys, time
from tests.lab import LslPlayer, tone
with LslPlayer(sys.argv[1], 500, ["O2"], tone(500), 10) as player:
    print(player.start_time, flush=True)
    sys.stdin.read()
"""


def test_sender_on_another_hosts_clock(lab, request):
    elsewhere = ["unshare", *(["-r"] if os.geteuid() else []), "-Tf", "--monotonic", "5000"]
    if subprocess.run([*elsewhere, "true"], capture_output=True).returncode:
        pytest.skip("needs time namespaces")
    with subprocess.Popen(
        [*elsewhere, sys.executable, "-c", SENDER, lab.stream],
        cwd=request.config.rootpath,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
    ) as sender:
        sender.start_time = float(sender.stdout.readline()) - 5000
        daemon = lab.start()
        assert_on_target(lab.more_pulses(15), sender)
        assert not daemon.said("stamps_ignored")
        assert daemon.stop(signal.SIGINT) == 0


@pytest.mark.parametrize("stamps", ["unix", "push"])
def test_stamps_that_are_not_the_sample_times(lab, stamps):
    player = lab.play(chunk=10, stamps=stamps, error_ppm=2000)
    lab.start()
    assert_on_target(lab.more_pulses(20), player, rate_hz=500)
