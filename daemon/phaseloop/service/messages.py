"""What the control socket accepts. docs/experiments.md describes each message for users.

A message that could stimulate is taken exactly as written or not at all: a misspelt key must not
give a pulse at the default target. One that only asks or disarms is never refused for its keys.
"""

import json
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError, field_validator

from phaseloop.errors import PhaseloopError
from phaseloop.service.remote import FIRE_TIMEOUT_S, Message
from phaseloop.settings.problems import wrong_value
from phaseloop.settings.values import Angle, printable_text

LONGEST_TIMEOUT_S = 3600  # so that milliseconds, given by mistake, are mostly refused
LONGEST_LABEL = 1000  # characters: room for a line of JSON, but not for a file
OLDEST_MESSAGE_S = 60.0  # longer than any client waits for a stalled daemon to take its message


class _Strict(BaseModel):
    model_config = ConfigDict(strict=True, extra="forbid", allow_inf_nan=False, frozen=True)


Kind = TypeVar("Kind", bound=_Strict)


class Arm(_Strict):
    reset: bool = False
    settings: dict[str, Any] | None = None  # of the operator's file, if that is not the daemon's


class SetTarget(_Strict):
    target_deg: Angle


class _Stamped(_Strict):
    sent_s: float | None = None  # on the monotonic clock

    def sent(self, now: float) -> float:
        if self.sent_s is None:
            return now
        if not now - OLDEST_MESSAGE_S <= self.sent_s <= now:
            raise PhaseloopError(
                f"sent_s: this is {self.sent_s - now:+.6g} s from the daemon's clock. Read "
                "CLOCK_MONOTONIC in seconds just before sending, or leave the key out."
            )
        return self.sent_s


class Mark(_Stamped):
    label: Annotated[
        str, Field(min_length=1, max_length=LONGEST_LABEL), AfterValidator(printable_text)
    ]


class Fire(_Stamped):
    target_deg: Angle | None = None
    code: int | None = Field(default=None, ge=1, le=255)
    timeout_s: float = Field(default=FIRE_TIMEOUT_S, gt=0, le=LONGEST_TIMEOUT_S)

    @field_validator("target_deg", "code", mode="before")
    @classmethod
    def _given(cls, value: Any) -> Any:
        if value is None:  # which is how MATLAB encodes NaN
            raise ValueError("null will not do. Give a number, or leave the key out")
        return value

    @field_validator("code", mode="before")
    @classmethod
    def _whole(cls, value: Any) -> Any:
        return int(value) if isinstance(value, float) and value.is_integer() else value


def checked(kind: type[Kind], message: Message) -> Kind:
    try:
        return kind.model_validate({key: message[key] for key in message if key != "command"})
    except ValidationError as error:
        found = min(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
    key = json.dumps("".join(map(str, found["loc"][:1]))[:60])
    match found["type"]:
        case "extra_forbidden" | "invalid_key":
            problem = f"unknown key. Use {', '.join(kind.model_fields)}"
        case "missing":
            problem = "missing. Add it"
        case "value_error":
            problem = found["msg"].removeprefix("Value error, ")
        case _:
            problem = wrong_value(found)
    raise PhaseloopError(f"{message['command']}: {key[1:-1]}: {problem}.")
