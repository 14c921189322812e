"""Commands that talk to the running daemon."""

import json
import sys
from pathlib import Path

from phaseloop.errors import PhaseloopError
from phaseloop.service import remote_arming
from phaseloop.service.client import Client
from phaseloop.service.remote import FIRE_TIMEOUT_S, Daemons, Message, ask
from phaseloop_drivers.errors import printable


def status(path: Path) -> None:
    for daemon in Daemons.of(path).all():
        _show(ask(daemon, command="status"))


def arm(path: Path, reset: bool) -> None:
    reply = remote_arming.arm(path, reset)
    print(reply["state"], flush=True)
    print(*map(printable, _in_force(reply)), sep="\n", file=sys.stderr)


def disarm(path: Path) -> None:
    for reply in remote_arming.disarm(path):
        print(reply["state"], flush=True)


def set_target(path: Path, target_deg: float) -> None:
    Client(path).set_target(target_deg)
    print(f"Target: {target_deg:g}°")


def mark(path: Path, label: str) -> None:
    _show({"onset": Client(path).mark(label)})


def fire(path: Path, target_deg: float | None, code: int | None, timeout_s: float | None) -> None:
    try:
        pulse = Client(path).fire(target_deg, code=code, timeout_s=timeout_s or FIRE_TIMEOUT_S)
    except KeyboardInterrupt:  # which must not end with the status that means a pulse
        raise PhaseloopError(
            "interrupted, so the request is withdrawn. Its pulse may have left before that: the "
            "session's events.tsv tells."
        ) from None
    _show(pulse._asdict())


def _show(reply: Message) -> None:
    if sys.stdout.isatty():
        from phaseloop.service.log import readable

        width = max(map(len, reply))
        for key, text in readable(reply | {"doubts": None}).items():
            print(f"{key:<{width}} {text}")
        for doubt in reply.get("doubts", ()):
            print(f"{'doubt':<{width}} {printable(doubt)}")
    else:
        print(json.dumps(reply))


def _in_force(reply: Message) -> list[str]:
    lines = ["This is a dry run: nothing is written to the output."] if reply.get("dry_run") else []
    if (target_deg := reply.get("target_deg")) is not None:
        lines.append(f"Target: {target_deg:g}°")
    if limits := reply.get("limits"):
        lines.append("Limits: " + ", ".join(f"{key} {n:.12g}" for key, n in limits.items()))
    if differing := reply.get("differs"):
        lines.append(
            f"The file differs in {', '.join(differing)}, and the daemon runs on its old values. "
            "A reload takes rhythm.target_deg and gates, and a restart takes the rest."
        )
    return lines
