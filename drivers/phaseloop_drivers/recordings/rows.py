"""Turn the lines of a table into numbers: in bulk where they are plain, else cell by cell."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from phaseloop_drivers.errors import RecordingError
from phaseloop_drivers.recordings.cells import clock_seconds, is_missing, is_number, shown
from phaseloop_drivers.recordings.columns import Columns
from phaseloop_drivers.recordings.head import Head, is_comment
from phaseloop_drivers.recordings.lines import Line, split
from phaseloop_drivers.stream import Floats

_BATCH_CHARACTERS = 1 << 17


class RowParser:
    """Columns that nobody reads come out as NaN."""

    def __init__(self, path: Path, head: Head, columns: Columns) -> None:
        self.notes: set[int] = set()  # sparse columns in which text has turned up
        self._path, self._head, self._columns = path, head, columns
        self._width = head.width
        self._readers: dict[int, Callable[[str], float | None]] = {
            column: columns.notation.number
            for column in (columns.time, columns.counter, *(c.column for c in columns.channels))
            if column is not None
        }
        self._plain = set(self._readers)
        for channel in columns.channels:
            if channel.sparse:
                self._readers[channel.column] = partial(self._number_or_note, channel.column)
                self._plain.remove(channel.column)
        self.clock = columns.time is not None and not any(map(is_number, head.column(columns.time)))
        self._needed = max(self._plain, default=0) + 1
        if self.clock and columns.time is not None:
            self._readers[columns.time] = clock_seconds
            self._plain.remove(columns.time)

    def parse(self, lines: Iterable[Line]) -> Iterator[tuple[list[int], Floats]]:
        """Line numbers and their values, as (rows, columns), a batch at a time."""
        for batch in _batches(lines):
            values = self._in_bulk(batch)
            if values is None:
                batch = [line for line in batch if self._is_sample(line[1])]
                values = np.array([self._row(*line) for line in batch]).reshape(-1, self._width)
            values[np.isinf(values)] = np.nan
            if batch:
                yield [number for number, _ in batch], values

    def _in_bulk(self, batch: list[Line]) -> Floats | None:
        notation, separator = self._columns.notation, self._head.separator
        texts = [text for _, text in batch]
        if notation.decimal_comma:
            texts = notation.swapped("".join(texts)).removesuffix("\n").split("\n")
        others = set(range(self._width)) - self._plain
        try:
            values = np.loadtxt(
                texts,
                delimiter=None if separator == " " else notation.swapped(separator),
                comments=None,
                quotechar='"',
                ndmin=2,
                converters={column: partial(self._convert, column) for column in others},
            )
        except ValueError:
            return None
        return values if values.shape == (len(batch), self._width) else None

    def _convert(self, column: int, cell: str) -> float:
        if column not in self._readers:
            return math.nan
        value = self._readers[column](self._columns.notation.swapped(cell))
        if value is None:
            raise ValueError(cell)
        return value

    def _is_sample(self, line: str) -> bool:
        """Not a comment, a repeated header, or a last line that was cut short."""
        if is_comment(line):
            return False
        if not line.endswith("\n") and len(split(line, self._head.separator)) < self._needed:
            return False
        return not line.lstrip('"')[:1].isalpha() or (
            split(line, self._head.separator) != self._head.header
        )

    def _row(self, number: int, line: str) -> list[float]:
        cells = split(line, self._head.separator)
        if len(cells) < self._needed or not all(map(is_missing, cells[self._width :])):
            raise RecordingError(
                f"{self._path}:{number}: {shown(line)} has {len(cells)} cells, but the table has "
                f"{self._width} columns. Give every row one cell for each column; with decimal "
                "commas, put semicolons between the cells."
            )
        cells += [""] * (self._width - len(cells))
        row = [math.nan] * self._width
        for column, reader in self._readers.items():
            value = reader(cells[column])
            if value is None:
                raise self._no_number(number, column, cells[column])
            row[column] = value
        return row

    def _number_or_note(self, column: int, cell: str) -> float:
        value = self._columns.notation.number(cell)
        if value is None:
            self.notes.add(column)
        return math.nan if value is None else value

    def _no_number(self, number: int, column: int, cell: str) -> RecordingError:
        name = shown(self._head.header[column]) if self._head.header else column + 1
        if is_number(cell):
            mark = "comma" if self._columns.notation.decimal_comma else "point"
            problem = (
                f"does not match the decimal {mark} of the other numbers. "
                "Use one decimal mark and no thousands marks"
            )
        elif column == self._columns.time:
            problem = "is no time. Write seconds, 12:00:53.329 or an ISO date, or delete the row"
        else:
            problem = "is no number. Correct it, or leave the cell empty for a lost sample"
        return RecordingError(f"{self._path}:{number}: {shown(cell)} in column {name} {problem}.")


def _batches(lines: Iterable[Line]) -> Iterator[list[Line]]:
    batch, size = [], 0
    for line in lines:
        batch.append(line)
        size += len(line[1])
        if size > _BATCH_CHARACTERS:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch
