"""Turns the daemon's views into frames: all that the page shows, ready to be drawn.

A frame has a key for each panel, and a panel whose key is missing or null is hidden or empty. A
blind daemon leaves most of its view out, so nothing here has to keep a secret.
"""

from datetime import UTC, datetime, timedelta

from phaseloop.monitor import words
from phaseloop.monitor.activity import GIVEN, Activity
from phaseloop.monitor.signal import Signal
from phaseloop.monitor.words import CAUSES, REASONS, Words
from phaseloop.service.remote import Message

SILENT_SOURCE_S = 1.0  # longer than any amplifier's chunk that can be stimulated from
WARNING_S = 30.0  # long enough for an operator who was looking at the subject
SLOW_PANELS_S = 0.5  # numbers that change faster cannot be read
SCORED_CYCLES = 40  # by then a pulse has been through a review
UNSCORED = (
    "A blank or an artefact hides the signal at each pulse, so its phase cannot be measured live. "
    "`phaseloop report` measures it afterwards."
)
# With pulses seconds apart these take turns, and the banner would never stand still.
BETWEEN_PULSES = ("interval", "blanking", "amplitude", "other_rhythm")
FIT = Words("The rhythm is fit to stimulate", planned=True)
# Warnings that hold until another event comes, which they then follow again if they still hold.
LASTING = dict.fromkeys(("source_warning", "stamps_ignored", "unit_suspect"), "source_connected")
LASTING["settings_warning"] = "reloaded"
TOGETHER = timedelta(seconds=0.5)  # events that one act of the daemon logs, in any order
IN_THE_BANNER = ("disarmed", "withholding", "waiting_for_source", "bad_signal")


class Frames:
    """Of one run of the daemon."""

    def __init__(self, first: Message) -> None:
        self.session: str = first["session"]
        self.cursor: float | None = None
        self._activity = None if first["blind"] else Activity(first["set_hz"])
        self._signal: Signal | None = None
        self._slow: Message = {}
        self._slow_at = 0.0

    def next(self, view: Message) -> Message:
        status, events = view["status"], {event["event"]: event for event in view["events"]}
        frame = {
            "subject": view["subject"],
            "blind": view["blind"],
            "dry_run": status["dry_run"],
            "doubts": status.get("doubts") or [],
            "warnings": _warnings(view["events"], events, status.get("cause")),
            "progress": _progress(view, events),
            "silent_s": _silent_s(status),
        }
        if self._activity:
            self._activity.add(view)
            frame |= self._panels(view, self._activity)
        return frame | {"banner": self._banner(view, events)}

    def _panels(self, view: Message, activity: Activity) -> Message:
        status = view["status"]
        if fresh := view["signal"]:
            if not (self._signal and self._signal.continues_in(fresh)):
                self._signal = Signal(fresh, view["set_hz"])
            self._signal.add(fresh)
            self.cursor = fresh["cursor"]
        signal = self._signal
        if view["now"] >= self._slow_at + SLOW_PANELS_S:
            self._slow_at = view["now"]
            self._slow = {
                "rhythm": {key: status[key] for key in ("frequency_hz", "snr_db")}
                | {key: view[key] for key in ("range_hz", "min_snr_db")},
                "spectrum": signal and signal.spectrum(),
                "channels": signal and signal.channels(),
                "cycles": _cycles(activity),
                "rose": _rose(view),
                "search": view["search"] and view["search"] | {"target_deg": status["target_deg"]},
            }
        frequency_hz = status["frequency_hz"] or view["set_hz"]
        return self._slow | {"trace": signal and signal.trace(frequency_hz, activity.pulses)}

    def _banner(self, view: Message, events: dict[str, Message]) -> Message:
        status = view["status"]
        signal = _absence(status, events) or (view["lost"] and words.look_up(REASONS, view["lost"]))
        if status["state"] == "armed":
            said = signal or self._doing(view)
            tone = "armed" if said.planned else "withholding"
            return {"tone": tone, "state": "Armed", "text": said.text, "remedy": said.remedy}
        cause = words.look_up(CAUSES, status["cause"])
        if not cause.planned:
            event = events.get(status["cause"])
            remedy = words.of_event(event) if event else cause.remedy
            return {"tone": "fault", "state": "Disarmed", "text": cause.text, "remedy": remedy}
        banner = {"tone": "disarmed", "state": status["state"].capitalize(), **cause._asdict()}
        fitness = signal or self._fitness()
        return banner | {"fitting": fitness and fitness._asdict()}

    def _fitness(self) -> Words | None:
        """What would happen if the daemon were armed, for an operator who is fitting electrodes."""
        if not self._activity:
            return None
        if not (refusal := self._activity.refusal()):
            return FIT
        said = words.look_up(REASONS, refusal)
        # A gate on amplitude is meant to be shut at times, but not always.
        return (
            FIT if said.planned and self._activity.gates_opened() else said._replace(planned=False)
        )

    def _doing(self, view: Message) -> Words:
        if view["resting"]:
            return REASONS["rest"]
        if not self._activity:
            return Words("Running blind", planned=True)
        doing, detail = self._activity.doing(), ""
        if doing != GIVEN:
            said = words.look_up(REASONS, doing) if doing else Words("Watching", planned=True)
            if doing not in BETWEEN_PULSES or not self._activity.table()[1][GIVEN]:
                return said
            detail = f"{said.text}."
        if view["status"]["dry_run"]:
            return Words("Would be stimulating", f"The output is closed. {detail}".strip(), True)
        return Words("Giving sham" if view["pulses"][-1][1] else "Stimulating", detail, True)


