"""Rules that span several keys, or that need to know the signal."""

import math
from collections.abc import Iterator
from contextlib import suppress

from phaseloop.dsp.sleep import LEAST_RATE_HZ
from phaseloop.errors import SubjectFileError
from phaseloop.settings.model import Settings
from phaseloop.settings.rates import decimation_factor
from phaseloop.settings.rhythm import Band
from phaseloop_drivers.channels import find_channel
from phaseloop_drivers.errors import ChannelError
from phaseloop_drivers.outputs.sound import CardSettings, SineSettings
from phaseloop_drivers.stream import StreamInfo

Key = tuple[str | int, ...]
Breach = tuple[Key, str]
LEAST_SEARCH_CYCLES = {"block_s": 4, "rest_s": 2}  # an estimate looks back over two
MOST_SAMPLES_PER_CYCLE = 20_000  # bounds the memory that a window takes
MOST_LEARNED_CHANNELS = 9  # a fit's cost grows as the cube of their number
SLOWEST_SINE_HZ = 0.3  # the fade at a disarm would be a step in a slower wave


class SettingError(SubjectFileError):
    """One key is wrong. `SubjectFile.explain` adds the file and the line."""

    def __init__(self, key: Key, problem: str) -> None:
        super().__init__(f"{'.'.join(map(str, key))}: {problem}" if key else problem)
        self.key, self.problem = key, problem


def check(settings: Settings) -> None:
    """Raise SettingError for the first rule that the file breaks by itself."""
    of_outputs = (_level, _sine, _marks, _pulses)
    for rules in (_rhythm, *of_outputs, _search, _conditions, _first_pulse, _dose, _counted_dose):
        for breach in rules(settings):
            raise SettingError(*breach)
    if info := settings.source.expected():
        check_against(settings, settings.source.at_actual_rate(info))


def check_against(settings: Settings, info: StreamInfo) -> None:
    """Raise SettingError for the first setting that this signal cannot serve."""
    bands: list[tuple[Key, Band]] = [(("rhythm",), settings.rhythm)]
    bands += [(("gates", "rhythms", k), other) for k, other in enumerate(settings.gates.rhythms)]
    if sleep := settings.gates.sleep:
        if info.rate_hz < LEAST_RATE_HZ:
            raise SettingError(
                ("gates", "sleep"),
                f"at {info.rate_hz:g} Hz the signal lacks the fast waves that show waking. "
                f"Sample at {LEAST_RATE_HZ} Hz or more",
            )
        bands.append((("gates", "sleep"), sleep.band(settings.rhythm)))
    _check_loopback(settings, info)
    for key, band in bands:
        try:
            found = [find_channel(name, info) for name in band.weights]
        except ChannelError as error:
            raise SettingError((*key, "channel"), str(error)) from None
        if len(set(found)) < len(found):
            raise SettingError((*key, "channel"), "two of these name one channel. List it once")
        top_hz = band.range_hz[1] * band.band[1]
        if top_hz >= info.rate_hz / 2:
            raise SettingError(
                (*key, "frequency_hz"),
                f"the band reaches {top_hz:g} Hz, past the Nyquist frequency of "
                f"{info.rate_hz / 2:g} Hz. Lower the frequency, narrow the band or the tracking "
                "range, or sample faster",
            )
        cycle = info.rate_hz / band.frequency_hz
        if (worked := cycle / decimation_factor(settings, info.rate_hz)) > MOST_SAMPLES_PER_CYCLE:
            raise SettingError(
                (*key, "frequency_hz"),
                f"one cycle is {worked:.0f} samples, and {MOST_SAMPLES_PER_CYCLE} is the most. "
                "Lower the amplifier's sampling rate",
            )
        if band.window_samples and not 1 <= band.window_samples / cycle <= 12:
            raise SettingError(
                (*key, "window_samples"),
                f"at {info.rate_hz:g} Hz this is {band.window_samples / cycle:.2g} cycles. "
                f"Give {math.ceil(cycle)} to {int(12 * cycle)}",
            )


def _check_loopback(settings: Settings, info: StreamInfo) -> None:
    if (name := settings.source.loopback) is not None:
        key = ("source", "loopback")
        try:
            wire = find_channel(name, info)
        except ChannelError as error:
            raise SettingError(key, str(error)) from None
        with suppress(ChannelError):  # which the rhythm's own check reports
            if wire in [find_channel(channel, info) for channel in settings.rhythm.weights]:
                raise SettingError(key, "the rhythm is on this channel. Wire a spare input")


