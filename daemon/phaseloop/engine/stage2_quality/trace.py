"""The trace that our own stimulus leaves in the signal: where it lies, and whether it is there.

Only the daemon knows its own pulse times, so they are evidence from outside the estimate. Once the
trace is plain, a pulse that lacks it was probably never delivered.
"""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from phaseloop.dsp import artefacts, conditioning
from phaseloop.dsp.arrays import Floats
from phaseloop.dsp.artefacts import LEAST_EPOCHS, LONGEST_CYCLES, PLAIN_RATIO, Artefact
from phaseloop.engine.account import PulseAccount
from phaseloop.engine.sink import Notify
from phaseloop.engine.stage2_quality.raw_past import RawPast
from phaseloop.engine.trigger import Written
from phaseloop.settings.model import Settings
from phaseloop.settings.rhythm import Band

EPOCHS_KEPT = 12  # more would find a fainter artefact, but follow a new one later
EAGER_PULSES = 6  # the first pulses are each looked at as soon as they are in
GROSS_RATIO = 30.0  # of the signal before a pulse: larger than a blink, two cycles after it
LOOK_CYCLES = 18  # later ones gather for this long, since a look costs as much as five cycles do
# A missing artefact is evidence after so many plain ones, over longer than a sensor's hiccup lasts.
LEAST_WITNESSED, WITNESSED_S = 6, 3.0
MOST_UNJUDGED = 60  # pulses that wait for that; enough for a rhythm of 20 Hz
KEPT_SHARE = 0.8  # of the epochs must show an artefact, for its span to be remembered
JITTER_S = (0.001, 0.002)  # before and after: a USB frame moves the stimulus, and mostly later
MEMORY_S = 30.0  # a span is kept this long before a plain artefact may shrink it, or none end it
NEWS_S = 0.005  # a span that moves by less is not logged again
UNSEEN = (
    "Pulses were written, but the artefact that earlier ones left in the signal is missing. "
    "Check that the stimulator is on and has time to recharge."
)


@dataclass(slots=True)
class _Epoch:
    pulse: Written
    samples: Floats


