"""Measurements of speed, accuracy and endurance. None of this is installed."""

import os

from phaseloop_drivers.loopback import confine_lsl

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
confine_lsl()
