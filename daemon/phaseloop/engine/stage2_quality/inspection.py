"""Looks back over the last few cycles for a signal that is not what it seems, and names it."""

from collections import deque
from typing import NamedTuple

import numpy as np

from phaseloop.dsp.arrays import Flags, Floats
from phaseloop.dsp.history import History
from phaseloop.engine.account import PulseAccount
from phaseloop.engine.reasons import Reason
from phaseloop.engine.sink import Notify
from phaseloop.engine.stage1_timing.clock import Timed
from phaseloop.engine.stage2_quality import patterns
from phaseloop.engine.stage2_quality.blanking import Blank
from phaseloop.engine.stage2_quality.mains_alias import MainsAlias
from phaseloop.engine.stage2_quality.raw_past import RawPast
from phaseloop.engine.stage2_quality.screening import PROBLEMS, ArtefactScreen, Grade
from phaseloop.engine.stage2_quality.tones import KEPT_HOPS, STRETCH_HOPS, Tones
from phaseloop.settings.rhythm import Band

WINDOW_HOPS = 2  # six cycles, so that two windows fit in the warm-up
MOST_HELD_DEG = 5.0  # holding each value delays the rhythm, and a smaller delay is let pass
JUMP_WINDOWS = 5  # a test signal of 1 Hz has its four edges within these
ALIAS_BAND = (0.9, 1.1)  # of the tracking range: an alias further out cannot pass for the rhythm
TONE_BAND = (0.4, 1.9)  # and a strong tone within this disturbs it, or its background
RHYTHM_MEMORY_HOPS, RHYTHMIC_SHARE = 100, 0.2  # noise passes for a rhythm far less often than that
QUIET_SHARE = 0.01  # of the liveliest channel: no electrode on a head is that much quieter


class Finding(NamedTuple):
    reason: Reason
    kind: str
    channel: str | None
    message: str