def _rhythm(settings: Settings) -> Iterator[Breach]:
    rhythm = settings.rhythm
    low, high = rhythm.range_hz
    if not rhythm.frequency_hz / 2 <= low <= rhythm.frequency_hz <= high <= 2 * rhythm.frequency_hz:
        yield (
            ("rhythm", "tracking", "range_hz"),
            f"give a range that holds frequency_hz ({rhythm.frequency_hz:g}), and lies between "
            "half and twice that",
        )
    if rhythm.direction is not None:
        if not rhythm.has_axes:
            yield ("rhythm", "direction"), "this needs a list of axes as the channel. Remove it"
        if len(rhythm.direction) != len(rhythm.channel) or not any(rhythm.direction):
            yield ("rhythm", "direction"), "give one number for each axis, and not all 0"
    if rhythm.has_axes and settings.gates.sleep and not settings.gates.sleep.channel:
        yield ("gates", "sleep"), "the rhythm's axes show no sleep. Give this an EEG channel"
    if rhythm.estimator == "learned" and rhythm.calibration != "analytic":
        yield ("rhythm", "calibration"), "the learned estimator calibrates itself. Remove this key"
    if rhythm.estimator == "learned" and len(rhythm.weights) > MOST_LEARNED_CHANNELS:
        yield (
            ("rhythm", "channel"),
            f"the learned estimator takes at most {MOST_LEARNED_CHANNELS} channels. List fewer, "
            "or use cecht",
        )


def _level(settings: Settings) -> Iterator[Breach]:
    output, most_db = settings.output, settings.safety.max_level_db
    if not isinstance(output, CardSettings):
        return
    if most_db is None:
        yield (
            ("safety", "max_level_db"),
            f"missing, and a {output.kind} output needs it. Give the highest peak that is safe "
            "with your equipment, in decibels from full scale, such as -20",
        )
    elif output.level_db > most_db:
        yield ("output", "level_db"), f"this is above safety.max_level_db ({most_db:g}). Lower it"


def _sine(settings: Settings) -> Iterator[Breach]:
    if not isinstance(settings.output, SineSettings):
        return
    protocol, rhythm = settings.protocol, settings.rhythm
    if settings.source.loopback:
        yield (
            ("source", "loopback"),
            "a sine has no onsets for the wire to show. Remove this key, and measure the delay "
            "with `phaseloop latency --channel`",
        )
    for name in ("burst", "interval_ms", "on_request"):
        if getattr(protocol, name, None):
            yield ("protocol", name), "a sine has a peak in every cycle. Remove this key"
    for k, condition in enumerate(protocol.conditions):
        if condition.kind == "random_phase":
            yield (
                ("protocol", "conditions", k, "kind"),
                "a sine cannot jump to a new phase each cycle. For an unlocked one, use open_loop",
            )
    if rhythm.range_hz[0] < SLOWEST_SINE_HZ:
        yield ("rhythm", "frequency_hz"), f"a sine must stay above {SLOWEST_SINE_HZ:g} Hz. Raise it"
    if settings.safety.min_interval_ms >= (cycle_ms := 1000 / rhythm.frequency_hz):
        yield (
            ("safety", "min_interval_ms"),
            f"the sine's peaks come {cycle_ms:.3g} ms apart, and this allows none so close. "
            "Shorten it",
        )


def _marks(settings: Settings) -> Iterator[Breach]:
    if (also := settings.output.also) is None:
        return
    if also.device() and also.device() == settings.output.device():
        yield ("output", "also", "port"), "this is the stimulus's own port. Give another"
    if also.busy_ms() >= settings.safety.min_interval_ms:
        yield (
            ("output", "also", "pulse_ms"),
            f"a mark takes {also.busy_ms():g} ms, which is not shorter than "
            f"safety.min_interval_ms ({settings.safety.min_interval_ms:g}). Shorten it",
        )


def _pulses(settings: Settings) -> Iterator[Breach]:
    safety, burst = settings.safety, settings.protocol.burst
    least = f"safety.min_interval_ms ({safety.min_interval_ms:g})"
    if settings.output.busy_ms() >= safety.min_interval_ms:
        yield (
            ("output", "pulse_ms"),
            f"a pulse takes {settings.output.busy_ms():g} ms, which is not shorter than {least}. "
            "Shorten the pulse or lengthen the interval",
        )
    if burst and burst.interval_ms < safety.min_interval_ms:
        yield ("protocol", "burst", "interval_ms"), f"this is below {least}. Lengthen it"
    if _burst_ms(settings) >= safety.max_age_ms:
        yield (
            ("protocol", "burst"),
            f"the burst lasts {_burst_ms(settings):g} ms, so its last pulse would be aimed further "
            f"ahead than safety.max_age_ms ({safety.max_age_ms:g}). Shorten it or raise that limit",
        )
    if (interval := settings.protocol.interval_ms) and interval[0] < safety.min_interval_ms:
        yield ("protocol", "interval_ms"), f"the range starts below {least}. Start it higher"


