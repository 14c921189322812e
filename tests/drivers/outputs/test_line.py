"""A pty has no modem lines, so the two ioctls that set them are modelled. All else is real."""

import fcntl
import struct
import termios
from contextlib import closing

import pytest

from phaseloop_drivers.emulators.boxes import TriggerBoxEmulator
from phaseloop_drivers.errors import OutputError
from phaseloop_drivers.outputs import OUTPUTS

BITS = {"dtr": termios.TIOCM_DTR, "rts": termios.TIOCM_RTS}
TIOCGEXCL = 0x80045440


@pytest.fixture
def changes(monkeypatch):
    """For each line's bit, whether each request asserted it."""
    seen, real = {bit: [] for bit in BITS.values()}, fcntl.ioctl

    def ioctl(descriptor, request, *arguments):
        if request not in (termios.TIOCMBIS, termios.TIOCMBIC):
            return real(descriptor, request, *arguments)
        seen[struct.unpack("i", arguments[0])[0]].append(request == termios.TIOCMBIS)
        return arguments[0]

    monkeypatch.setattr(fcntl, "ioctl", ioctl)
    return seen


@pytest.mark.parametrize("line", BITS)
@pytest.mark.parametrize(("active", "idle"), [("asserted", False), ("deasserted", True)])
def test_the_line_is_active_only_in_a_pulse_and_closing_leaves_it_idle(changes, line, active, idle):
    levels = changes[BITS[line]]
    with TriggerBoxEmulator() as adapter:
        settings = OUTPUTS["line"](port=adapter.port, line=line, active=active)
        with closing(settings.open()) as port:
            assert set(levels) == {idle}
            assert bool(termios.tcgetattr(port.fileno())[2] & termios.HUPCL) is not idle
            assert any(fcntl.ioctl(port.fileno(), TIOCGEXCL, bytes(4)))
            levels.clear()
            output = settings.attach(port.fileno())
            output.check()
            output.fire(1)
            output.clear()
            output.abandon()
            assert levels == [not idle, idle, idle]
            adapter.unplug()
            with pytest.raises(OutputError, match="is gone"):
                output.check()
    assert adapter.received == b""
    assert settings.opening_pulses()
    assert not settings.carries_codes()


def test_a_port_without_modem_lines_is_refused():
    with TriggerBoxEmulator() as adapter, pytest.raises(OutputError, match="no RTS line"):
        OUTPUTS["line"](port=adapter.port, line="rts", active="asserted").open()
