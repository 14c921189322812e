"""The engine, the trigger process's rules and a player, with a modelled card and clock."""

import math

import numpy as np

from phaseloop.engine.engine import Engine
from phaseloop.engine.stage6_interlock.interlock import Totals
from phaseloop.engine.trigger import Cancelled, Dropped, Opened, Underrun, Unmarked, Written
from phaseloop.record.events import HEADER, EventFile
from phaseloop.service.cue_dispatch import CueDispatcher
from phaseloop.service.marks import Marks
from phaseloop.service.trigger_messages import Plan
from phaseloop.settings.loading import validate
from phaseloop_drivers.audio.player import Player
from tests.engine.link import BOOT_S, Link, Tone
from tests.engine.rig import settings as sections_of
from tests.lab import rows_of

RATE_HZ, BLOCK = 6000, 128  # as long a block as 1,024 frames at 48 kHz
BLOCK_S = BLOCK / RATE_HZ
AHEAD_S = 2 * BLOCK_S
LEAD_S = AHEAD_S + BLOCK_S + 0.003
LEVEL = 0.1
LINK = Link(rate_hz=250, chunk=5)
TREMOR = Tone(hz=5.1, mains=0)
REPORTS = {"pulse": Written, "dropped": Dropped, "cancelled": Cancelled, "underrun": Underrun}
REPORTS |= {"unmarked": Unmarked}


class CardRig:
    """Armed from time 0. The card runs 100 ppm fast, and its callbacks up to 4 ms late."""

    def __init__(self, folder, output, seconds=20, signal=TREMOR, **sections):
        keys = sections_of(**{"rhythm": {"frequency_hz": 5}} | sections)
        keys["output"] = {"level_db": -20} | output
        keys["safety"] = {"max_level_db": -20} | keys["safety"]
        self.settings = settings = validate(keys)
        self.folder, self.now, self.notices, self.marked = folder, BOOT_S, [], []
        self._chunks, self._reports = LINK.chunks(seconds, signal)[::-1], []
        self._blocks, self._block_at, self._stalled = [], BOOT_S, False
        self._late = np.random.default_rng(0)
        (folder / "events.tsv").write_text(HEADER)
        safety, delay_s = settings.safety, settings.output.delay_ms / 1000
        interval_s = safety.min_interval_ms / 1000
        labels = tuple(condition.label for condition in settings.protocol.conditions)
        limits = (interval_s, safety.max_per_minute, safety.max_triggers, ())
        plan = Plan(None, None, "", labels, delay_s, 0.02, 0.002, *limits)
        self.voice = settings.output.voice(RATE_HZ, interval_s)
        self.player = Player(self.voice, RATE_HZ, safety.max_level_db)
        self.events = EventFile(folder / "events.tsv")
        self.marks = Marks(self, delay_s, 0.005, {}, self._report, self.clock)
        self.dispatcher = CueDispatcher(
            plan, self.player, LEAD_S, self.events, self._report, self.clock, [self.marks]
        )
        self.cancel, self.allow = self.dispatcher.cancel, self.dispatcher.allow
        self.engine = Engine(settings, Totals(1), self, self)
        self.engine.hear(self.now, Opened(1000 * LEAD_S))
        self.engine.connect(self.now, LINK.info)
        self.engine.arm(self.now)

    def clock(self):
        return self.now

    def aim(self, trigger):
        self.dispatcher.aim(trigger, BOOT_S)

    def fire(self, code):
        self.marked.append(self.now - BOOT_S)

    def clear(self):
        pass

    def estimates(self, *_):
        pass

    def notice(self, event, /, **fields):
        self.notices.append((self.now - BOOT_S, event, fields))

    def _report(self, kind, *fields):
        self._reports.append(REPORTS[kind](*fields))

    def stall(self, seconds):
        """The card gets no block for so long."""
        self._block_at += seconds
        self._stalled = True

    def run(self, until, fed=True):
        while True:
            arrival = self._chunks[-1].arrival if self._chunks else math.inf
            timer = min(self.dispatcher, self.marks, key=lambda each: each.wake_at())
            at = min(arrival, self._block_at, timer.wake_at())
            if at > BOOT_S + until:
                self.now = BOOT_S + until
                return self
            self.now = max(self.now, at)
            if at == self._block_at:
                called_at = at + 0.004 * self._late.random() * (self._late.random() < 0.3)
                block = self.player.fill(BLOCK, called_at, AHEAD_S, self._stalled)
                self._blocks.append((at + AHEAD_S - BOOT_S, block))
                self._block_at, self._stalled = at + BLOCK_S / 1.0001, False
            elif at == arrival:
                chunk = self._chunks.pop()
                if fed:
                    self.engine.feed(chunk)
            else:
                timer.step()
            while self._reports:
                self.engine.hear(self.now, self._reports.pop(0))

    def heard(self, start=-math.inf, stop=math.inf):
        times = np.array([at for at, _ in self._blocks])[:, None] + np.arange(BLOCK) / RATE_HZ
        times, values = times.ravel(), np.concatenate([block for _, block in self._blocks])
        kept = (times >= start) & (times < stop)
        return times[kept], values[kept]

    def height(self, start=-math.inf, stop=math.inf):
        """As a share of the level."""
        return np.abs(self.heard(start, stop)[1]).max() / LEVEL

    def onsets(self):
        times, values = self.heard()
        loud = np.flatnonzero(values)
        return times[loud[np.diff(loud, prepend=0) > 0.01 * RATE_HZ] - 1]

    def peaks(self, start=-math.inf, stop=math.inf):
        times, values = self.heard(start, stop)
        halves = np.split(np.arange(len(values)), np.flatnonzero(np.diff(values > 0)) + 1)[1:-1]
        return times[[k[values[k].argmax()] for k in halves if values[k[0]] > 0]]

    def column(self, name, kind=float):
        return np.array([kind(row[name]) for row in rows_of(self.folder)])

    def told(self, event):
        return [(at, fields) for at, name, fields in self.notices if name == event]


def errors_deg(times, target_deg=0, tone=TREMOR):
    return (np.degrees(tone.phase(times)) - target_deg + 180) % 360 - 180
