"""The soak's faults that hide: each would leave the achieved error small and the true error large.

One subject of known phase meets them in a seeded order, on a simulated clock, through a sender that
counts its stamps. Every pulse leaves an artefact and an evoked wave, and shows on a wire.
"""

import random
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from benchmarks import rig
from phaseloop.dsp.arrays import Floats
from phaseloop.dsp.circular import summarise
from phaseloop.engine.trigger import Trigger
from phaseloop.offline.simulation import simulation
from phaseloop.settings.loading import validate
from phaseloop_drivers.stream import Chunk, StreamInfo

RATE_HZ, CHUNK = 250, 6
SPELL_S, FAULT_S = 45, (10, 30)  # each spell has one fault, in this part of it
DELAY_S = 0.03  # longer than a chunk, so that a pulse is known before the samples that show it
ASTRAY_DEG, MOST_BIAS_DEG = 45, 10
AFTER_END_S = 12  # how long stimulation may outlast the rhythm
Finding = tuple[str, bool]
Spoil = Callable[[Floats, Floats], Floats]

SPOILS: dict[str, Spoil] = {
    "clipping": lambda x, t: np.clip(x + 1500 * np.sin(2 * np.pi * 50.02 * t), -1000, 1000),
    "unsigned": lambda x, _: (20 * x).round() % 65536,
    "held values": lambda x, t: x[0] + 0 * t,
    "corrupt samples": lambda x, t: x + 5000 * (np.rint(t * RATE_HZ) % 256 == 0),
    "impedance tone": lambda x, t: x + 120 * np.sin(2 * np.pi * 7.8 * t),
    "square wave": lambda x, t: x + 500 * np.sign(np.sin(2 * np.pi * 5 * t)),
}
FAULTS = (*SPOILS, "rhythm ends", "packet lost", "second lost", "longer delay", "none")


