"""Records a baseline from the live source. No output is opened, and nothing is armed."""

import sys
import time
from contextlib import ExitStack, closing
from pathlib import Path

from tqdm import tqdm

from phaseloop.engine.engine import Carried
from phaseloop.record import layout
from phaseloop.record.shell import Shell
from phaseloop.record.writer import SessionWriter
from phaseloop.service.locks import claim
from phaseloop.settings.model import Subject
from phaseloop.settings.rules import check_against
from phaseloop_drivers.errors import SourceAwayError
from phaseloop_drivers.stream import Source

SILENCE_S = 5.0
FLUSH_S = 0.5


class _Listener(Shell):
    def _ignore(self, *_: object, **__: object) -> None:
        """An engine that is never armed aims nothing."""

    aim = cancel = allow = due = _ignore


def record_baseline(subject: Subject, folder: Path, seconds: float) -> None:
    """Write a dry run's session into a new folder as it comes. A lost source ends it early."""
    with ExitStack() as stack:
        if device := subject.source.device():
            stack.enter_context(claim(device))
        source = stack.enter_context(closing(subject.source.connect()))
        check_against(subject, source.info)
        for warning in source.warnings:
            _say(warning)
        folder.mkdir(layout.FOLDER_MODE)
        _say(f"Recording {seconds:g} s into {folder}. Nothing is stimulated.")
        carried = Carried(seed=0)
        writer = stack.enter_context(closing(SessionWriter(folder, subject, carried, "dry_run")))
        try:
            _listen(source, _Listener(subject, carried, writer), seconds)
        except SourceAwayError as error:
            _say(f"The baseline ends early: {error}")


def _listen(source: Source, shell: Shell, seconds: float) -> None:
    shell.connect(flushed := time.monotonic(), source.info)
    wanted, taken = seconds * source.info.rate_hz, 0
    with tqdm(total=round(wanted), unit=" samples", leave=False, disable=None) as bar:
        while taken < wanted:
            block = source.read(SILENCE_S)
            if block is None:
                raise SourceAwayError(f"no sample came for {SILENCE_S:g} s. Check the amplifier.")
            shell.feed(block)
            taken += len(block.samples)
            bar.update(len(block.samples))
            if block.arrival > flushed + FLUSH_S:
                shell.writer.flush()
                flushed = block.arrival


def _say(text: str) -> None:
    print(text, file=sys.stderr)
