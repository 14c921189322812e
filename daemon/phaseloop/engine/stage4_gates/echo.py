"""Tests that the rhythm is not the echo of our own stimuli.

A wave that each pulse evokes in the band cannot be told from a rhythm while every cycle is
stimulated. So now and then a pulse or two are left out: an echo then dips, and a rhythm does not.
After a dip, stimulation waits until the rhythm has shown itself with no pulse behind it. Where the
settings leave such pauses anyway, they serve as the test, and nothing is left out.

Sham pulses count as real ones, so that every condition has the same gaps.
"""

import math
from collections import deque
from enum import Enum, auto
from statistics import median

from phaseloop.engine.account import PulseAccount
from phaseloop.engine.sink import Notify
from phaseloop.engine.stage3_phase.estimate import Estimate

INTERVAL_S, LEAST_INTERVAL_CYCLES = 9.5, 38  # ends an echo within 12 s, for 2 or 3% of the cycles
GAP_S, LEAST_GAP_CYCLES = 0.25, 1.5  # without a pulse: as long as an evoked wave, or it fills in
ECHO_S, LEAST_ECHO_CYCLES = 0.6, 4  # evoked waves are over by then, and have left the window
USUAL_CYCLES = 25  # before a gap, from which the usual amplitude and its scatter are taken
DIP_SD, DIP_SHARE = 3.0, 0.75  # a dip is this many SDs down, and below this share of the usual
DENSE_SHARE = 0.6  # of those cycles must have had a pulse, or a gap changes too little
SUNK_SHARE = 0.55  # of the amplitude at either of the last two tests: a rhythm seldom sinks so far
SEGMENT_CYCLES = 15  # from the end of an echo, until the signal-to-noise ratio holds none of it
# Evidence of a rhythm adds up, for each cycle, its power over the background's less a discount.
# Noise alone gives about 2, and a rhythm of 10 dB passes in two cycles.
DISCOUNT, ENOUGH, MOST_PER_CYCLE = 5.0, 12.0, 24.0
FADED_SHARE = 0.25  # of the amplitude under stimulation: what is less may be an echo still ringing
WARY_DB = 3.0  # after an echo, a ratio that noise reaches now and then is not enough
ECHO = (
    "The rhythm faded when pulses were left out, so it may have been their echo. Stimulation "
    "resumes once there is a rhythm without pulses."
)


class _Step(Enum):
    TRUSTING = auto()
    WATCHING = auto()  # for a dip, through a gap and after it
    WAITING = auto()  # for the rhythm to show itself


class EchoTest:
    """Times are those of samples."""

    def __init__(
        self, cycle_s: float, delay_s: float, account: PulseAccount, notify: Notify
    ) -> None:
        self.not_before = -math.inf  # no stimulus may land earlier
        self._cycle_s, self._delay_s = cycle_s, delay_s
        self._account, self._notify = account, notify
        self._interval_s = max(INTERVAL_S, LEAST_INTERVAL_CYCLES * cycle_s)
        self._echo_s = max(ECHO_S, LEAST_ECHO_CYCLES * cycle_s)
        self._gap_s = max(GAP_S, LEAST_GAP_CYCLES * cycle_s)
        self._step, self._due_at = _Step.TRUSTING, -math.inf
        self._looks: deque[tuple[float, float]] = deque(maxlen=2 * USUAL_CYCLES)  # time, amplitude
        self._looked_at, self._evidence, self._dip = -math.inf, 0.0, 0.0
        self._usual = self._usual_before = 0.0
        self._echoed, self._shut_at, self._usual_s = False, -math.inf, USUAL_CYCLES * cycle_s

    def follow(self, estimate: Estimate, margin_db: float) -> None:
        """Take a trustworthy estimate, and how far it clears `min_snr_db`."""
        now, recent = estimate.newest, self._account.recent
        if now < self._looked_at + self._cycle_s / 2:  # an envelope changes no faster
            return
        self._looked_at = now
        self._looks.append((now, estimate.amplitude))
        last = (
            recent[-1].at + self._delay_s + recent[-1].trigger.unstated_s if recent else -math.inf
        )
        if self._stands_alone(estimate, now - last, margin_db):
            self._trust(now)
        elif self._step is _Step.WATCHING:
            if last < self.not_before - self._cycle_s / 2:  # one may have been on its way
                self.not_before = last + self._gap_s
            if estimate.amplitude < self._dip:
                self._wait()
            elif now > self.not_before + self._echo_s:
                self._trust(now)
        elif self._step is _Step.TRUSTING:
            # A rhythm that comes and goes is keeping no loop going, so its test can wait a while.
            if margin_db < 0:
                self._shut_at = now
            elif now >= self._due_at + self._interval_s * (now < self._shut_at + self._usual_s):
                self._leave_out(now, last)
        elif margin_db < 0 and not self._echoed:
            self._echoed = True
            self._notify("echo_suspect", message=ECHO)

    def _stands_alone(self, estimate: Estimate, free_s: float, margin_db: float) -> bool:
        """Whether there is a rhythm that no stimulus can have caused."""
        if free_s < self._echo_s:
            return False
        forgotten_s = self._gap_s + SEGMENT_CYCLES * self._cycle_s
        if margin_db >= WARY_DB * self._echoed and free_s > forgotten_s:
            return True
        faded = self._step is _Step.WAITING and estimate.amplitude < FADED_SHARE * self._usual
        power = 0 if faded else min(estimate.amplitude**2 / estimate.background, MOST_PER_CYCLE)
        self._evidence = max(0.0, self._evidence + (power - DISCOUNT) / 2)
        return self._evidence > ENOUGH and margin_db >= 0

    def _trust(self, now: float) -> None:
        self._step, self._due_at = _Step.TRUSTING, now + self._interval_s
        self._evidence, self._echoed = 0.0, False
        self.not_before = -math.inf

    def _leave_out(self, now: float, last: float) -> None:
        amplitudes = [amplitude for at, amplitude in self._looks if at > now - self._usual_s]
        # Two tests back, since the rhythm may have ended just before the last.
        usual, earlier = median(amplitudes), max(self._usual, self._usual_before)
        self._usual, self._usual_before = usual, self._usual
        scatter = 1.48 * median(abs(amplitude - usual) for amplitude in amplitudes)
        self._dip = min(usual - DIP_SD * scatter, DIP_SHARE * usual)
        since = now - self._delay_s - self._usual_s
        cycles = {pulse.trigger.cycle for pulse in self._account.since(since)}
        # A faint echo can hide its dip in the noise, but not that it is all that is left.
        if len(cycles) >= DENSE_SHARE * USUAL_CYCLES and usual >= SUNK_SHARE * earlier:
            self._step, self.not_before = _Step.WATCHING, last + self._gap_s
            self._notify("left_out", gap_ms=round(1000 * self._gap_s))
        else:
            self._wait()

    def _wait(self) -> None:
        self._step, self.not_before, self._evidence = _Step.WAITING, math.inf, 0.0
        self._notify("left_out", gap_ms=None)
