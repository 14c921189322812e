import numpy as np

from phaseloop.offline.calibration.excerpt import excerpt
from phaseloop_drivers.emulators.subject import SimulatedSubject
from phaseloop_drivers.stream import StreamInfo

RATE_HZ = 160


def eeg(seconds, frequency_hz=11.0, seed=0, **person):
    return SimulatedSubject(RATE_HZ, frequency_hz, seed, **person).take(round(seconds * RATE_HZ))


def in_memory(**channels):
    samples = np.column_stack([*channels.values()])
    info = StreamInfo("rest", RATE_HZ, tuple(channels), ("",) * len(channels))
    return excerpt(info, [(np.arange(len(samples)) / RATE_HZ, samples)], 10)


def on_disk(path, **channels):
    samples = np.column_stack([*channels.values()])
    rows = np.column_stack([np.arange(len(samples)) / RATE_HZ, samples])
    np.savetxt(path, rows, "%.6f", ",", header=",".join(["time", *channels]), comments="")
    return path
