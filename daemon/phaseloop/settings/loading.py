"""Reads a subject file, and says on which line it is wrong."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from phaseloop.settings import rules
from phaseloop.settings.document import Document
from phaseloop.settings.model import Subject
from phaseloop.settings.name import read_text
from phaseloop.settings.problems import first_problem
from phaseloop.settings.rules import SettingError


@dataclass(frozen=True)
class SubjectFile:
    path: Path
    document: Document
    subject: Subject

    @contextmanager
    def explain(self) -> Iterator[None]:
        """Add the file and the line to any SettingError raised inside."""
        try:
            yield
        except SettingError as error:
            raise self.document.located(error) from None


def load(path: Path) -> SubjectFile:
    document = Document(path, read_text(path))
    try:
        return SubjectFile(path, document, validate(document.content))
    except SettingError as error:
        raise document.located(error) from None


def validate(content: Any) -> Subject:
    """The subject that plain dictionaries and lists describe. Raises SettingError."""
    try:
        # By way of JSON, because strict validation takes a list for a tuple only from there.
        subject = Subject.model_validate_json(json.dumps(content, default=str))
    except ValidationError as error:
        raise first_problem(error, content) from None
    rules.check(subject)
    return subject
