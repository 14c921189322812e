"""Conditions graded samples: bridges what is short, and starts afresh after what is not."""

import math
from typing import Protocol

import numpy as np

from phaseloop.dsp import conditioning
from phaseloop.dsp.arrays import Floats
from phaseloop.dsp.history import History
from phaseloop.engine.sink import Notify
from phaseloop.engine.stage2_quality import decay
from phaseloop.engine.stage2_quality.bridge import Bridge
from phaseloop.engine.stage2_quality.cleaned import HOP_CYCLES, Layout, Piece, Span
from phaseloop.engine.stage2_quality.screening import (
    ArtefactScreen,
    Grade,
)
from phaseloop.engine.stage2_quality.tones import KEPT_HOPS
from phaseloop.settings.model import Settings
from phaseloop.settings.rhythm import Band, Rhythm

SETTLE_CYCLES = 2  # the high-pass has found the offset by then
SETTLE_S = 0.3  # the notches have rung down to 2% by then
BRIDGE_REPAID = 0.25  # for each good sample; so at most a fifth of all samples can be made up
CORRUPT_APART_CYCLES = 2  # bad samples that come closer than this are a fault of the signal
SPANS_KEPT = 64  # more than fit in the past that a review reads


class Listener(Protocol):
    def frequency_hz(self) -> float:
        """The rhythm's, as last known."""

    def disturbed(self) -> None:
        """An artefact has come after a clean stretch."""

    def hop_ended(self, screen: ArtefactScreen, live: int) -> None:
        """The screen has learnt from a hop, after so many unbroken samples."""


