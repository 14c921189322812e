"""The stimuli of a session, from a BIDS events file or a spreadsheet's version of one."""

import csv
import io
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from phaseloop.dsp.arrays import Flags, Floats
from phaseloop.errors import PhaseloopError
from phaseloop_drivers.encoding import decode

BLANKS = ("", "n/a", "na", "nan")


@dataclass(frozen=True)
class Stimuli:
    """Real and sham stimuli in order of time. A number that is not known is NaN."""

    onset_s: Floats
    duration_s: Floats
    sham: Flags
    condition: NDArray[np.str_]
    block: Floats
    target_deg: Floats
    ignored: int = 0  # rows of the file that were not stimuli

    @classmethod
    def of(
        cls,
        onset_s: ArrayLike,
        *,
        duration_s: ArrayLike = math.nan,
        sham: ArrayLike = False,
        condition: ArrayLike = "stim",
        block: ArrayLike = math.nan,
        target_deg: ArrayLike = math.nan,
        ignored: int = 0,
    ) -> "Stimuli":
        """Sort stimuli by onset. A single value stands for all of them."""
        order = np.argsort(np.asarray(onset_s, dtype=float), kind="stable")

        def column(values: ArrayLike) -> Floats:
            return np.broadcast_to(np.asarray(values, dtype=float), order.shape)[order]

        return cls(
            onset_s=column(onset_s),
            duration_s=column(duration_s),
            sham=column(sham) != 0,
            condition=np.broadcast_to(np.asarray(condition, dtype=str), order.shape)[order],
            block=column(block),
            target_deg=column(target_deg),
            ignored=ignored,
        )

    def labels(self) -> NDArray[np.str_]:
        """Each one's condition, with its target where that condition steps through a few."""
        labels = self.condition.astype(object)
        for name in np.unique(self.condition):
            aimed = (self.condition == name) & np.isfinite(self.target_deg)
            if 2 <= len(np.unique(self.target_deg[aimed])) <= 12:
                labels[aimed] = [f"{name} at {target:g}°" for target in self.target_deg[aimed]]
        return labels.astype(str)


def read_stimuli(events_tsv: Path) -> Stimuli:
    """Read an events file, which needs only an `onset` column.

    Where some rows have the trial type `stim`, other types but `sham` are left out. Otherwise
    every type but `sham` is a stimulus, and names its condition.
    """
    rows = _read_rows(events_tsv)
    kinds = {line: row.get("trial_type", "").lower() for line, row in rows.items()}
    kept = {n: row for n, row in rows.items() if kinds[n] in ("stim", "sham")}
    if "stim" not in kinds.values():
        kept = rows

    def numbers(name: str) -> list[float]:
        return [_number(row, name, f"{events_tsv}:{line}") for line, row in kept.items()]

    def condition(row: dict[str, str]) -> str:
        names = (row.get("condition", ""), row.get("trial_type", ""))
        return next((name for name in names if name.lower() not in BLANKS), "stim")

    if not kept:
        raise PhaseloopError(f"{events_tsv}: there are no events under the header.")
    return Stimuli.of(
        numbers("onset"),
        duration_s=numbers("duration"),
        sham=[kinds[line] == "sham" for line in kept],
        condition=[condition(row) for row in kept.values()],
        block=numbers("block"),
        target_deg=numbers("target_deg"),
        ignored=len(rows) - len(kept),
    )


def _read_rows(path: Path) -> dict[int, dict[str, str]]:
    """The rows under the header, by line number."""
    try:
        lines = io.StringIO(decode(path.read_bytes()), newline=None).readlines()
    except OSError as error:
        raise PhaseloopError(f"{path}: cannot read the events: {error.strerror}.") from None
    try:
        for start, line in enumerate(lines[:50]):
            delimiter = next((mark for mark in "\t;," if mark in line), "\t")
            names = [name.strip().lower() for name in next(csv.reader([line], delimiter=delimiter))]
            if "onset" in names:
                reader = csv.reader(lines[start + 1 :], delimiter=delimiter)
                cells = {n: [c.strip() for c in row] for n, row in enumerate(reader, start + 2)}
                break
        else:
            raise PhaseloopError(
                f'{path}: there is no "onset" column. Give each stimulus\'s time under that '
                "heading, in seconds from the first sample."
            )
    except csv.Error as error:
        raise PhaseloopError(f"{path}: this is not a table of events: {error}.") from None
    if names.count("onset") > 1:
        raise PhaseloopError(f'{path}: there are two "onset" columns. Remove one.')
    for number, row in cells.items():
        if any(row[len(names) :]):
            raise PhaseloopError(
                f"{path}:{number}: this row has more cells than the header. Save the file with "
                "tabs between its columns."
            )
    return {n: dict(zip(names, row, strict=False)) for n, row in cells.items() if any(row)}


def _number(row: dict[str, str], name: str, place: str) -> float:
    cell = row.get(name, "")
    try:
        value = float(cell.replace(",", "."))
    except ValueError:
        value = math.nan
    if math.isfinite(value) or (name != "onset" and cell.lower() in BLANKS):
        return value
    raise PhaseloopError(f'{place}: {name} is "{cell}", not a number. Correct or remove the row.')
