"""Keeps the session and the ledger on disk, from a thread of its own."""

from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial

from phaseloop.record.writer import SessionWriter
from phaseloop.service.ledger import Entry, Ledger

MOST_TURNS_BUSY = 20


class Recorder:
    """A record that has failed stays failed: it would have a hole in it."""

    def __init__(self, writer: SessionWriter, ledger: Ledger) -> None:
        self.failure: str | None = None  # a message for the operator
        self._writer, self._ledger = writer, ledger
        self._pool = ThreadPoolExecutor(1, "recorder")
        self._job: Future[None] | None = None
        self._entry: Entry | None = None
        self._turns_busy = 0

    def turn(self, entry: Entry | None) -> None:
        """Start writing what has gathered, and see how the last write went. Never waits."""
        self._entry = entry or self._entry
        if self.failure:
            self._writer.discard()
        elif self._job and not self._job.done():
            self._turns_busy += 1
            if self._turns_busy == MOST_TURNS_BUSY:
                self.fail("the disk does not respond")
        else:
            if self._job:
                self._job.result()
            self._job = self._pool.submit(self._write, self._entry)
            self._entry, self._turns_busy = None, 0

    def fail(self, reason: str) -> None:
        self.failure = self.failure or (
            f"The session in {self._writer.folder} cannot be written: {reason}. Nothing is "
            "stimulated without a record. Free some space or check the disk, then restart."
        )

    def close(self, entry: Entry) -> None:
        self._pool.shutdown()
        if self.failure:
            self._writer.discard()
        for finish in (partial(self._ledger.save, entry), self._writer.close):
            try:
                finish()
            except OSError as error:
                self.fail(error.strerror or str(error))

    def _write(self, entry: Entry | None) -> None:
        try:
            self._writer.flush()
            if entry:
                self._ledger.save(entry)
        except OSError as error:
            self.fail(error.strerror or str(error))
