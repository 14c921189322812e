"""Reads a subject file, and says on which line it is wrong."""

import difflib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails
from ruamel.yaml import YAML, events
from ruamel.yaml.constructor import DuplicateKeyError
from ruamel.yaml.error import MarkedYAMLError, YAMLError

from phaseloop.errors import SubjectFileError
from phaseloop.settings import rules
from phaseloop.settings.model import Subject
from phaseloop.settings.name import read_text
from phaseloop.settings.rules import Key, SettingError
from phaseloop_drivers.errors import DriverError
from phaseloop_drivers.outputs import OUTPUTS
from phaseloop_drivers.sources import SOURCES

MOST_LEVELS = 12
MOST_VALUES = 10_000


@dataclass(frozen=True)
class SubjectFile:
    path: Path
    document: Any  # as parsed, with its comments and line numbers
    subject: Subject

    @contextmanager
    def explain(self) -> Iterator[None]:
        """Add the file and the line to any SettingError raised inside."""
        try:
            yield
        except SettingError as error:
            raise _located(self.path, self.document, error) from None


def load(path: Path) -> SubjectFile:
    document = _parse(path)
    try:
        subject = validate(_plain(document, (), iter(range(MOST_VALUES))))
    except SettingError as error:
        raise _located(path, document, error) from None
    return SubjectFile(path, document, subject)


def validate(content: Any) -> Subject:
    """The subject that plain dictionaries and lists describe. Raises SettingError."""
    try:
        # By way of JSON, because strict validation takes a list for a tuple only from there.
        subject = Subject.model_validate_json(json.dumps(content, default=str))
    except ValidationError as error:
        # A misspelt key also leaves one missing; the misspelling is the cause.
        first = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
        raise SettingError(first["loc"], _problem(first, content)) from None
    rules.check(subject)
    return subject


def _parse(path: Path) -> Any:
    try:
        text = read_text(path)
        _refuse_deep_nesting(path, text)
        yaml = YAML()
        yaml.preserve_quotes = True
        document = yaml.load(text)
    except MarkedYAMLError as error:
        raise SubjectFileError(_syntax_problem(path, error)) from None
    except (YAMLError, DriverError, ValueError, TypeError, KeyError, AssertionError) as error:
        reason = str(error).partition("\n")[0]
        raise SubjectFileError(
            f"{path}: not YAML text ({reason}). Save it as plain text."
        ) from None
    if not isinstance(document, dict):
        raise SubjectFileError(f"{path}:1: no settings. `phaseloop init alpha` prints an example.")
    return document


def _refuse_deep_nesting(path: Path, text: str) -> None:
    depth = 0
    for event in YAML().parse(text):
        depth += isinstance(event, events.CollectionStartEvent)
        depth -= isinstance(event, events.CollectionEndEvent)
        if depth > MOST_LEVELS:
            raise SubjectFileError(
                f"{path}:{event.start_mark.line + 1}: nested more than {MOST_LEVELS} deep. "
                "Check the brackets."
            )


def _syntax_problem(path: Path, error: MarkedYAMLError) -> str:
    mark = error.problem_mark or error.context_mark
    where = f"{path}:{mark.line + 1}" if mark else str(path)
    if isinstance(error, DuplicateKeyError):
        key = str(error.problem).split('"')[1]
        return f"{where}: {key}: duplicate key. Keep one of the two."
    remedy = "Check the indentation, colons and quotes here and on the line above"
    if "\\t" in str(error.problem):
        remedy = "Indent with spaces, not tabs"
    return f"{where}: not valid YAML: {error.problem}. {remedy}."


def _plain(node: Any, key: Key, budget: Iterator[int]) -> Any:
    """Plain containers, with aliases spelt out within bounds."""
    if len(key) > MOST_LEVELS or next(budget, None) is None:
        raise SettingError(
            key[:2], f"over {MOST_VALUES} values or {MOST_LEVELS} levels. Remove some"
        )
    if isinstance(node, dict):
        return {str(name): _plain(value, (*key, name), budget) for name, value in node.items()}
    if isinstance(node, list):
        return [_plain(value, (*key, k), budget) for k, value in enumerate(node)]
    return node


def _located(path: Path, document: Any, error: SettingError) -> SubjectFileError:
    line, node = 0, document
    for part in error.key:
        try:
            line, node = node.lc.data[part][0], node[part]
        except (AttributeError, KeyError, IndexError, TypeError):
            break
    message = str(error)
    return SubjectFileError(f"{path}:{line + 1}: {message}{'' if message[-1] in '.?' else '.'}")


def _problem(error: ErrorDetails, content: Any) -> str:
    kind, given = error["type"], json.dumps(error["input"], default=str, ensure_ascii=False)[:60]
    if kind == "extra_forbidden":
        known = _keys_at(error["loc"][:-1], content)
        close = difflib.get_close_matches(str(error["loc"][-1]).lower(), known, n=1)
        if close:
            return f'unknown key. Did you mean "{close[0]}"?'
        return f"unknown key. Remove it, or use one of {', '.join(known)}"
    if kind == "missing":
        return "missing. Add it"
    if kind == "value_error":
        return error["msg"].removeprefix("Value error, ")
    remedy = {
        "string_type": "Give text, in quotes if it looks like a number",
        "float_type": "Give a plain number, with a decimal point and no quotes or unit",
        "bool_type": "Give true or false",
        "model_type": "Give keys, indented beneath this one",
        "tuple_type": "Give a list, in square brackets",
    }.get(kind, error["msg"].replace("Input should be", "It must be"))
    return f"{'an empty value' if error['input'] is None else given} will not do. {remedy}"


def _keys_at(key: Key, content: Any) -> list[str]:
    model: type[BaseModel] = Subject
    for part in key:
        if model is Subject and part in ("source", "output"):
            model = (SOURCES if part == "source" else OUTPUTS)[content[part]["kind"]]
        elif isinstance(part, str):
            hint = model.model_fields[part].annotation
            options = (hint, *get_args(hint))
            model = next(o for o in options if isinstance(o, type) and issubclass(o, BaseModel))
    return list(model.model_fields)
