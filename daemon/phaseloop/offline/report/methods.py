"""A methods paragraph with the values that a session really had."""

from collections.abc import Iterator
from pathlib import PurePath

import numpy as np

from phaseloop.dsp import conditioning, reference
from phaseloop.dsp.circular import PhaseError
from phaseloop.offline.markers import Markers
from phaseloop.offline.pulses import Pulses
from phaseloop.offline.report.traces import Timeline
from phaseloop.offline.signals import sum_text
from phaseloop.record.reader import Session
from phaseloop.settings.model import AmplitudeGate, Settings
from phaseloop.settings.protocol import Condition
from phaseloop.settings.rates import decimated_band, decimation_factor
from phaseloop.settings.rhythm import Band
from phaseloop_drivers.outputs.sound import SineSettings, SoundSettings
from phaseloop_drivers.stream import StreamInfo

CALIBRATIONS = {
    "analytic": "calibrated analytically (Osmers and Kolossa 2026, arXiv:2601.13962)",
    "data": "calibrated from the running signal (Osmers and Kolossa 2026, arXiv:2601.13962)",
    "none": "not calibrated",
}


def channel_text(band: Band) -> str:
    if isinstance(band.channel, str):
        return band.channel
    if isinstance(band.channel, tuple):
        return f"the strongest direction among {_listed(list(band.channel))}"
    return sum_text(band.channel)


def paragraph(
    session: Session,
    info: StreamInfo,
    markers: Markers,
    pulses: Pulses,
    line: Timeline | None,
    error: PhaseError | None,
) -> str:
    settings, version = session.settings, session.description["software_version"]
    sentences = [
        f"Phase was followed with phaseloop {version} on {channel_text(settings.rhythm)}, sampled "
        f"at {_listed(sorted({f'{c.rate_hz:g}' for c in session.connections}))} Hz.",
        *["The recorded signal was negated first."] * bool(settings.source.invert),
        *_estimation(settings, info.rate_hz, markers),
        _tracking(settings, line),
        *_stimulation(settings),
        *_guards(markers),
        *_protocol(settings, session.totals.seed),
    ]
    if reloads := markers.seen["reload"]:
        sentences.append(f"These are the first settings; reloads of target and gates: {reloads}.")
    real, sham = int((~pulses.sham).sum()), int(pulses.sham.sum())
    verb = "sent" if session.description["kind"] == "live" else "timed but not sent"
    shams = f", beside {sham:,} sham pulses" if sham else ""
    sentences.append(f"In this session {real:,} pulses were {verb}{shams}.")
    if error:
        low, high = reference.FILTER.band
        sentences.append(
            f"Against a zero-phase reference ({2 * reference.FILTER.order}-pole Butterworth "
            f"band-pass on {low:g}–{high:g} times the centre frequency, run "
            f"forwards and backwards), the phase error of {error.count:,} triggers had a circular "
            f"mean of {error.bias_deg:+z.1f}° and a circular SD of {error.spread_deg:.1f}° "
            f"(PLV {error.plv:.2f})."
        )
    return " ".join(sentences)


