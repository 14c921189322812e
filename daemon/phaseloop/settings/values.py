"""Kinds of value that several sections of the subject file share."""

from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    Field,
)


def rising(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] >= pair[1]:
        raise ValueError("give the lower value first, then a higher one")
    return pair


def printable_text(text: str) -> str:
    if not text.isprintable() or text.isspace():
        raise ValueError("give visible text, on one line")
    return text


def label_or_weights(value: Any) -> Any:
    if isinstance(value, dict):
        if not all(type(w) in (int, float) and abs(w) < 1e12 for w in value.values()):
            raise ValueError("each weight must be a finite number, as in {C3: 1, Cz: -0.25}")
        if not any(value.values()):
            raise ValueError("give at least one channel a weight other than 0")
    elif not isinstance(value, str) or not value:
        raise ValueError("give a label such as O2, or weights such as {O1: 1, O2: 1}")
    return value


Positive = Annotated[float, Field(gt=0)]
Angle = Annotated[float, Field(ge=-360, le=360)]
Percent = Annotated[float, Field(ge=0, le=100)]
Range = Annotated[tuple[Positive, Positive], AfterValidator(rising)]
Name = Annotated[str, Field(min_length=1, max_length=100), AfterValidator(printable_text)]
