"""With this folder on PYTHONPATH, the trigger process notes when each deadline reaches it."""

import atexit
import json
import os
import time
from pathlib import Path

from phaseloop.engine.trigger import Trigger
from phaseloop.service.dispatch import Dispatcher

_times: list[float] = []
_aim = Dispatcher.aim


def _noted(self: Dispatcher, trigger: Trigger, zero: float) -> None:
    _aim(self, trigger, zero)
    _times.append(time.monotonic())


@atexit.register
def _save() -> None:
    if _times:
        Path(os.environ["STATE_DIRECTORY"], "aims.json").write_text(json.dumps(_times))


Dispatcher.aim = _noted  # type: ignore[method-assign]
