"""Commands that talk to the running daemon. They need only the subject's name from its file."""

import json
import sys
from pathlib import Path

from phaseloop.errors import PhaseloopError
from phaseloop.service.control import ask, daemons
from phaseloop.settings.name import read_name


def status(path: Path) -> None:
    for daemon in daemons(read_name(path)):
        reply = ask(daemon, command="status")
        if sys.stdout.isatty():
            from phaseloop.service.log import readable

            print("\n".join(f"{key:<15} {text}" for key, text in readable(reply).items()))
        else:
            print(json.dumps(reply))


def arm(path: Path, reset: bool) -> None:
    daemon, *others = daemons(read_name(path))
    if others:
        raise PhaseloopError("several daemons run for this subject. Stop all but one.")
    print(ask(daemon, command="arm", reset=reset)["state"])


def disarm(path: Path) -> None:
    for daemon in daemons(read_name(path)):
        print(ask(daemon, command="disarm")["state"])
