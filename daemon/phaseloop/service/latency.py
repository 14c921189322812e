"""The loop delay, measured through a wire from the output to an input channel.

Samples are timed by the engine's own sample clock, so the result is the delay that aiming needs.
"""

import math
import random
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import partial

import numpy as np

from phaseloop.dsp.arrays import Floats
from phaseloop.dsp.edges import LEAST_HEIGHT_SD, first_edge
from phaseloop.engine.stage2_quality.wire import MOST_UNSTATED_S
from phaseloop.errors import PhaseloopError
from phaseloop.service import locks
from phaseloop.service.sine_latency import SineResponse, measure_sine
from phaseloop.service.wire_listener import WireListener
from phaseloop.settings.model import Settings
from phaseloop.settings.rules import SettingError
from phaseloop_drivers.audio.card import Card
from phaseloop_drivers.audio.voice import Cue
from phaseloop_drivers.channels import find_channel
from phaseloop_drivers.errors import ChannelError
from phaseloop_drivers.output import Output, OutputSettings
from phaseloop_drivers.outputs.sound import CardSettings, SineSettings

PULSES = 20  # their mean is good to a tenth of a sample, in about ten seconds
SETTLE_S = 2.0  # the sample clock has settled by then
QUIET_S = (-0.15, -0.05)  # around each write: where the level is taken, and the edge is sought
SOUGHT_S = (-0.05, MOST_UNSTATED_S)
LEAST_FOUND = 0.6  # of the pulses must agree; a short one can fall between two samples
MOST_SCATTER_S = 0.005  # beyond a sample


@dataclass(frozen=True)
class Latency:
    delays_ms: Floats
    sent: int
    sample_ms: float
    pulse_ms: float
    card: bool = False

    def __str__(self) -> str:
        delays, mean = self.delays_ms, float(self.delays_ms.mean())
        lines = [
            f"Loop delay: {mean:.1f} ms, from {len(delays)} of {self.sent} pulses "
            f"({delays.min():.1f} to {delays.max():.1f} ms; a sample is {self.sample_ms:.3g} ms)",
            "",
            "source:",
            f"  delay_ms: {max(mean, 0):.1f}",
            "output:",
            f"  delay_ms: {round(min(mean, 0), 1) if self.card else 0:g}  # add what lies "
            "beyond the wire, such as the stimulator's own delay",
        ]
        if mean < -self.sample_ms and not self.card:
            lines.append("\nThe source stamps its samples too early. Reduce its own correction.")
        if self.pulse_ms < 2 * self.sample_ms:
            lines.append("\nA pulse is under two samples long. A longer pulse_ms measures better.")
        return "\n".join(lines)


def measure(settings: Settings, channel: str | None) -> Latency | SineResponse:
    wired = settings.output
    if wired.device() is None and not isinstance(wired, CardSettings):
        raise SettingError(("output", "kind"), "this output has no wire. Choose one with a port")
    with ExitStack() as stack:
        for device in {settings.source.device(), wired.device()}:
            if device:
                stack.enter_context(locks.claim(device))
        source = stack.enter_context(closing(settings.source.connect()))
        name = channel or settings.source.loopback or next(iter(settings.rhythm.weights))
        try:
            listener = WireListener(source, find_channel(name, source.info))
        except ChannelError as error:
            if channel:
                raise
            raise SettingError(("rhythm", "channel"), str(error)) from None
        if isinstance(wired, CardSettings):
            card, lead_s = stack.enter_context(_playing(settings, wired))
            if isinstance(wired, SineSettings):
                return measure_sine(settings, card, lead_s, listener, name)
            writes = _send(settings, partial(_sound, card, lead_s, listener), listener)
        else:
            port, lead_s = wired.open(), 0.0
            assert port is not None
            stack.callback(port.close)
            output = wired.attach(port.fileno())
            stack.callback(output.abandon)
            writes = _send(settings, partial(_pulse, wired, output, listener), listener)
    # A card's sound can come before the time that it states, but not before it has the samples.
    sound = isinstance(wired, CardSettings)
    delays = find_delays(*listener.heard(), [at - lead_s for at in writes], listener.period, sound)
    if delays is None:
        raise PhaseloopError(
            f'no pulse shows steadily on channel "{name}" within {1000 * SOUGHT_S[1]:g} ms of its '
            "write. Check the wire and its divider, name its channel with --channel, and make "
            "output.pulse_ms at least two samples long."
        )
    delays_ms, sample_ms = 1000 * (delays - lead_s), 1000 * listener.period
    return Latency(delays_ms, len(writes), sample_ms, wired.busy_ms(), sound)


@contextmanager
def _playing(settings: Settings, wired: CardSettings) -> Iterator[tuple[Card, float]]:
    """The open card, and its lead."""
    safety = settings.safety
    assert safety.max_level_db is not None
    if isinstance(wired, SineSettings):
        wired = wired.model_copy(update={"ramp_s": 0})  # nobody is there to feel it
    with closing(Card(wired, safety.max_level_db, safety.min_interval_ms / 1000)) as card:
        yield card, card.start()


def _pulse(wired: OutputSettings, output: Output, listener: WireListener) -> float:
    written_at = time.monotonic()
    output.fire(wired.code)
    listener.listen(wired.pulse_ms / 1000)
    output.clear()
    return written_at


def _sound(card: Card, lead_s: float, listener: WireListener) -> float | None:
    cue = Cue(time.monotonic() + lead_s, math.inf, math.nan)
    with card.player.voice() as voice:
        voice.cue(cue)
    listener.listen(lead_s)
    listener.listen(cue.duration_s)
    card.check()
    return cue.onset


def _send(
    settings: Settings, stimulate: Callable[[], float | None], listener: WireListener
) -> list[float]:
    """The limits hold here too. Uneven spacing keeps a rhythm from passing for the echo."""
    safety, writes = settings.safety, []
    least_s = max(safety.min_interval_ms / 1000, 60 / (safety.max_per_minute or math.inf))
    listener.listen(SETTLE_S)
    for _ in range(min(PULSES, safety.max_triggers or PULSES)):
        if written_at := stimulate():
            writes.append(written_at)
        listener.listen(max(least_s, SOUGHT_S[1] - QUIET_S[0]) + random.uniform(0, 0.1))
    return writes


def find_delays(
    times: Floats, values: Floats, writes: list[float], period: float, sound: bool = False
) -> Floats | None:
    """From each write to where its edge reaches half height; None unless most of them agree."""
    times, values = times[np.isfinite(values)], values[np.isfinite(values)]
    found = []
    for write in writes:
        after = times - write
        quiet = values[(after >= QUIET_S[0]) & (after < QUIET_S[1])]
        sought = (after >= SOUGHT_S[0]) & (after < SOUGHT_S[1])
        if len(quiet) < 3 or not sought.any():
            continue
        least_height = LEAST_HEIGHT_SD * float(quiet.std())
        sound_over = least_height if sound else None
        if edge := first_edge(values[sought], float(np.median(quiet)), least_height, sound_over):
            found.append(np.interp(edge[0], np.arange(sought.sum()), after[sought]))
    if not found:
        return None
    delays = np.array(found)
    agreeing: Floats = delays[np.abs(delays - np.median(delays)) < period + MOST_SCATTER_S]
    return agreeing if len(agreeing) >= LEAST_FOUND * len(writes) else None