def _estimation(settings: Settings, rate_hz: float, markers: Markers) -> Iterator[str]:
    rhythm, hz, keys = settings.rhythm, settings.rhythm.frequency_hz, settings.conditioning
    filters = [f"a {conditioning.HIGHPASS_SHARE * hz:.2g} Hz high-pass"] * keys.highpass
    if mains := [f"{m}" for m in keys.mains_hz if conditioning.sections(rate_hz, hz, False, [m])]:
        filters.append(f"notches for {_listed(mains)} Hz mains")
    if (factor := decimation_factor(settings, rate_hz)) > 1:
        yield (
            f"For estimation, the signal was decimated to {rate_hz / factor:g} Hz through a sinc³ "
            "filter, whose delay was compensated."
        )
        rhythm, rate_hz = decimated_band(rhythm, factor), rate_hz / factor
    if filters:
        yield f"The signal was filtered causally with {_listed(filters)}."
    window = rhythm.design().window(rate_hz, hz)
    padding = f", {rhythm.padding_samples} samples of padding" if rhythm.padding_samples else ""
    yield (
        "Phase was estimated at every sample by the endpoint-corrected Hilbert transform "
        f"(Schreglmann et al. 2021, Nat. Commun. 12:363; window of {window} samples or "
        f"{window * hz / rate_hz:.3g} cycles at {hz:g} Hz{padding}, "
        f"{2 * rhythm.order}-pole {rhythm.family.capitalize()} band-pass on "
        f"{rhythm.band[0]:g}–{rhythm.band[1]:g} times the centre frequency), "
        f"{CALIBRATIONS[rhythm.calibration]}."
    )
    if taper := rhythm.design().taper:
        yield f"Its kernel was tapered linearly, to {1 - taper:.0%} at the oldest sample."
    if rhythm.estimator == "learned" and rhythm.fit and not markers.seen["fit_unused"]:
        yield "A kernel fitted to a baseline, and then to recent signal, replaced it while better."
    elif rhythm.estimator == "learned" and markers.seen["fit_adopted"]:
        yield "A kernel fitted to the recent signal replaced it while better on held-out data."
    elif rhythm.estimator == "learned":
        yield "A kernel fitted to the recent signal was on offer, but was never adopted."


def _tracking(settings: Settings, line: Timeline | None) -> str:
    rhythm = settings.rhythm
    if not rhythm.tracking:
        return f"The centre frequency was fixed at {rhythm.frequency_hz:g} Hz."
    text = "The centre frequency was tracked within {:g}–{:g} Hz".format(*rhythm.range_hz)
    if line and np.isfinite(line.frequency_hz).any():
        quantiles = np.nanquantile(line.frequency_hz, [0.5, 0.05, 0.95])
        text += " (median {:.2f} Hz, 5th to 95th percentile {:.2f}–{:.2f} Hz)".format(*quantiles)
    return text + "."


def _shape(settings: Settings) -> str:
    output, burst = settings.output, settings.protocol.burst
    if isinstance(output, SineSettings):
        return (
            f"The stimulus was a continuous sine at {output.level_db:g} dB from full scale, with "
            f"ramps of {output.ramp_s:g} s. Each positive peak counted as one pulse, and was"
        )
    length = f"of {output.pulse_ms:g} ms"
    if isinstance(output, SoundSettings):
        ramps = f"with ramps of {output.ramp_ms:g} ms"
        sound = {
            "pink": f"{length} (pink noise {ramps}",
            "tone": f"{length} (a {output.tone_hz:g} Hz tone {ramps}",
            "click": "of sound (a click",
        }.get(output.sound, f"{length} (the sound in {PurePath(output.sound).name} {ramps}")
        length = f"{sound}, peaking at {output.level_db:g} dB from full scale)"
    if burst:
        apart = f"{burst.interval_ms:g} ms apart"
        return f"Each trigger was a burst of {burst.pulses} pulses {length}, {apart},"
    return f"Each trigger was a pulse {length},"


def _stimulation(settings: Settings) -> Iterator[str]:
    gates, protocol, output = settings.gates, settings.protocol, settings.output
    yield (
        f"{_shape(settings)} timed ahead to allow for stated delays of "
        f"{settings.source.delay_ms:g} ms in the source and {output.delay_ms:g} ms in the output. "
        f"Pulses were at least {settings.safety.min_interval_ms:g} ms apart."
    )
    if protocol.interval_ms:
        yield "A pause drawn from {:g}–{:g} ms followed each trigger.".format(*protocol.interval_ms)
    needs = _amplitude(gates, "an amplitude")
    if gates.min_snr_db is not None:
        needs.insert(0, f"a rhythm at least {gates.min_snr_db:g} dB above its 1/f background")
    if gates.max_error_deg:
        needs.append(f"an expected phase error of at most {gates.max_error_deg:g}°")
    if gates.artefact_factor:
        needs.append(
            f"no artefact ({gates.artefact_factor:g} times the signal's recent size) in the "
            f"window or the {gates.artefact_hold_ms:g} ms before it"
        )
    for other in gates.rhythms:
        name = f"{other.frequency_hz:g} Hz on {channel_text(other)}"
        needs += _amplitude(other, f"an amplitude at {name}")
        if other.phase_deg:
            needs.append(
                f"a phase at {name} from {other.phase_deg[0]:g}° to {other.phase_deg[1]:g}°"
            )
    if needs:
        yield f"A phase-locked trigger required {_listed(needs)}."
    if sleep := gates.sleep:
        yield (
            f"Stimulation was confined to N2 and N3 sleep, as judged from the last 30 s of "
            f"{channel_text(sleep.band(settings.rhythm) if sleep.channel else settings.rhythm)} "
            f"(0.5–3 Hz power at least {sleep.min_depth_db:g} dB above 17–24 Hz power, with checks "
            f"for alpha and eye activity), and paused for {sleep.arousal_pause_s:g} s after an "
            "arousal."
        )
    if blanking := gates.blanking:
        yield (
            f"The signal was blanked from {blanking.before_ms:g} ms before each pulse to "
            f"{blanking.after_ms:g} ms after it."
        )