class _Spell:
    def __init__(self, fault: str, start_s: float, phase: float, seed: int) -> None:
        noise = np.random.default_rng(seed).standard_normal
        self.fault, self.time = fault, start_s + np.arange(SPELL_S * RATE_HZ) / RATE_HZ
        self.faulty = (self.time - start_s >= FAULT_S[0]) & (self.time - start_s < FAULT_S[1])
        hz = 10.2 + np.interp(self.time - start_s, np.arange(SPELL_S), 0.15 * noise(SPELL_S))
        self.phase = phase + 2 * np.pi * np.cumsum(hz) / RATE_HZ
        present = ~self.faulty if fault == "rhythm ends" else 1
        self.samples = 3 * noise((len(self.time), 2))
        self.samples[:, 0] += 20 * present * np.cos(self.phase)
        self.landed_s: list[float] = []
        self.restarted = False

    def stimulate(self, written_s: float) -> None:
        late = self.fault == "longer delay" and np.interp(written_s, self.time, self.faulty)
        self.landed_s.append(lands_s := written_s + DELAY_S + 0.03 * bool(late))
        first = int(np.searchsorted(self.time, lands_s))
        age = self.time[first : first + RATE_HZ // 2] - lands_s
        evoked = 8 * np.cos(20 * np.pi * age) * np.exp(-400 * (age - 0.1) ** 2)
        trace = np.column_stack([200 * (age < 0.01) + evoked, 900 * (age < 0.01)])
        self.samples[first : first + len(age)] += trace

    def chunks(self) -> Iterator[tuple[float, Floats]]:
        """Each that arrives, with the true time of its last sample."""
        lost = {"packet lost": 1, "second lost": RATE_HZ // CHUNK}.get(self.fault, 0)
        for start in range(0, len(self.time), CHUNK):
            part = slice(start, start + CHUNK)
            samples, time = self.samples[part].copy(), self.time[part]
            if self.faulty[start] and lost:
                lost -= 1
                continue
            if self.faulty[start] and self.fault in SPOILS:
                samples[:, 0] = SPOILS[self.fault](samples[:, 0], time)
            yield float(time[-1]), samples

    def errors(self, start_s: float, stop_s: float) -> Floats:
        landed = np.array(self.landed_s)
        landed = landed[(landed - self.time[0] >= start_s) & (landed - self.time[0] < stop_s)]
        return np.array(np.interp(landed, self.time, self.phase))


def hidden_faults(hours: float, chance: random.Random) -> Iterator[Finding]:
    keys = rig.settings(source={"loopback": rig.labels(2)[1]}, output={"pulse_ms": 10})
    spells: list[_Spell] = []

    def on_pulse(trigger: Trigger, _: float) -> None:
        spells[-1].stimulate(trigger.write_at)

    with (
        tempfile.TemporaryDirectory() as out,
        simulation(validate(keys), Path(out), "soak", on_pulse=on_pulse) as engine,
    ):
        engine.connect(0, info := StreamInfo("soak", RATE_HZ, tuple(rig.labels(2)), ("", "")))
        counted, rounds = 0, max(1, round(hours * 3600 / SPELL_S / len(FAULTS)))
        for fault in (name for _ in range(rounds) for name in chance.sample(FAULTS, len(FAULTS))):
            phase = spells[-1].phase[-1] if spells else 0.0
            spells.append(_Spell(fault, len(spells) * SPELL_S, phase, chance.getrandbits(32)))
            engine.arm(engine.now)  # as an operator would, if a fault has made the wire seem quiet
            spell, unsure = spells[-1], engine.outcome().faults["timing_unsure"]
            for time_s, samples in spell.chunks():
                # A loss of whole cycles leaves no seam. The log then asks for a new sender.
                ends = abs(time_s - spell.time[0] - FAULT_S[1]) < CHUNK / RATE_HZ
                if (
                    ends
                    and not spell.restarted
                    and engine.outcome().faults["timing_unsure"] > unsure
                ):
                    engine.connect(engine.now, info)
                    spell.restarted, counted = True, round(time_s * RATE_HZ) + 1 - len(samples)
                stamps = np.arange(counted, counted := counted + len(samples)) / RATE_HZ
                engine.feed(Chunk(samples, time_s + chance.expovariate(4000), stamps))
    yield from _judge(spells)


def _judge(spells: list[_Spell]) -> Iterator[Finding]:
    # What a fault leaves behind would hide in the mean of a long run.
    last = [spell.errors(SPELL_S - 6, SPELL_S - 1) for spell in spells]
    runs = (np.concatenate(last[k : k + len(FAULTS)]) for k in range(len(last) - len(FAULTS) + 1))
    worst_deg = max(abs(np.angle(np.exp(1j * run).sum(), deg=True)) for run in runs)
    text = f"largest bias after {len(FAULTS)} faults in a row {worst_deg:.1f}°"
    yield text, worst_deg < MOST_BIAS_DEG
    times = Counter(spell.fault for spell in spells)
    for fault in FAULTS:
        own = [spell for spell in spells if spell.fault == fault]
        whole = np.concatenate([spell.errors(FAULT_S[0], SPELL_S - 1) for spell in own])
        after = np.concatenate([spell.errors(SPELL_S - 6, SPELL_S - 1) for spell in own])
        share, back = len(after) / (5 * 10.2 * len(own)), summarise(after)
        text = f"{fault}, {times[fault]} times: "
        if fault == "rhythm ends":
            late = sum(len(spell.errors(FAULT_S[0] + AFTER_END_S, FAULT_S[1])) for spell in own)
            text, good = text + f"{late} pulses over {AFTER_END_S} s later", late <= len(own)
        else:
            astray = int(np.sum(np.cos(whole) < np.cos(np.radians(ASTRAY_DEG)))) / len(own)
            # A fault takes a window or two to recognise, which is up to twelve cycles.
            text, good = text + f"{astray:.1f} pulses astray each time", astray <= 12
        if restarts := sum(spell.restarted for spell in own):
            text += f"; {restarts} times the log asked for the sender to be restarted"
            good = good and fault == "second lost"
        text += f"; then {share:.0%} of cycles, {back}"
        yield text, good and share > 0.7 and back is not None and abs(back.bias_deg) < MOST_BIAS_DEG
