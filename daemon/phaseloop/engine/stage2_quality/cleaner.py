"""One rhythm's way from raw samples to a conditioned signal that can be trusted, or a fault."""

import weakref
from itertools import pairwise

import numpy as np

from phaseloop.dsp.arrays import Floats
from phaseloop.engine.account import PulseAccount
from phaseloop.engine.reasons import Reason
from phaseloop.engine.sink import Notify
from phaseloop.engine.stage1_timing.clock import Timed
from phaseloop.engine.stage2_quality import decay
from phaseloop.engine.stage2_quality.blanking import Blank, Blanker
from phaseloop.engine.stage2_quality.cleaned import Cleaned
from phaseloop.engine.stage2_quality.filtering import Filtering
from phaseloop.engine.stage2_quality.inspection import Inspection
from phaseloop.engine.stage2_quality.raw_past import RawPast
from phaseloop.engine.stage2_quality.screening import (
    PROBLEMS,
    ArtefactScreen,
    Grade,
    Grades,
    RawScreen,
)
from phaseloop.engine.stage2_quality.trace import StimulusTrace
from phaseloop.settings.model import Settings
from phaseloop.settings.rhythm import Band, Rhythm
from phaseloop_drivers.channels import find_channel
from phaseloop_drivers.stream import StreamInfo

MOST_STEP_CYCLES = 0.05  # a clock that steps back by less costs less than a warm-up would
MOST_DECAY_HOPS = 10  # for so long, a decay does not count towards the signal's usual size
LONG_BLANK_CYCLES = 0.25  # over a longer one, the reference only echoes the samples made up
MICROVOLTS = ("microvolts", "microvolt", "uv", "µv", "μv", "-6")
LEAST_MICROVOLTS = 0.01  # far below any amplifier's noise, and far above any EEG in volts


