"""Find the separator, the header and the first sample in the first lines of a table."""

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from phaseloop_drivers.errors import RecordingError
from phaseloop_drivers.recordings.cells import clock_seconds, is_missing, is_number, shown
from phaseloop_drivers.recordings.lines import MAX_COLUMNS, Line, split

_LINES = 400
_CHARACTERS = 500_000
_NO_SEPARATOR = "\x1f"
_COMMENT = re.compile(r"^\s*[#%]+\s*")
_CELL_ERROR = re.compile(r"#([A-Z/0]+[!?]|N/A|NV|#+(?=[,;\t]|$))")
_DECIMAL_COMMA = re.compile(r"\s*[-+]?\d+(,\d+([eE][-+]?\d+)?)?\s*")
_TIME = re.compile(
    r"(?:(?:elapsed|unix|lsl|rel|relative|sample) ?)?"
    r"(?:time ?stamps?|times?|t|date ?time|elapsed|zeit|temps|tiempo|tempo|tijd|tid|czas)"
    r"(?: ?(?:in )?(?P<unit>[a-zμ]+))?"
)
_UNIT = re.compile(r"[(\[]?([munμµ]?v|g|m/s.{0,2}|deg|a\.?u\.?)[)\]]?", re.IGNORECASE)
SECONDS_IN = {
    **dict.fromkeys(["s", "sec", "secs", "second", "seconds", "sek", "sekunden"], 1.0),
    **dict.fromkeys(["ms", "msec", "msecs", "millis", "millisecond", "milliseconds"], 1e-3),
    **dict.fromkeys(["us", "μs", "usec", "micros", "microseconds"], 1e-6),
    **dict.fromkeys(["ns", "nanoseconds"], 1e-9),
    **dict.fromkeys(["min", "minutes"], 60.0),
}


