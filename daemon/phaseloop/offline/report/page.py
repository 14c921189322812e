"""Gathers what the page shows, and fills in page.html."""

import base64
import io
import json
import math
import os
from collections.abc import Iterator
from importlib.resources import files
from typing import TYPE_CHECKING, Any

import numpy as np

from phaseloop.dsp.circular import summarise
from phaseloop.errors import PhaseloopError
from phaseloop.offline import response, search_result
from phaseloop.offline.achieved import measure, why_unmeasured
from phaseloop.offline.markers import BLIND_WARNING, FAULTS, Markers, read_markers
from phaseloop.offline.plotting import INSTALL_HINT, colour, new_figure, save
from phaseloop.offline.progress import Step, steps
from phaseloop.offline.pulses import Pulses, read_pulses
from phaseloop.offline.report import figures, methods, phases, search, sleep, traces, wave
from phaseloop.offline.signals import main_stream
from phaseloop.record import layout
from phaseloop.record.doubts import standing_doubts
from phaseloop.record.reader import Session
from phaseloop_drivers.channels import find_channel

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NAME = "report.html"
MOST_RESPONSE_SAMPLES = 1_000_000  # keeps the page quick to make; `response` takes all
MOST_MILESTONES = 60  # a source that keeps reconnecting must not fill the page


def write_report(session: Session) -> list[str]:
    """Write the page into the session's folder. Returns sentences that reveal no condition."""
    try:
        import jinja2
    except ImportError:
        raise PhaseloopError(INSTALL_HINT) from None
    new_figure(1, 1)  # fails now, not after a long read
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"png": _png, "clock": _clock, "number": _number}
    template = environment.from_string((files(__package__) / "page.html").read_text("utf-8"))
    with steps(4) as step:
        step("reading the events")
        markers, pulses = read_markers(session), read_pulses(session)
        content = _outline(session, markers, pulses) | _measures(session, markers, pulses, step)
        step("drawing")
        page = template.render(content)

    path, draft = session.folder / NAME, session.folder / f".{NAME}.new"
    try:
        with os.fdopen(layout.create(draft), "w", encoding="utf-8", errors="replace") as file:
            file.write(page)
        draft.replace(path)
    except OSError as error:
        raise PhaseloopError(
            f"{path}: cannot write there: {error.strerror}. Report on a copy of the folder."
        ) from None
    warnings = session.settings.source.polarity_warnings(*session.connections)
    return [*[BLIND_WARNING] * markers.still_blind, *warnings, f"Wrote {path}."]


def _outline(session: Session, markers: Markers, pulses: Pulses) -> dict[str, Any]:
    """What can be said without a single sample."""
    settings, counts = session.settings, markers.counts or {}
    late_ms = 1000 * pulses.late_s[np.isfinite(pulses.late_s)]
    finding = search_result.last_finding(session, markers)
    ran = {block.condition for block in markers.blocks}
    return {
        "about": session.description,
        "folder": session.folder.resolve().name,
        "settings": settings,
        "channel": methods.channel_text(settings.rhythm),
        "streams": list(dict.fromkeys((info.name, info.rate_hz) for info in session.connections)),
        "blind_warning": BLIND_WARNING if markers.still_blind else None,
        "polarity_warnings": settings.source.polarity_warnings(*session.connections),
        "resumed_s": session.totals.position_s if settings.protocol.block_s else 0,
        "finished": markers.seen["protocol_finished"],
        "search_sentence": finding and search_result.sentence(settings.protocol, finding),
        "search": finding and search.picture(finding),
        "real": int((~pulses.sham).sum()),
        "sham": int(pulses.sham.sum()),
        "pending": pulses.deliveries["pending"],
        "doubts": list(markers.doubts.values()),
        "assumed": standing_doubts(settings) if session.description["kind"] == "live" else [],
        "seen": int(pulses.seen.sum()),
        "unseen": int(pulses.unseen.sum()),
        "blanked_ms": markers.blanked_ms,
        "underruns": markers.seen["underrun"],
        "torn": pulses.deliveries["underrun"],
        "counted": markers.counts is not None,
        "withheld": _ranked(counts.get("withheld", {})),
        "dropped": _ranked(counts.get("dropped", {})),
        "faults": _ranked({name: markers.seen[name] for name in FAULTS}),
        "late_ms": np.quantile(late_ms, [0.5, 0.99, 1]).tolist() if len(late_ms) else None,
        "lateness": figures.lateness(late_ms) if len(late_ms) else None,
        "legend": [
            (condition.label, colour(k))
            for k, condition in enumerate(settings.protocol.conditions)
            if condition.label in ran
        ],
        "milestones": list(_milestones(session, markers)),
        "most_milestones": MOST_MILESTONES,
        "sections": {
            name: dict(_flattened(section))
            for name, section in session.description["settings"].items()
            if isinstance(section, dict)
        },
    }