class Filtering:
    """Samples are numbered from 0, and `count` have been taken. Each goes into one of `pieces`."""

    def __init__(
        self,
        band: Band,
        settings: Settings,
        rate_hz: float,
        steep: bool,
        listener: Listener,
        notify: Notify,
    ) -> None:
        self._cycle = cycle = rate_hz / band.frequency_hz
        filters, sign = settings.conditioning, -1 if settings.source.invert else 1
        learned = isinstance(band, Rhythm) and band.estimator == "learned"
        self._mix = _mixer([sign * weight for weight in band.weights.values()], learned)
        chain = conditioning.sections(
            rate_hz, band.frequency_hz, filters.highpass, filters.mains_hz
        )
        chain = decay.steeper(chain, cycle) if steep else chain
        self.layout = Layout(rate_hz, len(self._mix), round(HOP_CYCLES * cycle), chain)
        self._listener, self._notify, self._highpass = listener, notify, filters.highpass
        self._conditioner = conditioning.Conditioner(chain, len(self._mix))
        self._bridge, self._screens = (
            Bridge(band, chain, rate_hz),
            [ArtefactScreen() for _ in self._mix],
        )
        self.window = band.design().window(rate_hz, band.frequency_hz)
        longest = band.design().window(rate_hz, band.range_hz[0])
        self.history = History(len(self._mix), max(longest, KEPT_HOPS * self.layout.hop), 1)
        self._settle = round(max(SETTLE_CYCLES * cycle, SETTLE_S * rate_hz))
        # An eighth of a cycle, or a radio's lost packet of four where that is under a third.
        self.most_bridged = max(1, min(max(4, round(cycle / 8)), round(cycle / 3)))
        self.configure(settings)

        self.pieces: list[Piece] = []
        self.live_from: int | None = None  # where the filters last started; None restarts them
        self.stopped_by = Grade.GOOD  # what stopped the filters, if a sample did
        self.count = self.warm_at = self.clean_at = 0
        self.excused_to = 0  # until then, the signal's size does not become the norm
        self.made_up = False  # the newest sample
        self._bridged, self._missed = 0.0, 0
        self._leap, self._corrupt_at = 0.0, -math.inf  # of the newest sample, if it was bridged
        self._bad_spans: tuple[Span, ...] = ()
        self._long_blanks: tuple[Span, ...] = ()

    def configure(self, settings: Settings) -> None:
        self._factor = settings.gates.artefact_factor or math.inf
        self._hold = round(settings.gates.artefact_hold_ms / 1000 * self.layout.rate_hz)

    def mark_long_blank(self, first: int, stop: int) -> None:
        self._long_blanks = _joined(self._long_blanks, (first, stop))

    def take_good(self, raw: Floats) -> None:
        mixed, history, screen = self._mix.dot(raw), self.history, self._screens[0]
        if self.live_from is None:
            self._conditioner.restart(mixed[:, 0] * self._highpass)
            self.live_from, self.stopped_by, self._bridged = self.count, Grade.GOOD, 0.0
            self.warm_at = self.count + self._settle + self.window
            self.mark_bad(self.count, self.count + self._settle // 2)
        elif self._missed:
            self._notify("gap_bridged", samples=self._missed)
        start, total, self._missed = 0, mixed.shape[1], 0
        while start < total:
            n = self._step(total - start)
            history.append(samples := self._conditioner.run(mixed[:, start : start + n]))
            if self._leap:
                self._after_leap(abs(samples.item(0) - history.last(n + 1).item(0)))
            # The step from a made-up sample to a real one is no artefact.
            values = history.last(n + 1 - self.made_up)[0].tolist()
            if not screen.is_calm(values, self._factor):
                if (good := self._before_corrupt(values, n)) is not None:
                    self._bridge_corrupt(raw[:, start : start + good], n)
                    self._leap = abs(values[good - n] - values[good - n - 1])
                    start += good + 1
                    continue
                self._screen(values, samples, mixed[:, start + n - 1])
            start += n
            if len(samples) > 1:
                self._screen_other_rows(samples)
            self.made_up = False
            self._give(samples)
        self._bridge.end()
        if self._bridged:
            self._bridged = max(0.0, self._bridged - BRIDGE_REPAID * total)

    def _before_corrupt(self, values: list[float], n: int) -> int | None:
        """How many of the newest n samples come before one that leaps, if it can be bridged."""
        if (steps := self._screens[0].first_jump(values, self._factor)) is None:
            return None
        good = steps + n + 1 - len(values)
        settled = self.live_from is not None and self.count >= self.live_from + self._settle
        return good if settled and self._may_be_corrupt(self.count + good) else None

    def _may_be_corrupt(self, at: int) -> bool:
        if apart := at > self._corrupt_at + CORRUPT_APART_CYCLES * self._cycle:
            self._corrupt_at = at
        return apart

    def _bridge_corrupt(self, before: Floats, taken: int) -> None:
        """Go back over the samples just taken. The next one will show if it was a lasting jump."""
        self._conditioner.undo(taken)
        self.history.undo(taken)
        if before.size:
            self.take_good(before)
        self._bridge.end()
        self._take_bridged(1)

    def _after_leap(self, step: float) -> None:
        """`step` leads from the sample made up to the next."""
        if step < self._leap / 2:
            self._notify("gap_bridged", samples=1, reason="corrupt")
        elif self._screens[0].is_jump(self._leap, self._factor):
            self._found_artefact(self.count)
        self._leap = 0.0

    def _screen(self, values: list[float], samples: Floats, newest: Floats) -> None:
        screen, n = self._screens[0], samples.shape[1]
        if (since := screen.last_artefact(values, self._factor)) is not None:
            self._found_artefact(self.count + n - 1 - since)
            if screen.is_gross(samples[0]):
                # The high-pass would ring for seconds, and its tail would become the norm.
                self._conditioner.restart(newest * self._highpass)
                self.clean_at = max(self.clean_at, self.count + n + self._settle + self.window)
                self._corrupt_at = self.count + n + self._settle

    def take_bad(self, grade: Grade, n: int) -> None:
        if self.live_from is not None:
            room = {
                Grade.BLANKED: n,
                Grade.MISSING: int(self.most_bridged - self._bridged),
                Grade.RAILED: int(n == 1 and self._may_be_corrupt(self.count)),
            }
            bridged = min(n, room.get(grade, 0))
            self._take_bridged(bridged)
            if grade is not Grade.BLANKED:
                self._bridged, self._missed = self._bridged + bridged, self._missed + bridged
            if n := n - bridged:
                self.live_from = None
        if n and grade is not Grade.BLANKED:
            self.stopped_by = grade
        while n:
            step = self._step(n)
            self.history.append(samples := np.zeros((len(self._mix), step)))
            self.mark_bad(self.count, self.count + step - 1)
            self._give(samples)
            n -= step

    def _take_bridged(self, n: int) -> None:
        self._bridge.frequency_hz = self._listener.frequency_hz()
        while n:
            step = self._step(n)
            self.history.append(samples := self._bridge.fill(self.history, self._conditioner, step))
            self.made_up = True
            self._give(samples)
            n -= step

    def _screen_other_rows(self, samples: Floats) -> None:
        """A learned kernel draws on every channel, and not only on their sum."""
        most = [[self._factor * screen.size] for screen in self._screens[1:]]
        if len(beyond := np.flatnonzero((np.abs(samples[1:]) > most).any(axis=0))):
            self._found_artefact(self.count + int(beyond[-1]))

    def _found_artefact(self, last: int) -> None:
        if self.count >= max(self.clean_at, self.warm_at):
            self._listener.disturbed()
        self.clean_at = last + 1 + self.window + self._hold
        self.mark_bad(last - self._hold, last + self._hold)

    def mark_bad(self, first: int, last: int) -> None:
        self._bad_spans = _joined(self._bad_spans, (first, last))

    def _step(self, wanted: int) -> int:
        hop = self.layout.hop
        return min(wanted, conditioning.LONGEST_STEP, hop - self.count % hop)

    def _give(self, samples: Floats) -> None:
        self.pieces.append(Piece(samples, self.live_from, self._bad_spans, self._long_blanks))
        self.count += samples.shape[1]
        hop, live_from = self.layout.hop, self.live_from
        if self.count % hop == 0 and live_from is not None and self.count - hop >= live_from:
            if self.count < self.excused_to:
                return
            for screen, row in zip(self._screens, self.history.last(hop), strict=True):
                screen.learn(row)
            self._listener.hop_ended(self._screens[0], self.count - live_from)


def _joined(spans: tuple[Span, ...], span: Span) -> tuple[Span, ...]:
    if spans and span[0] <= spans[-1][1] + 1:
        return (*spans[:-1], (min(span[0], spans[-1][0]), max(span[1], spans[-1][1])))
    return (*spans[1 - SPANS_KEPT :], span)


def _mixer(weights: list[float], each_channel: bool) -> Floats:
    """The weighted sum as the first row. With `each_channel`, enough rows more to span them all."""
    if not each_channel:
        return np.array([weights])
    heaviest = int(np.argmax(np.abs(weights)))
    return np.vstack(
        [weights, abs(weights[heaviest]) * np.delete(np.eye(len(weights)), heaviest, 0)]
    )