def _guards(markers: Markers) -> Iterator[str]:
    if markers.blanked_ms:
        yield (
            "The stimulus's artefact was found from the signal, and blanked from {:g} to {:g} ms "
            "after each stimulus."
        ).format(*markers.blanked_ms)
    if gaps := markers.seen["left_out"]:
        yield (
            "Stimulation was paused briefly to test that the rhythm was not evoked by the stimuli "
            f"(pauses: {gaps:,})."
        )


def _amplitude(gate: AmplitudeGate, name: str) -> list[str]:
    bounds = [f"of at least {gate.min_amplitude:g}"] if gate.min_amplitude else []
    bounds += [f"of at most {gate.max_amplitude:g}"] if gate.max_amplitude else []
    if gate.amplitude_percentile:
        low, high = gate.amplitude_percentile
        bounds.append(f"in percentiles {low:g}–{high:g} of the last {gate.percentile_window_s:g} s")
    return [f"{name} {_listed(bounds)}"] if bounds else []


def _protocol(settings: Settings, seed: int) -> Iterator[str]:
    protocol, rhythm = settings.protocol, settings.rhythm

    def text(condition: Condition) -> str:
        target = rhythm.target_deg if condition.target_deg is None else condition.target_deg
        return {
            "locked": f"{target:g}°",
            "sham": f"sham at {target:g}°",
            "random_phase": "random phase",
            "open_loop": "open loop at the rhythm's frequency",
        }[condition.kind]

    conditions = [text(condition) for condition in protocol.conditions]
    if search := protocol.search:
        sham = "sham, and " * (protocol.conditions[0].kind == "sham")
        conditions = [
            f"{sham}chosen for each block by a Bayesian search for the phase that would best "
            f"{search.goal} the rhythm"
        ]
    lead = "The conditions were" if len(conditions) > 1 else "The target was"
    scale = ", in true phase" if rhythm.true_phase else ""
    yield f"{lead} {_listed(conditions)} (0° is the positive peak, 180° the trough{scale})."
    if protocol.baseline_s:
        yield f"A baseline of {protocol.baseline_s:g} s came first."
    if protocol.has_blocks:
        order = (
            f"balanced random order (seed {seed})" if protocol.order == "random" else "that order"
        )
        if protocol.search:
            order = f"an order that began from seed {seed}"
        rests = f", with rests of {protocol.rest_s:g} s" if protocol.rest_s else ""
        length = (
            f"{protocol.block_s:g} s" if protocol.block_s else f"{protocol.block_triggers} triggers"
        )
        yield f"The plan had {protocol.blocks} blocks of {length} in {order}{rests}."
    if protocol.goes_on:
        yield "If a phase then stood out, stimulation was to go on there."
    if protocol.on_request:
        yield "Each trigger was requested by the experiment, which could set its target and code."
    if protocol.blind:
        yield "The operator's displays hid the condition."


def _listed(items: list[str]) -> str:
    return " and ".join(filter(None, (", ".join(items[:-1]), items[-1])))