@dataclass(frozen=True)
class Head:
    title: str  # all above the header
    header: list[str] | None
    units: list[str]  # from a row under the header
    separator: str
    lines: list[Line]  # the first samples
    rows: list[list[str]]  # their cells

    def column(self, index: int) -> list[str]:
        return [row[index] if index < len(row) else "" for row in self.rows]

    @property
    def width(self) -> int:
        widths = sorted(map(len, self.rows))
        return len(self.header) if self.header else widths[len(widths) // 2]


def time_unit(label: str) -> str | None:
    """The unit in the label of a time column, "" if it names none, None for any other label."""
    words = " ".join(re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", label).casefold()))
    if words in SECONDS_IN:
        return words if words not in ("s", "us", "ns", "min") else None
    match = _TIME.fullmatch(words)
    unit = (match["unit"] or "") if match else None
    return unit if unit == "" or unit in SECONDS_IN else None


def is_comment(line: str) -> bool:
    return line[0] in "#%" and not _CELL_ERROR.match(line)


def read_head(path: Path, rest: Iterator[Line]) -> Head:
    """Takes the lines that it needs from `rest`."""
    lines, size = [], 0
    for line in rest:
        lines.append(line)
        size += len(line[1])
        if len(lines) == _LINES or size > _CHARACTERS:
            break
    if not lines or any("\x00" in text for _, text in lines[:-1] or lines):
        raise _no_table(path)
    separator = _separator(path, lines)
    rows = [split(_COMMENT.sub("", text), separator) for _, text in lines]
    if max(map(len, rows)) > MAX_COLUMNS:
        raise RecordingError(
            f"{path}: has over {MAX_COLUMNS:,} columns. "
            "A table needs one row for each sample and one column for each channel."
        )
    at, first = _header_and_first_sample(lines, rows)
    body = [i for i in range(first, len(rows)) if not is_comment(lines[i][1])]
    if not any(is_number(cell) for i in body for cell in rows[i]):
        raise _no_table(path)
    return Head(
        title="".join(text for _, text in lines[: first if at is None else at]),
        header=None if at is None else [_label(cell) for cell in rows[at]],
        units=[] if at is None or not _is_units(rows[first - 1]) else rows[first - 1],
        separator=separator,
        lines=[lines[i] for i in body],
        rows=[rows[i] for i in body],
    )


def _separator(path: Path, lines: list[Line]) -> str:
    """The first that yields numbers in most of the last lines. A comma may be a decimal mark."""
    last = [text for _, text in lines[len(lines) // 2 :][-21:]]
    for separator in "\t;|, ":
        rows = [split(text, separator) for text in last]
        if 2 * sum(len(row) > 1 and any(map(is_number, row)) for row in rows) < len(rows):
            continue
        if separator == "," and all(map(_DECIMAL_COMMA.fullmatch, last)):
            above = [text for _, text in lines if not _DECIMAL_COMMA.fullmatch(text)]
            if not above:
                raise RecordingError(
                    f"{path}:{lines[-1][0]}: {shown(last[-1])} could be one number or two. "
                    "Add a header row that names each column."
                )
            if len(split(above[-1], ",")) == 1:
                break
        if separator == "," and all(" " in text.strip() and ", " not in text for text in last):
            spaced = (cell for text in last for cell in text.split())
            if all(map(_DECIMAL_COMMA.fullmatch, spaced)):
                continue
        return separator
    return _NO_SEPARATOR


def _header_and_first_sample(lines: list[Line], rows: list[list[str]]) -> tuple[int | None, int]:
    last = rows[len(rows) // 2 :][-21:]
    numeric = [
        column
        for column in range(max(map(len, last)))
        if 2 * sum(column < len(row) and _is_value(row[column]) for row in last) > len(last)
    ]

    def is_sample(i: int) -> bool:
        cells = [rows[i][column] for column in numeric if column < len(rows[i])]
        filled = [cell for cell in cells if not is_missing(cell)]
        return bool(filled) and all(map(_is_value, filled)) and not is_comment(lines[i][1])

    def follows_samples(i: int) -> bool:
        return i > 1 and is_sample(i - 1) and is_sample(i - 2)

    # A title may hold numbers too, so look for a run of samples and go back from there.
    count = len(rows)
    run = next((i for i in range(count) if all(map(is_sample, range(i, min(i + 8, count))))), count)
    timed = [i for i in range(run) if _names_time(rows[i]) and not follows_samples(i)]
    if timed and (timed[-1] == run - 1 or len(rows[timed[-1]]) > max(numeric, default=0)):
        at = timed[-1]
        if at == run - 1 or any(map(_is_value, rows[at + 1])) or is_comment(lines[at + 1][1]):
            named = at > 0 and _is_units(rows[at]) and len(rows[at - 1]) == len(rows[at])
            return at - named, at + 1
    titles = (
        i
        for i in reversed(range(run))
        if not (is_sample(i) or follows_samples(i) or _is_flawed_sample(lines[i], rows[i]))
    )
    first = next(titles, -1) + 1
    at = first - 2 if first > 1 and _is_units(rows[first - 1]) else first - 1
    if at < 0 or (len(numeric) > 1 and sum(map(bool, rows[at])) < 2):
        return None, first
    return (None if lines[at][1].startswith("%") and len(rows[at]) < len(numeric) else at), first


def _is_flawed_sample(line: Line, row: list[str]) -> bool:
    """Such a row must be reported as a sample, not taken for the header."""
    lost = all(map(is_missing, row)) and not _is_units(row)
    return not is_comment(line[1]) and (lost or 2 * sum(map(is_number, row)) > len(row))


def _names_time(row: list[str]) -> bool:
    return any(time_unit(cell) is not None for cell in row)


def _is_value(cell: str) -> bool:
    return is_number(cell) or clock_seconds(cell) is not None


def _is_units(row: list[str]) -> bool:
    cells = [cell for cell in row if cell.strip("-")]
    return all(
        _UNIT.fullmatch(cell) or cell.strip("()[]").casefold() in SECONDS_IN for cell in cells
    )


def _label(cell: str) -> str:
    return "".join(c for c in " ".join(cell.split()) if c.isprintable())


def _no_table(path: Path) -> RecordingError:
    return RecordingError(
        f"{path}: holds no table of samples in its first {_LINES} lines. phaseloop reads XDF, "
        "EDF, BDF, BrainVision, FIF, and text with a header row and one row for each sample."
    )
