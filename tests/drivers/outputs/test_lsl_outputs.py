import time
import uuid
from contextlib import closing

import numpy as np
import pylsl
import pytest

from phaseloop_drivers.emulators.boxes import TriggerBoxEmulator
from phaseloop_drivers.errors import OutputError
from phaseloop_drivers.outlet import EstimateOutlet
from phaseloop_drivers.outputs import OUTPUTS, attach_all


@pytest.fixture
def name():
    return uuid.uuid4().hex


def listen(name):
    inlet = pylsl.StreamInlet(pylsl.resolve_byprop("name", name, timeout=5)[0], recover=False)
    inlet.open_stream(5)
    return inlet


def test_a_marker_alone_carries_the_code_and_the_time_it_lands(name):
    settings = OUTPUTS["lsl"](markers=name, delay_ms=500)
    assert (settings.open(), settings.device()) == (None, None)
    output = attach_all(settings, None)
    inlet = listen(name)
    before = time.monotonic()
    output.fire(200)
    after = time.monotonic()
    marker, stamp = inlet.pull_sample(5)
    assert marker == ["200"]
    assert before <= stamp - 0.5 <= after


def test_beside_a_box_only_pulses_that_were_written_are_marked(name):
    with TriggerBoxEmulator() as box:
        settings = OUTPUTS["serial"](port=box.port, markers=name)
        with closing(settings.open()) as port:
            output = attach_all(settings, port.fileno())
            inlet = listen(name)
            box.stall()
            for call in (output.check, lambda: output.fire(1)):
                with pytest.raises(OutputError):
                    call()
            box.resume()
            output.fire(2)
            output.clear()
            assert inlet.pull_sample(5)[0] == ["2"]
    assert box.received == b"\0\2\0"


def test_the_estimate_outlet_carries_labelled_values_at_their_times(name):
    with closing(EstimateOutlet(name, 250)) as outlet:
        inlet = listen(name)
        assert inlet.info(5).get_channel_labels() == ["phase_deg", "amplitude", "frequency_hz"]
        values, times = np.arange(9.0).reshape(3, 3), np.array([1.0, 1.5, 4.0])
        outlet.push(values[:0], times[:0])
        outlet.push(values[:1], times[:1])
        outlet.push(values[1:], times[1:])
        assert inlet.pull_chunk(5, 3) == (values.tolist(), times.tolist())
