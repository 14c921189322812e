"""Each preset experiment on simulated time, from its subject file to its figures."""

from collections import deque
from contextlib import closing
from importlib.resources import as_file, files
from pathlib import Path
from typing import NamedTuple

import numpy as np

from phaseloop.dsp.arrays import Floats
from phaseloop.dsp.circular import PhaseError, summarise
from phaseloop.dsp.reference import EDGE_CYCLES, between, reference
from phaseloop.engine.ideal_output import IdealOutput
from phaseloop.engine.stage6_interlock.table import State
from phaseloop.engine.trigger import Trigger
from phaseloop.errors import PhaseloopError
from phaseloop.offline import response
from phaseloop.offline.markers import read_markers
from phaseloop.offline.outcome import Outcome
from phaseloop.offline.pulses import read_pulses
from phaseloop.offline.report import write_report
from phaseloop.offline.simulation import simulation
from phaseloop.record.played import WaveFile
from phaseloop.record.reader import Session, open_session
from phaseloop.settings.loading import load, validate
from phaseloop.settings.model import Settings
from phaseloop_drivers.audio.sine import SineVoice
from phaseloop_drivers.audio.voice import Cue
from phaseloop_drivers.emulators import participants
from phaseloop_drivers.outputs.sound import SineSettings
from phaseloop_drivers.stream import Chunk

CHUNK_S = 0.02  # as an amplifier sends them


class Recipe(NamedTuple):
    participant: type[participants.Participant]
    most_s: float  # unless the protocol ends first


RECIPES = {  # by preset
    "alpha-sound": Recipe(participants.Listener, 600),
    "tremor-sine": Recipe(participants.ShakingHand, 900),
    "slow-wave-sound": Recipe(participants.Sleeper, 1800),
    "mu-tms": Recipe(participants.UnderTheCoil, 300),
}


class _Stimulator(IdealOutput):
    """Gives the participant each pulse, or each peak of a sine that the real voice plays."""

    def __init__(self, settings: Settings, person: participants.Participant) -> None:
        super().__init__()
        self._person, self._delay_s = person, settings.output.delay_ms / 1000
        self._cues: deque[Cue] = deque()
        self.voice, self._level = None, 1.0
        if isinstance(output := settings.output, SineSettings):
            self._level, interval_s = 10 ** (output.level_db / 20), settings.safety.min_interval_ms
            self.voice = SineVoice(
                self._level, output.ramp_s, person.info.rate_hz, interval_s / 1000
            )

    def aim(self, trigger: Trigger) -> None:
        super().aim(trigger)
        if self.voice:
            self.voice.expect(trigger.write_at, trigger.frequency_hz)

    def give(self, trigger: Trigger, onset_s: float) -> None:
        if self.voice:
            at = trigger.write_at
            self._cues.append(cue := Cue(at, at, trigger.frequency_hz, ramp_down=trigger.ramp_down))
            self.voice.cue(cue)
        elif not trigger.sham:
            self._person.stimulate(onset_s, 1.0)

    def play(self, time_s: Floats) -> None:
        """The stretch that has just passed, which reaches the participant a delay later."""
        if self.voice:
            strength = np.abs(self.voice.render(time_s.item(0), len(time_s))).max() / self._level
            while self._cues and self._cues[0].onset is not None:
                self._person.stimulate(self._cues.popleft().at + self._delay_s, strength)


def settings_for(preset: str) -> Settings:
    """The preset itself, with a seed, and with the delay that simulating in chunks needs."""
    with as_file(files("phaseloop") / "presets" / f"{preset}.yaml") as path:
        keys = load(path).settings.model_dump(mode="json")
    keys["subject"], keys["protocol"]["seed"] = f"Simulated {preset}", 1
    keys["output"]["delay_ms"] = 1000 * CHUNK_S
    return validate(keys)


def simulate(settings: Settings, recipe: Recipe, out: Path) -> tuple[Outcome, PhaseError | None]:
    """Also gives the phase error against the participant's own rhythm, which no artefact hides."""
    person = recipe.participant()
    info, stimulator, rhythm = person.info, _Stimulator(settings, person), []
    size = round(CHUNK_S * info.rate_hz)
    with simulation(
        settings, out, info.name, on_pulse=stimulator.give, output=stimulator
    ) as engine:
        engine.connect(0.0, info)
        engine.arm(0.0)
        for first in range(0, round(recipe.most_s * info.rate_hz), size):
            time_s, (samples, own) = (first + np.arange(size)) / info.rate_hz, person.take(size)
            rhythm.append(own)
            engine.feed(Chunk(samples, time_s.item(-1), time_s))
            stimulator.play(time_s)
            if engine.standing.state is not State.ARMED:
                break
    if stimulator.voice:
        with closing(WaveFile(out, settings.output.delay_ms / 1000)) as wave:
            wave.drain(stimulator.voice.trace, 0.0)
    return engine.outcome(), _true_error(open_session(out), np.concatenate(rhythm), info.rate_hz)


def run(preset: str, out: Path, seconds: float | None = None) -> str:
    """Play an experiment into the folder `out`, analyse it, and return what there is to say."""
    recipe = RECIPES[preset]._replace(most_s=seconds or RECIPES[preset].most_s)
    outcome, error = simulate(settings_for(preset), recipe, out)
    lines = [
        f"The preset {preset}, on simulated time.",
        "",
        f"Triggers: {outcome.pulses}, real and sham",
        f"Phase error against the simulated rhythm itself: {error}",
        "",
        *findings(out, recipe.participant.built_in),
    ]
    return "\n".join(lines)


def findings(out: Path, built_in: str) -> list[str]:
    """Analyse a simulated session and draw its figures. `built_in` says what there was to find."""
    session = open_session(out)
    stimuli = response.own_stimuli(session, read_pulses(session))
    result = response.analyse_session(session, stimuli, read_markers(session).blocks)
    lines = [*response.summary(result), built_in, "", *response.write(result, out)]
    try:
        return lines + write_report(session)
    except PhaseloopError as reason:
        if not lines[-1].endswith(str(reason)):
            lines.append(f"No report: {reason}")
        return [*lines, f"Then, for the report, run: phaseloop report {out}"]


def _true_error(session: Session, rhythm: Floats, rate_hz: float) -> PhaseError | None:
    pulses, centre = read_pulses(session), session.settings.rhythm.frequency_hz / rate_hz
    places = pulses.onset_s * rate_hz
    kept = np.isfinite(pulses.target_deg) & (places < len(rhythm) - EDGE_CYCLES / centre)
    phase = np.angle(between(reference(rhythm, centre), places[kept], centre))
    return summarise(phase - np.radians(pulses.target_deg[kept]))