class StimulusTrace:
    def __init__(
        self,
        band: Band,
        settings: Settings,
        rate_hz: float,
        account: PulseAccount,
        notify: Notify,
    ) -> None:
        self.span_s: tuple[float, float] | None = None  # from the write
        self.decays = False  # it goes on beyond that span
        self._rate_hz, self._cycle = rate_hz, rate_hz / settings.rhythm.frequency_hz
        self._weights = np.array(list(band.weights.values()))
        mains_hz = settings.conditioning.mains_hz
        self._lines = conditioning.lines(rate_hz, settings.rhythm.frequency_hz, mains_hz)
        self._account, self._notify = account, notify
        self._stated_s = self._delay_s = settings.loop_delay_s
        self._before = artefacts.onset_of(self._cycle)
        self._after = round((LONGEST_CYCLES + 0.5) * self._cycle)
        self.samples_needed = self._before + self._after + round(2 * LOOK_CYCLES * self._cycle)
        self._epochs: deque[_Epoch] = deque(maxlen=EPOCHS_KEPT)
        self._taken_to, self._pulses, self._look_at = account.last_at, 0, 0
        self._has_onsets = settings.output.kind != "sine"
        self._found: Artefact | None = None
        self._kept_until, self._leaps = 0.0, 0
        self._unjudged: list[_Epoch] = []
        self._said_s: tuple[float, float] | None = None
        self._plain: dict[int, deque[float]] = {}  # the latest plain ratios, by the pulse's code

    def hurry(self) -> None:
        """Something has disturbed the signal, and it may have been a stimulus."""
        self._look_at = 0

    def disregard(self) -> None:
        """The signal has had a fault, so the latest epochs say nothing about the stimulus."""
        self._epochs.clear()
        self._unjudged, self._kept_until, self._taken_to = [], 0.0, self._account.last_at

    def follow(self, past: RawPast) -> None:
        waits = past.count < self._look_at or self._account.last_at <= self._taken_to
        if waits or not self._has_onsets:
            return
        self._follow_wire(self._account.recent[-1])
        fresh = self._cut(past)
        if not fresh:
            self._look_at = past.count + round(self._cycle / 2)
            return
        self._pulses += len(fresh)
        eager = self._pulses < EAGER_PULSES
        self._look_at = past.count + round(self._cycle * (0.5 if eager else LOOK_CYCLES))
        # Beyond those that are kept, only a witness has a use for them.
        if not self._found:
            fresh = fresh[-EPOCHS_KEPT:]
        rows = artefacts.without_lines(np.array([each.samples for each in fresh]), self._lines)
        for epoch, row in zip(fresh, rows, strict=True):
            epoch.samples = row
        self._unjudged = self._unjudged[-(MOST_UNJUDGED if self._found else EPOCHS_KEPT) :] + fresh
        self._epochs.extend(fresh)
        if len(self._epochs) >= LEAST_EPOCHS or (eager and self._is_gross(rows)):
            self._find()
        if self._found and len(self._epochs) >= LEAST_EPOCHS:
            self._witness(self._found, self._unjudged)

    def _follow_wire(self, pulse: Written) -> None:
        """An artefact moves with the loop delay, so a new delay starts the search afresh."""
        delay_s = self._stated_s + pulse.trigger.unstated_s
        if abs(delay_s - self._delay_s) > NEWS_S:
            self.disregard()
            self._delay_s, self._found, self._pulses = delay_s, None, 0
            self._taken_to = math.nextafter(pulse.at, -math.inf)

    def _is_gross(self, epochs: Floats) -> bool:
        """Whether one epoch proves a slow decay, from which no gate would save the next pulse."""
        period = round(self._cycle)
        level = epochs - np.median(epochs[:, : self._before], axis=1, keepdims=True)
        before, late = (
            np.median(np.abs(x), axis=1) for x in (level[:, :period], level[:, -period:])
        )
        return bool((late > GROSS_RATIO * before).all())

    def _cut(self, past: RawPast) -> list[_Epoch]:
        """The epochs of real pulses that have come in whole."""
        epochs = []
        for pulse in self._account.since(self._taken_to):
            onset = past.first_from(pulse.at + self._delay_s)
            if onset + self._after > past.count:
                break
            self._taken_to = pulse.at
            raw = past.between(onset - self._before, onset + self._after)
            if raw is not None and not pulse.trigger.sham:
                samples = self._weights @ raw
                if (missing := ~(np.abs(samples) < 1e100)).any():
                    if missing.mean() > artefacts.MOST_MISSING_SHARE:
                        continue
                    known = np.flatnonzero(~missing)
                    samples = np.interp(np.arange(len(samples)), known, samples[known])
                epochs.append(_Epoch(pulse, samples))
        return epochs

    def _find(self) -> None:
        gaps_s = np.sort(np.diff([epoch.pulse.at for epoch in self._epochs]))
        epochs = np.array([epoch.samples for epoch in self._epochs])
        interval = gaps_s[len(gaps_s) // 4] * self._rate_hz if len(gaps_s) else math.inf
        if len(epochs) < LEAST_EPOCHS:
            epochs = epochs.repeat(LEAST_EPOCHS, axis=0)
        found = artefacts.find_artefact(epochs, self._cycle, interval)
        found = self._with_earlier(found, epochs, self._epochs[-1].pulse.at)
        self._found, self.span_s = found, None
        if bool(found and found.decays) != self.decays:
            self.decays, self._said_s = not self.decays, None
        if found:
            start_s = found.first / self._rate_hz - JITTER_S[0]
            end_s = (found.stop - 1) / self._rate_hz + JITTER_S[1]
            self.span_s = (self._delay_s + start_s, self._delay_s + end_s)
            said, news_s = self._said_s, max(NEWS_S, (end_s - start_s) / 3)
            if not said or max(abs(start_s - said[0]), abs(end_s - said[1])) > news_s:
                self._said_s = (start_s, end_s)
                from_ms, to_ms = round(1000 * start_s, 1), round(1000 * end_s, 1)
                self._notify("auto_blanking", from_ms=from_ms, to_ms=to_ms, decays=self.decays)

    def _with_earlier(self, found: Artefact | None, epochs: Floats, now: float) -> Artefact | None:
        """The first pulses show an artefact best, since no others lie in their past."""
        old, kept = self._found, now < self._kept_until
        # One look can take an evoked wave for a tail, and so long a blank would halve the pulses.
        leaps = bool(self._plain and old and found and found.stop - old.stop > self._cycle / 2)
        self._leaps = self._leaps + 1 if leaps else 0
        if self._leaps == 1:
            return old
        if old and not found:  # a stimulator that is off may come back
            return old if kept or self._plain else None
        if old and found and (found.first >= old.stop or found.stop <= old.first):
            if np.median(artefacts.ratios_at(epochs, self._cycle, old.first, old.stop)) > 1:
                return old  # the other is a neighbour's
        elif old and found and kept:
            found = Artefact(
                min(found.first, old.first), max(found.stop, old.stop), found.decays or old.decays
            )
            if self._plain:
                return found  # until the memory ends, and it can be measured afresh
        if found:
            showing = artefacts.ratios_at(epochs, self._cycle, found.first, found.stop) > 1
            if showing.mean() >= KEPT_SHARE:
                self._kept_until = now + MEMORY_S
        return found

    def _witness(self, found: Artefact, epochs: list[_Epoch]) -> None:
        rows = np.array([epoch.samples for epoch in epochs])
        ratios = artefacts.ratios_at(rows, self._cycle, found.first, found.stop).tolist()
        codes = [epoch.pulse.trigger.code for epoch in epochs]  # each may have its own intensity
        for code in set(codes):
            plain = {
                epoch.pulse.at: ratio
                for epoch, ratio, own in zip(epochs, ratios, codes, strict=True)
                if own == code and ratio > PLAIN_RATIO
            }
            lasting = len(plain) >= LEAST_WITNESSED and max(plain) - min(plain) > WITNESSED_S
            if lasting or code in self._plain:
                self._plain.setdefault(code, deque(maxlen=EPOCHS_KEPT)).extend(plain.values())
        unseen, self._unjudged = (
            0,
            [e for e, c in zip(epochs, codes, strict=True) if c not in self._plain],
        )
        for epoch, ratio, code in zip(epochs, ratios, codes, strict=True):
            if usual := self._plain.get(code):
                # Halfway between noise and the usual artefact, on a logarithmic scale.
                seen = ratio > min(usual) ** 0.5 * 0.75
                unseen += not seen
                self._notify(
                    "witnessed",
                    at=epoch.pulse.at + epoch.pulse.trigger.unstated_s,
                    seen=seen,
                    by="artefact",
                    delay_ms=None,
                )
        if unseen:
            self._notify("stimulus_unseen", by="artefact", pulses=unseen, message=UNSEEN)