class Inspection:
    def __init__(
        self,
        band: Band,
        rate_hz: float,
        hop: int,
        keep: int,
        account: PulseAccount,
        notify: Notify,
    ) -> None:
        self.window = WINDOW_HOPS * hop
        self.past = RawPast(len(band.weights), max(keep, 2 * self.window))
        self.finding: Finding | None = None
        self.has_rhythm = False  # by the phase stage's last estimate
        self._names, self._account, self._notify = list(band.weights), account, notify
        self._weights = np.array(list(band.weights.values()))
        self._rate_hz, self._cycle, self._hop = rate_hz, rate_hz / band.frequency_hz, hop
        low_hz, high_hz = band.range_hz
        band_hz = ALIAS_BAND[0] * low_hz, ALIAS_BAND[1] * high_hz
        self._alias = MainsAlias(rate_hz, band_hz, self.window, self.window / self._cycle)
        self._tones = Tones(
            hop, (TONE_BAND[0] * low_hz / rate_hz, TONE_BAND[1] * high_hz / rate_hz)
        )
        self._jumps = [deque([0], maxlen=JUMP_WINDOWS) for _ in self._names]
        self._rhythmic: deque[bool] = deque(maxlen=RHYTHM_MEMORY_HOPS)
        self._blanks: dict[int, int] = {}  # where each stops, by its first sample
        self._in_raw: Finding | None = None
        self._before: Finding | None = None
        self._told: Finding | None = None
        self._window_ends, self._quiet_unchecked = self.window, len(self._names) > 1

    def take_raw(self, raw: Floats, timed: Timed, blanks: list[Blank], live: int) -> None:
        """The last `live` samples have had no fault that was found as it came."""
        past = self.past
        for first, stop, _ in blanks:
            self._blanks[past.count + first] = past.count + stop
        past.append(raw, timed)
        if past.count < self._window_ends:
            return
        self._window_ends = past.count + self.window - past.count % self.window
        start = past.count - self.window
        blanked = np.zeros(self.window, bool) if self._blanks else None
        for first, stop in self._blanks.items():
            assert blanked is not None
            blanked[max(0, first - start) : max(0, stop - start)] = True
        self._blanks.clear()
        window = past.between(start, past.count)
        if live < self.window:
            self._in_raw = None
        elif window is not None:
            stimulated = self._account.last_real_at > past.time(start - self._hop)
            self._in_raw = self._inspect(window, blanked, stimulated)
        self._conclude()

    def take_hop(self, history: History, screen: ArtefactScreen, live: int) -> None:
        """The conditioned signal's newest hop, after so many unbroken samples."""
        tones, rhythmic, kept = self._tones, self._rhythmic, KEPT_HOPS * self._hop
        if tones.following:
            tones.follow(history.last(tones.stretch)[0])
        else:
            rhythmic.append(self.has_rhythm)
            if live < kept or not any(map(tones.has_risen, (screen.sizes, screen.step_sizes))):
                return
            before = list(rhythmic)[: STRETCH_HOPS - KEPT_HOPS + 1]
            if sum(before) >= max(2, RHYTHMIC_SHARE * len(before)):
                tones.seek(history.last(kept)[0], self.past.count)
        self._conclude()

    def _conclude(self) -> None:
        turn = self._tones.turn
        self.finding = found = self._in_raw or (_tone(turn * self._rate_hz) if turn else None)
        told = found if self._in_raw or self._tones.is_sure else None
        before, self._told = self._told, told
        if not found or not told or (before and before[:3] == found[:3]):
            return
        fields = {"reason": found.kind, "message": found.message}
        fields |= {"channel": found.channel} if found.channel else {}
        if found.reason is Reason.BAD_SIGNAL:
            self._notify("bad_signal", **fields)
        else:
            self._notify("interference", **fields)

    def _inspect(self, raw: Floats, blanked: Flags | None, stimulated: bool) -> Finding | None:
        """Take a window of (channels, n). `stimulated`: real pulses fall within it."""
        lows, highs = raw.min(axis=1), raw.max(axis=1)
        if not (np.maximum(highs, -lows) < 1e100).all():
            return self._in_raw  # missing samples are dealt with as they come
        if self._quiet_unchecked:
            self._name_quiet_channels(highs - lows)
        found = None
        for k, x in enumerate(raw if blanked is None else raw[:, ~blanked]):
            found = found or (self._in_channel(k, x, stimulated) if len(x) > 1 else None)
        if self._alias.suspects:
            found = self._in_sum(self._weights @ raw) or found
        # The first pulses may saturate the amplifier before their artefact is known and blanked.
        doubtful = stimulated and found is not None and found.kind == "clipped"
        confirmed = not doubtful or found == self._before
        self._before = found
        return found if confirmed else None

    def _in_channel(self, k: int, x: Floats, stimulated: bool) -> Finding | None:
        name, low, high, steps = self._names[k], float(x.min()), float(x.max()), x[1:] - x[:-1]
        jumps = self._jumps[k]
        across = 0 if stimulated else patterns.jumps_across(steps, high - low)
        jumps.append(0 if stimulated else across or patterns.level_changes(x, low, high))
        jumping = sum(jumps) >= patterns.LEAST_JUMPS and (jumps[-1] or jumps[-2])
        if jumping and across and patterns.is_whole_word(high - low):
            problem = "wrap around. Read them as signed, or widen the sensor's range."
            return Finding(Reason.BAD_SIGNAL, "wrapped", name, f'The values of "{name}" {problem}')
        if patterns.is_clipped(x, low, high):
            problem = PROBLEMS[Grade.RAILED]
            return Finding(Reason.BAD_SIGNAL, "clipped", name, f'"{name}" {problem}')
        if 180 * ((held := patterns.samples_held(steps)) - 1) / self._cycle > MOST_HELD_DEG:
            problem = (
                f"repeats each value for {held:.0f} samples, which delays the rhythm. Stream the "
                "sensor at its own rate."
            )
            return Finding(Reason.BAD_SIGNAL, "held", name, f'"{name}" {problem}')
        if jumping:
            problem = (
                "jumps between two levels. Switch the amplifier's square test signal off. If "
                "there is none, the values clip, wrap around or are read as unsigned."
            )
            return Finding(Reason.INTERFERENCE, "square", name, f'"{name}" {problem}')
        return None

    def _in_sum(self, x: Floats) -> Finding | None:
        if not (alias := self._alias.find(x)):
            return None
        message = (
            f"The wave at {alias.hz:g} Hz keeps step with the mains: it is harmonic "
            f"{alias.harmonic} of {alias.mains_hz} Hz, aliased at {self._rate_hz:g} Hz. "
            "Reduce the hum by mending the electrodes' contact, or sample faster."
        )
        return Finding(Reason.INTERFERENCE, "mains_alias", None, message)

    def _name_quiet_channels(self, spans: Floats) -> None:
        self._quiet_unchecked, weighted = False, spans * np.abs(self._weights)
        for name, span, part in zip(self._names, spans, weighted, strict=True):
            if 0 < span < QUIET_SHARE * spans.max() and 0 < part < QUIET_SHARE * weighted.max():
                self._notify(
                    "channel_suspect",
                    channel=name,
                    message=f'"{name}" is over {1 / QUIET_SHARE:g} times quieter than another '
                    "channel of the sum. Check that it is connected, or leave it out.",
                )


def _tone(hz: float) -> Finding:
    message = (
        f"A steady tone of {hz:.1f} Hz has come on top of the rhythm. Switch the amplifier's "
        "impedance check or test signal off. To stimulate on it, restart the daemon."
    )
    return Finding(Reason.INTERFERENCE, "tone", None, message)
