"""Publishes the running estimate over LSL, for waveform generators and displays."""

from phaseloop_drivers.errors import OutputError, printable
from phaseloop_drivers.liblsl import load_pylsl
from phaseloop_drivers.stream import Floats

_CHANNELS = {"phase_deg": "degrees", "amplitude": "", "frequency_hz": "Hz"}
_BUFFER_S = 10  # for each receiver; a slow one loses its oldest samples and never holds us up


class EstimateOutlet:
    def __init__(self, name: str, rate_hz: float) -> None:
        pylsl = load_pylsl(OutputError)
        try:
            source_id = f"phaseloop-estimate-{name}"
            info = pylsl.StreamInfo(name, "Phase", len(_CHANNELS), rate_hz, "float32", source_id)
            info.set_channel_labels(list(_CHANNELS))
            info.set_channel_units(list(_CHANNELS.values()))
            self._outlet = pylsl.StreamOutlet(info, max_buffered=_BUFFER_S)
        except RuntimeError as error:
            raise OutputError(
                f'The LSL stream "{printable(name)}" cannot be created. Check that this process '
                "may open network sockets."
            ) from error

    def push(self, values: Floats, times: Floats) -> None:
        """Send rows of phase_deg, amplitude and frequency_hz, for times on time.monotonic()."""
        self._outlet.push_chunk(values, times.item() if len(times) == 1 else times.tolist())

    def close(self) -> None:
        self._outlet = None  # pylsl closes it in its destructor