def _measures(session: Session, markers: Markers, pulses: Pulses, step: Step) -> dict[str, Any]:
    if session.zero is None:
        return {"has_signal": False, "duration_s": 0, "error": None}
    settings, info = session.settings, main_stream(session)
    unit = info.units[find_channel(next(iter(settings.rhythm.weights)), info)]
    step("reading the signal")
    line = traces.timeline(session, pulses.onset_s)
    spectrum = traces.spectrum(session, pulses.onset_s[~pulses.sham])
    errors = measure(session, pulses, markers)
    error_deg = errors.error_deg
    error = summarise(np.radians(error_deg))
    estimate_deg = line.phase_deg if line else np.full(len(error_deg), np.nan)
    achieved = phases.by_condition(settings.protocol, pulses, error_deg, estimate_deg)
    step("analysing the response")
    try:
        stimuli = response.own_stimuli(session, pulses)
        result = response.analyse_session(
            session, stimuli, markers.blocks, most_samples=MOST_RESPONSE_SAMPLES
        )
        labels = [condition.label for condition in settings.protocol.conditions]
        sentences, picture = response.summary(result), response.figure(result, labels)
    except PhaseloopError as reason:
        sentences, picture = [f"Not analysed: {reason}"], None
    night = sleep.night(markers, line.edges_s[-1] if line else 0)
    return {
        "has_signal": True,
        "duration_s": line.edges_s[-1] if line else 0,
        "error": error,
        "achieved": achieved,
        "how_measured": errors.sentences()
        if error
        else [f"Not measured: {why_unmeasured(pulses)}."],
        "polar": figures.polar,
        "over_time": line and figures.over_time(line, markers, pulses, settings, unit),
        "wave": line and wave.picture(session, markers, line.edges_s[-1]),
        "night": night,
        "sleep": night and sleep.picture(night, pulses.onset_s[pulses.first], settings.gates.sleep),
        "spectrum": figures.power(spectrum, settings, unit) if any(spectrum.segments) else None,
        "segment_s": spectrum.segment_s,
        "response_sentences": sentences,
        "response": picture,
        "methods": " ".join(
            [methods.paragraph(session, info, markers, pulses, line, error), *errors.sentences()]
        ),
    }


def _milestones(session: Session, markers: Markers) -> Iterator[tuple[float, str, str]]:
    settings = dict(_flattened(session.description["settings"]))
    for time_s, marker in markers.milestones:
        detail = marker.get("cause") or marker.get("name") or ""
        if marker["event"] == "reload":
            before, settings = settings, dict(_flattened(marker["settings"]))
            changed = (
                f"{key}: {value}" for key, value in settings.items() if before.get(key) != value
            )
            detail = ", ".join(changed) or "no change"
        yield time_s, marker["event"], detail


def _flattened(section: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in section.items():
        if key == "fit" and isinstance(value, dict) and "made_for" in value:  # hundreds of numbers
            yield prefix + key, f"made for {value['made_for']}"
        elif isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        elif value and isinstance(value, list) and isinstance(value[0], dict):
            for number, item in enumerate(value, 1):
                given = (f"{k}: {v}" for k, v in _flattened(item) if v != "null")
                yield f"{prefix}{key}.{number}", ", ".join(given)
        else:
            text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
            yield prefix + key, text.removesuffix(".0") if isinstance(value, float) else text


def _ranked(counts: dict[str, int]) -> list[tuple[str, int]]:
    return sorted(((name, n) for name, n in counts.items() if n), key=lambda item: -item[1])


def _png(figure: "Figure") -> str:
    buffer = io.BytesIO()
    save(figure, buffer, dpi=160)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def _clock(time_s: float) -> str:
    minutes, seconds = divmod(round(max(0, time_s)), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"


def _number(value: float | None, style: str = ",", unit: str = "") -> str:
    if value is None or math.isnan(value):
        return "–"
    text = format(value, style)
    if not text.strip("+-0."):  # what rounds to zero has no sign
        text = text.lstrip("+-")
    return text.replace("-", "−") + unit
