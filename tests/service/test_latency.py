import re
import time

import numpy as np
import pytest

from phaseloop.service.latency import find_delays


def wired(lab, delay_s, rate_hz=1000):
    """The box's line, as an amplifier that is `delay_s` slow would sample it."""
    taken, noise = 0, np.random.default_rng(0)

    def take(count):
        nonlocal taken
        times = player.start_time + np.arange(taken, taken := taken + count) / rate_hz - delay_s
        line = np.zeros(count)
        for pulse in lab.box.pulses[-2:]:
            line += (times >= pulse.time) & (times < (pulse.end or time.monotonic()))
        return noise.normal(0, 5, (count, 2)) + np.outer(line, [0, -1000])

    player = lab.player(rate_hz, 10, ["O2", "AUX"], take)
    lab.enter_context(player)


def test_an_emulated_loop_of_known_delay_is_measured(lab):
    lab.write(output={"pulse_ms": 20}, safety={"max_triggers": 8})
    wired(lab, 0.037)
    done = lab.command("latency", "--channel", "aux")
    assert done.returncode == 0, done.stderr
    assert float(re.search(r"source:\n  delay_ms: (.*)", done.stdout)[1]) == pytest.approx(
        37, abs=2
    )
    assert (len(lab.box.pulses), lab.box.level) == (8, 0)


def test_a_missing_wire_gives_no_figure(lab):
    lab.write(safety={"max_triggers": 3})
    wired(lab, 0.037)
    done = lab.command("latency")
    assert (done.returncode, done.stdout) == (1, "")
    assert 'no pulse shows steadily on channel "O2"' in done.stderr


@pytest.mark.parametrize("rate_hz", [128, 250, 5000])
def test_the_delay_is_found_between_samples(rate_hz):
    random = np.random.default_rng(1)
    times, writes = np.arange(15 * rate_hz) / rate_hz, 1 + np.cumsum(random.uniform(0.5, 0.6, 20))
    line = sum((times > write + 0.0213) & (times < write + 0.0413) for write in writes)
    values = 500 * line + 20 * np.sin(60 * times) + random.normal(0, 3, len(times))
    values[::97] = np.nan
    delays = find_delays(times, values, list(writes), 1 / rate_hz)
    assert delays.mean() == pytest.approx(0.0213, abs=0.2 / rate_hz)


def test_spikes_that_ignore_the_writes_are_no_echo():
    random = np.random.default_rng(1)
    times, writes = np.arange(15_000) / 1000, 1 + np.cumsum(random.uniform(0.5, 0.6, 20))
    values = 500 * (times % 0.55 < 0.01) + random.normal(0, 3, len(times))
    assert find_delays(times, values, list(writes), 0.001) is None