def _silent_s(status: Message) -> float | None:
    """For how long a connected source has sent nothing; 0 if none is connected."""
    if status["source"] != "connected":
        return 0.0
    age_s: float = (status["sample_age_ms"] or 0) / 1000
    return age_s if age_s > SILENT_SOURCE_S else None


def _absence(status: Message, events: dict[str, Message]) -> Words | None:
    if (silent_s := _silent_s(status)) is None:
        return None
    if silent_s:
        return Words("No signal", f"The newest sample is {silent_s:.0f} s old.")
    why = _latest(events, "waiting_for_source", "source_lost", "source_connected")
    known = why and why["event"] != "source_connected"
    return Words(
        "No signal", words.of_event(why) if why and known else "Looking for the amplifier."
    )


def _latest(events: dict[str, Message], *names: str) -> Message | None:
    found = [events[name] for name in names if name in events]
    return max(found, key=_time, default=None)


def _time(event: Message) -> datetime:
    return datetime.fromisoformat(event["timestamp"])


def _warnings(
    listed: list[Message], events: dict[str, Message], cause: str | None
) -> list[Message]:
    """The log's recent warnings and errors, newest first, and those that last.

    The banner has the `cause` of a disarm, but the same event can also leave the daemon armed.
    """
    now = datetime.now(UTC)
    shown: list[Message] = []
    for event in sorted(listed, key=_time, reverse=True):
        if event["level"] == "info" or event["event"] in (*IN_THE_BANNER, cause):
            continue
        if event["event"] in LASTING:
            renewed = events.get(LASTING[event["event"]], event)
            if _time(event) >= _time(renewed) - TOGETHER:
                shown.append({"text": words.of_event(event), "ago_s": None})
        elif (ago_s := (now - _time(event)).total_seconds()) < WARNING_S:
            shown.append({"text": words.of_event(event), "ago_s": max(0, round(ago_s))})
    return shown


def _progress(view: Message, events: dict[str, Message]) -> list[Message]:
    """Rows of a label, a value, and the share that is done where there is an end."""
    status, limits, rows = view["status"], view["status"]["limits"], []

    def row(label: str, value: str, share: float | None = None) -> None:
        rows.append({"label": label, "value": value, "share": share})

    if block := status.get("block"):
        label, started = f"block {block} of {view['blocks']}", events.get("block_started", {})
        if view["resting"]:
            label = f"rest before {label}"
        elif started.get("block") == block and "condition" in started:
            label += f": {started['condition']}"
        label, left_s = words.capitalised(label), status.get("remaining_s")
        if view["duration_s"] and left_s is not None:
            row(label, f"{words.clock(left_s)} left", 1 - left_s / view["duration_s"])
        else:
            left = status.get("remaining_triggers")
            row(label, "" if left is None else f"{left:,} to go", (block - 1) / view["blocks"])
    if (given := view.get("triggers")) is not None:
        most, label = limits.get("max_triggers"), "Pulses"
        label += f", {status['sham']:,} sham" if status["sham"] else ""
        row(label, f"{given:,} of {most:,}" if most else f"{given:,}", most and given / most)
    armed, most_s = words.clock(view["armed_s"]), limits.get("max_duration_s")
    value = f"{armed} of {words.clock(most_s)}" if most_s else armed
    row("Time armed", value, most_s and view["armed_s"] / most_s)
    if (wire_ms := status.get("wire_delay_ms")) is not None:
        row("Delay on the wire", f"{wire_ms:.1f} ms")
    return rows


def _cycles(activity: Activity) -> Message:
    span_s, counts = activity.table()
    given = counts.pop(GIVEN, 0)
    rows = [
        {"text": said.text, "count": count, "planned": said.planned}
        for reason, count in counts.most_common()
        for said in [words.look_up(REASONS, reason)]
    ]
    return {"span_s": round(span_s), "given": given, "withheld": rows}


def _rose(view: Message) -> Message:
    """The errors are drawn as phases only while they were all made at one target."""
    status = view["status"]
    targets = {target for *_, target in view["pulses"] if target is not None}
    overdue = bool(targets) and view["now"] - view["pulses"][0][0] > SCORED_CYCLES / view["set_hz"]
    targets = targets or {status["target_deg"]}
    return {
        "note": UNSCORED if overdue and not view["errors_deg"] else "",
        "errors_deg": view["errors_deg"],
        "target_deg": targets.pop() if len(targets) == 1 else None,
        **{key: status[key] for key in ("bias_deg", "spread_deg")},
    }