def _conditions(settings: Settings) -> Iterator[Breach]:
    protocol = settings.protocol
    labels = [condition.label for condition in protocol.conditions]
    for k, condition in enumerate(protocol.conditions):
        key = ("protocol", "conditions", k)
        if condition.label in labels[:k]:
            yield key, f'"{condition.label}" is listed twice. Give each condition its own name'
        if condition.code is not None and not settings.output.carries_codes():
            yield (*key, "code"), f"a {settings.output.kind} output sends no codes. Remove this key"
    if not protocol.has_blocks and (protocol.blocks > 1 or protocol.rest_s):
        yield (
            ("protocol",),
            "conditions, repeats and rests need blocks. Add block_s or block_triggers",
        )
    if protocol.block_s and protocol.block_triggers:
        yield ("protocol", "block_triggers"), "block_s already gives a block's length. Remove one"
    if protocol.blind and protocol.order == "listed" and len(labels) > 1:
        yield ("protocol", "order"), "a listed order gives a blind protocol away. Use random"


def _search(settings: Settings) -> Iterator[Breach]:
    protocol, cycle_s = settings.protocol, 1 / settings.rhythm.frequency_hz
    if not protocol.search:
        return
    for name in ("block_triggers", "on_request"):
        if getattr(protocol, name):
            yield ("protocol", name), "a search stimulates through timed blocks. Remove this key"
    if protocol.repeats > 1:
        yield ("protocol", "repeats"), "search.blocks gives a search's length. Remove this key"
    if len(protocol.conditions) > 1 or not protocol.conditions[0].takes_target:
        yield ("protocol", "conditions"), "a search chooses its own targets. Remove this key"
    for name, cycles in LEAST_SEARCH_CYCLES.items():
        if (getattr(protocol, name) or 0) < cycles * cycle_s - 1e-9:
            yield (
                ("protocol", name),
                f"a search compares blocks with rests, and needs at least {cycles} cycles here "
                f"({cycles * cycle_s:.3g} s). For a tremor, start with block_s: 20 and rest_s: 10",
            )


def _first_pulse(settings: Settings) -> Iterator[Breach]:
    protocol, safety = settings.protocol, settings.safety
    for name in ("max_per_minute", "max_triggers"):
        if protocol.burst and protocol.burst.pulses > (getattr(safety, name) or math.inf):
            yield (
                ("protocol", "burst", "pulses"),
                f"one burst is more than safety.{name} allows. Give fewer pulses",
            )
    if protocol.baseline_s >= (safety.max_duration_s or math.inf):
        yield ("protocol", "baseline_s"), "this uses up safety.max_duration_s. Shorten it"


def _dose(settings: Settings) -> Iterator[Breach]:
    """A timed protocol must fit within the limits even if every fastest cycle is stimulated."""
    protocol, safety = settings.protocol, settings.safety
    if protocol.block_s is None or protocol.duration_s is None:
        return
    spacing_s = _least_spacing_s(settings)
    pulses = 0 if protocol.on_request else protocol.pulses  # only the experiment knows how many
    total = protocol.blocks * math.ceil(protocol.block_s / spacing_s) * pulses
    whole, part = divmod(60, protocol.block_s + protocol.rest_s)
    busiest_s = whole * protocol.block_s + min(part, protocol.block_s)
    minute = min(total, math.ceil(busiest_s / spacing_s) * pulses)
    for name, needed, limit, unit in (
        ("max_duration_s", protocol.duration_s, safety.max_duration_s, "s"),
        ("max_per_minute", minute, safety.max_per_minute, "pulses in a minute"),
        ("max_triggers", total, safety.max_triggers, "pulses"),
    ):
        if limit is not None and needed > limit:
            yield (
                ("safety", name),
                f"the protocol can take {needed:.12g} {unit}, and this allows {limit:g}. "
                "Shorten or thin out the protocol, or raise the limit",
            )


def _counted_dose(settings: Settings) -> Iterator[Breach]:
    """Blocks of so many triggers must be able to reach their end. A limit per minute only slows."""
    protocol, safety = settings.protocol, settings.safety
    if protocol.block_triggers is None:
        return
    total = protocol.blocks * protocol.block_triggers * protocol.pulses
    block_s = (protocol.block_triggers - 1) * _least_spacing_s(settings)
    least_s = protocol.baseline_s + protocol.blocks * (block_s + protocol.rest_s) - protocol.rest_s
    for name, needed, limit, words in (
        ("max_triggers", total, safety.max_triggers, f"{total} pulses"),
        ("max_duration_s", least_s, safety.max_duration_s, f"at least {least_s:.0f} s"),
    ):
        if limit is not None and needed > limit:
            yield (
                ("safety", name),
                f"the protocol takes {words}, and this allows {limit:g}. Shorten the protocol, or "
                "raise the limit",
            )


def _least_spacing_s(settings: Settings) -> float:
    """From one trigger to the next."""
    interval_ms = settings.protocol.interval_ms
    pause_ms = interval_ms[0] if interval_ms else settings.safety.min_interval_ms
    return max(1 / settings.rhythm.range_hz[1], (_burst_ms(settings) + pause_ms) / 1000)


def _burst_ms(settings: Settings) -> float:
    burst = settings.protocol.burst
    return (burst.pulses - 1) * burst.interval_ms if burst else 0.0
