"""The keys of an experiment's protocol."""

import re
from typing import Literal, Self

from pydantic import (
    Field,
    field_validator,
    model_validator,
)

from phaseloop.settings.values import Angle, Name, Positive, Range
from phaseloop_drivers.section import Section

LONGEST_S = 1_000_000  # eleven days: beyond any session, so a longer time is a slip


class Condition(Section):
    kind: Literal["locked", "sham", "random_phase", "open_loop"] = "locked"
    name: Name | None = None
    target_deg: Angle | None = None
    code: int | None = Field(default=None, ge=1, le=255)

    @field_validator("name")
    @classmethod
    def _stays_text_in_a_table(cls, name: str | None) -> str | None:
        text = (name or "").strip()
        if '"' in text:
            raise ValueError("a double quote would break the table of events. Use ' instead")
        if text.lower() == "n/a":
            raise ValueError("in the table of events this means a missing value. Choose another")
        signed_number = re.match(r"[-+]\.?\d", text) and not re.search(r"[=|!&]|[^\W\d]\(", text)
        if text.startswith(("=", "@", "+", "-")) and not signed_number:
            raise ValueError(
                "a spreadsheet would take this for a formula. Start with a letter or a number"
            )
        return name

    @model_validator(mode="after")
    def _aims_only_if_locked(self) -> Self:
        if self.target_deg is not None and self.kind in ("random_phase", "open_loop"):
            raise ValueError(f"{self.kind} has no target. Remove target_deg")
        return self

    @property
    def takes_target(self) -> bool:
        """Whether it aims at `rhythm.target_deg`."""
        return self.target_deg is None and self.kind in ("locked", "sham")

    @property
    def label(self) -> str:
        target = "" if self.target_deg is None else f"_{self.target_deg:g}"
        return self.name or self.kind + target


class Burst(Section):
    pulses: int = Field(ge=2, le=1000)
    interval_ms: Positive


class Search(Section):
    goal: Literal["suppress", "enhance"] = "suppress"
    blocks: int = Field(default=20, ge=4, le=100)
    then: Literal["exit", "stimulate"] = "exit"


class Protocol(Section):
    conditions: tuple[Condition, ...] = Field(default=(Condition(),), min_length=1, max_length=100)
    block_s: float | None = Field(default=None, ge=0.01, le=LONGEST_S)
    block_triggers: int | None = Field(default=None, ge=1, le=1_000_000)
    rest_s: float = Field(default=0, ge=0, le=LONGEST_S)
    baseline_s: float = Field(default=0, ge=0, le=LONGEST_S)
    repeats: int = Field(default=1, ge=1, le=1000)
    order: Literal["random", "listed"] = "random"
    seed: int | None = Field(default=None, ge=0)
    blind: bool = False
    on_request: bool = False
    burst: Burst | None = None
    interval_ms: Range | None = None
    search: Search | None = None

    @property
    def pulses(self) -> int:
        """For each trigger."""
        return self.burst.pulses if self.burst else 1

    @property
    def has_blocks(self) -> bool:
        return self.block_s is not None or self.block_triggers is not None

    @property
    def blocks(self) -> int:
        return self.search.blocks if self.search else len(self.conditions) * self.repeats

    @property
    def goes_on(self) -> bool:
        """Whether an endless block at the best phase may follow the last."""
        return self.search is not None and self.search.then == "stimulate"

    @property
    def duration_s(self) -> float | None:
        if self.block_s is None:
            return None
        return self.baseline_s + self.blocks * self.block_s + (self.blocks - 1) * self.rest_s
