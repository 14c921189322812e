"""How often idle stimuli pass for an effect, and how well a known one is found.

Prints the figures of docs/analysis.md.
"""

import tempfile
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.recordings import DATA, listed
from phaseloop.dsp.arrays import Floats
from phaseloop.dsp.reference import reference
from phaseloop.errors import PhaseloopError
from phaseloop.offline.replay import replay_recording
from phaseloop.offline.response import Stimuli, analyse, read_stimuli
from phaseloop.offline.response.curves import CENTRES_DEG
from phaseloop.settings.loading import validate
from phaseloop_drivers.emulators.subject import SimulatedSubject, TremorSubject
from phaseloop_drivers.recording import Recording
from phaseloop_drivers.stream import StreamInfo

DESIGNS = ("fixed interval", "jittered interval", "amplitude gate", "sham blocks", "every cycle")
REPLAYS_EACH, SIMULATIONS, RECOVERIES = 3, 30, 40
Trial = tuple[str, Floats, float, float, Stimuli]  # design, signal, rate, frequency, stimuli


def replayed(
    signal: Floats, rate_hz: float, hz: float, design: str, random: np.random.Generator
) -> Stimuli:
    """Where the engine, with its default gates and a random target, fires on this signal."""
    cycle_ms = 1000 / hz
    spaced = {"min_interval_ms": random.uniform(2.5, 6.5) * cycle_ms}
    blocks = {"conditions": [{}, {"kind": "sham"}], "block_s": 30 / hz, "repeats": 100}
    choices: dict[str, dict[str, Any]] = {
        "fixed interval": {"safety": spaced},
        "jittered interval": {"protocol": {"interval_ms": [3 * cycle_ms, 7 * cycle_ms]}},
        "amplitude gate": {"safety": spaced, "gates": {"amplitude_percentile": [50, 100]}},
        "sham blocks": {"protocol": blocks},
        "every cycle": {},
    }
    settings: dict[str, Any] = {
        "subject": "idle",
        "source": {"kind": "lsl", "name": "signal"},
        "rhythm": {"channel": "x", "frequency_hz": hz, "target_deg": random.uniform(0, 360)},
        "output": {"kind": "serial", "port": "/dev/null"},
        "safety": {"min_interval_ms": cycle_ms / 2},
        "protocol": {},
    } | choices[design]
    settings["protocol"]["seed"] = int(random.integers(1 << 30))
    piece = np.arange(len(signal)) / rate_hz, signal[:, None]
    info = StreamInfo("signal", rate_hz, ("x",), ("",))
    recording = Recording(info, len(signal), lambda: iter([piece]))
    with tempfile.TemporaryDirectory() as out:
        replay_recording(validate(settings), recording, Path(out), round(rate_hz / 40))
        return read_stimuli(Path(out, "events.tsv"))


def locked_in_hindsight(seed: int, noise: float, cycles: int) -> tuple[Floats, Stimuli]:
    """A 5 Hz tremor at 100 Hz, and every fifth passage of one phase of its noise-free twin."""
    signal, twin = (TremorSubject(100, seed=seed, noise=n).take(20 * cycles) for n in (noise, 0))
    turns = np.unwrap(np.angle(reference(twin, 0.05))) / (2 * np.pi)
    wanted = np.arange(10, turns[-1] - 10, 5) + np.random.default_rng(seed).random()
    return signal, Stimuli.of(np.interp(wanted, turns, np.arange(len(turns)) / 100))


def recordings(data: Path = DATA) -> Iterator[tuple[Floats, float, float]]:
    return ((one.signal(), one.recording.info.rate_hz, one.peak_hz) for one in listed(data))


def _idle_trials() -> Iterator[Trial]:
    random = np.random.default_rng(2026)
    signals = [("Recordings", *one) for one in recordings()] * REPLAYS_EACH
    for seed in range(1000, 1000 + SIMULATIONS):
        person = TremorSubject(100, 5, seed) if seed % 2 else SimulatedSubject(250, 10, seed)
        rate_hz, hz = person.rate_hz, person.frequency_hz
        signals.append(("Simulated", person.take(round(1000 * rate_hz / hz)), rate_hz, hz))
    for name, signal, rate_hz, hz in signals:
        for design in DESIGNS:
            try:
                stimuli = replayed(signal, rate_hz, hz, design, random)
            except PhaseloopError:
                continue  # the gates let nothing through
            yield f"{name}, {design}", signal, rate_hz, hz, stimuli
    for seed in range(2000, 2000 + 4 * SIMULATIONS):
        signal, stimuli = locked_in_hindsight(seed, (0.1, 0.5)[seed % 2], 1500)
        yield "Simulated, locked in hindsight", signal, 100, 5, stimuli


def _recovery_deg(seed: int) -> tuple[float, float]:
    """The error of the curve, and the share of its bins whose band holds the truth."""
    onset_s = 2 + np.cumsum(np.random.default_rng(seed).uniform(0.8, 1.6, 300))
    tremor = TremorSubject(250, seed=seed, shift_deg=20, suppression_pct=10, noise=0.3)
    for time_s in onset_s:
        tremor.stimulate(time_s)
    signal = tremor.take(round(250 * (onset_s[-1] + 2)))
    curve = analyse(signal, 250, 5, Stimuli.of(onset_s)).curves.phase_shift_deg
    truth = tremor.phase_shift_deg(CENTRES_DEG)
    inside = (curve.low < truth) & (truth < curve.high)
    return float(np.sqrt(np.nanmean((curve.value - truth) ** 2))), float(inside.mean())


def main() -> None:
    found = defaultdict(list)
    for design, signal, rate_hz, hz, stimuli in _idle_trials():
        curves = analyse(signal, rate_hz, hz, stimuli).curves
        row = curves.comparison != "none", curves.phase_shift_deg.p, curves.amplitude_change_pct.p
        found[design].append(row)
    found["All"] = [row for rows in found.values() for row in rows]
    print("| Signal and design | Trials | Tested | Phase | Amplitude |\n|---|---|---|---|---|")
    for design, rows in found.items():
        tested = np.array([p for fair, *p in rows if fair]).reshape(-1, 2)
        shares = [f"{np.mean(p < 0.05):.1%}" if len(p) else "–" for p in tested.T]
        print(f"| {design} | {len(rows)} | {len(tested)} | {' | '.join(shares)} |")
    errors, covered = np.array([_recovery_deg(seed) for seed in range(RECOVERIES)]).T
    print(
        f"\nA curve of 20° from 300 stimuli, {RECOVERIES} times: rms {np.median(errors):.1f}° "
        f"in the median and {errors.max():.1f}° at most; {covered.mean():.0%} of bands hold it."
    )


if __name__ == "__main__":
    main()
