from types import SimpleNamespace

import numpy as np

from phaseloop.engine.stage4_gates.echo import EchoTest
from tests.engine.stages import estimate


def test_the_end_of_an_echo_in_the_spectrum_does_not_pass_for_a_rhythm():
    """The rhythm ends at 12 s. Each echo then stays in the ratio for 15 cycles."""
    pulses, told = [], []
    account = SimpleNamespace(recent=pulses, since=lambda at: [p for p in pulses if p.at > at])
    test = EchoTest(0.1, 0.0, account, lambda event, **_: told.append(event))
    for cycle, now in enumerate(np.arange(0, 40, 0.1)):
        free_s = 0 if now < 12 else now - pulses[-1].at
        amplitude = 20 if now < 12 else 7 if free_s < 0.35 else 0.7
        margin_db = np.interp(free_s, [1.2, 1.7, 1.8], [12, 0, -5])
        test.follow(estimate(newest=now, amplitude=amplitude, background=1.0), margin_db)
        if now >= test.not_before and margin_db >= 0:
            pulses.append(
                SimpleNamespace(at=now, trigger=SimpleNamespace(cycle=cycle, unstated_s=0))
            )
    assert 12 < pulses[-1].at < 24
    assert told[-1] == "echo_suspect"
