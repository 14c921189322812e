"""Gives a pseudo-terminal an RTS line, in any Python that has this folder on its PYTHONPATH.

Each call that sets the line becomes the byte 1 or 0, which an emulated `serial` box shows.
"""

import fcntl
import os
import struct
import termios
from typing import Any

_real = fcntl.ioctl


def _ioctl(descriptor: int, request: int, *arguments: Any) -> Any:
    if request not in (termios.TIOCMBIS, termios.TIOCMBIC):
        return _real(descriptor, request, *arguments)
    if struct.unpack("i", arguments[0])[0] & termios.TIOCM_RTS:
        os.write(descriptor, bytes([request == termios.TIOCMBIS]))
    return arguments[0]


vars(fcntl)["ioctl"] = _ioctl