class Cleaner:
    """Grades the raw samples, has them filtered, looks back over them, and says what is wrong."""

    def __init__(
        self,
        band: Band,
        settings: Settings,
        info: StreamInfo,
        account: PulseAccount,
        trace: StimulusTrace,
        notify: Notify,
    ) -> None:
        self._band, self._account, self._trace, self._notify = band, account, trace, notify
        self._tracked, self._cycle = isinstance(band, Rhythm), info.rate_hz / band.frequency_hz
        self._columns = np.array([find_channel(name, info) for name in band.weights])
        self.is_steep = self._tracked and settings.gates.auto_blanking and trace.decays
        self._raw_screen = RawScreen(len(self._columns), info.rails, self._cycle)
        self._blanker = Blanker(settings, account, trace)
        owner = weakref.proxy(self)  # a cycle would keep each lost connection's buffers
        self._filtering = Filtering(band, settings, info.rate_hz, self.is_steep, owner, notify)
        self.layout = self._filtering.layout
        keep = trace.samples_needed
        self._filtered_past = RawPast(len(band.weights), keep)
        self.inspection = Inspection(band, info.rate_hz, self.layout.hop, keep, account, notify)
        self._max_age_s = settings.safety.max_age_ms / 1000
        self.configure(settings)

        self._stale, self._decaying = False, self.is_steep
        self._unblanked_at = self._unfit_to = 0
        self._unit_unchecked = self._tracked and info.units[self._columns[0]].lower() in MICROVOLTS

    def configure(self, settings: Settings) -> None:
        self._filtering.configure(settings)
        self._blanker.configure(settings)
        self._tracing = self._tracked and settings.gates.auto_blanking

    def clean(self, timed: Timed) -> Cleaned:
        filtering = self._filtering
        pieces = filtering.pieces = []
        # A break may lie before these samples or among them, so the filters restart on both sides.
        # A step forward is only certain half a second on, with nothing aimed meanwhile.
        shift = timed.break_s / timed.period
        broken = not -MOST_STEP_CYCLES * self._cycle < shift < filtering.most_bridged + 0.5
        if broken:
            filtering.live_from = None
        raw = timed.samples.T.take(self._columns, 0)
        grades = self._raw_screen.judge(raw)
        if blanks := self._blanker.blanks(timed):
            grades = self._with_blanks(grades, len(timed.samples), blanks)
        if grades is None:
            filtering.take_good(raw)
        else:
            self._take_graded(raw, grades)
        if broken:
            filtering.live_from = None
        self._look_back(raw, timed, blanks)
        return Cleaned(timed, pieces, self._fault(timed), self._doubt(timed))

    def _take_graded(self, raw: Floats, grades: Grades) -> None:
        filtering = self._filtering
        for start, stop in pairwise(
            [0, *(np.flatnonzero(np.diff(grades)) + 1).tolist(), len(grades)]
        ):
            if (grade := Grade(grades[start])) is Grade.GOOD:
                filtering.take_good(raw[:, start:stop])
                continue
            before = filtering.stopped_by
            filtering.take_bad(grade, stop - start)
            if filtering.stopped_by is not before:
                name = list(self._band.weights)[self._raw_screen.culprits[grade]]
                message = f'"{name}" {PROBLEMS[grade]}'
                self._notify("bad_signal", reason=grade.name.lower(), channel=name, message=message)

    def _with_blanks(self, grades: Grades | None, n: int, blanks: list[Blank]) -> Grades:
        grades = np.zeros(n, dtype=np.int8) if grades is None else grades
        filtering, count = self._filtering, self._filtering.count
        for first, stop, by_hand in blanks:
            grades[max(0, first) : stop] = Grade.BLANKED
            # The shorter a blank, the less the samples made up weigh in the estimates after it.
            wait = (stop - first) * (1 if by_hand else min(1, (stop - first) / self._cycle))
            unblanked_at = count + stop + min(round(wait), filtering.window)
            self._unblanked_at = max(self._unblanked_at, unblanked_at)
            if stop - first - 2 > LONG_BLANK_CYCLES * self._cycle:
                filtering.mark_long_blank(count + first, count + stop)
        self._decaying |= self._blanker.decays
        return grades

    def _look_back(self, raw: Floats, timed: Timed, blanks: list[Blank]) -> None:
        inspection, filtering, count = self.inspection, self._filtering, self._filtering.count
        past = inspection.past
        live = 0 if filtering.live_from is None else count - filtering.live_from
        if timed.unfiltered is not None:
            # A decimator's filter shows the briefest artefact, but rounds off holds and wraps.
            (past := self._filtered_past).append(raw, timed)
            raw = timed.unfiltered.T.take(self._columns, 0)
        inspection.take_raw(raw, timed, blanks, live)
        if self._tracing:
            self._trace.follow(past)
        if inspection.finding:
            self._unfit_to = count + filtering.window
            filtering.mark_bad(count - inspection.window, count)
            if self._tracing:
                self._trace.disregard()
        if self._decaying:
            filtering.mark_bad(count - raw.shape[1], count)
            judged = round(decay.CYCLES_JUDGED * self._cycle)
            if count >= max(self._unblanked_at, filtering.warm_at) + judged:
                self._decaying = not decay.has_settled(
                    filtering.history.last(judged)[0], self._cycle
                )
            longest = self._unblanked_at + MOST_DECAY_HOPS * self.layout.hop
            filtering.excused_to = longest if self._decaying else 0

    def _fault(self, timed: Timed) -> Reason | None:
        filtering = self._filtering
        if self._tracked:
            was_stale, self._stale = self._stale, timed.age_s > self._max_age_s
            if self._stale and not was_stale:
                self._notify("stale_data", age_ms=round(1000 * timed.age_s))
        if self._stale:
            return Reason.STALE
        if timed.mismatched or (filtering.live_from is None and filtering.stopped_by):
            return Reason.BAD_SIGNAL
        if finding := self.inspection.finding:
            return finding.reason
        if filtering.live_from is None or filtering.count < max(filtering.warm_at, self._unfit_to):
            return Reason.WARMING_UP
        if filtering.count < filtering.clean_at:
            return Reason.ARTEFACT
        return None if timed.settled else Reason.WARMING_UP

    def _doubt(self, timed: Timed) -> Reason | None:
        if self._filtering.count < self._unblanked_at or self._decaying:
            return Reason.BLANKING
        return (
            Reason.STALE if timed.late else Reason.BAD_SIGNAL if self._filtering.made_up else None
        )

    # What the filtering asks and tells.

    def frequency_hz(self) -> float:
        recent = self._account.recent
        return (
            recent[-1].trigger.frequency_hz if self._tracked and recent else self._band.frequency_hz
        )

    def disturbed(self) -> None:
        if not self._decaying:
            self._notify("artefact")
            self._trace.hurry()

    def hop_ended(self, screen: ArtefactScreen, live: int) -> None:
        self.inspection.take_hop(self._filtering.history, screen, live)
        if self._unit_unchecked and screen.size < LEAST_MICROVOLTS:
            self._notify("unit_suspect", size=float(f"{screen.size:.3g}"))
        self._unit_unchecked = False
