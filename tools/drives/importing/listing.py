"""One table of a list of recordings: their paths, their `Hints`, and whatever else the list's reader asks for."""

import os
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, TypeVar

from pydantic import TypeAdapter, ValidationError

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.recordings.footage import Hints

Rest = TypeVar("Rest")
_HINT_NAMES = {entry.name for entry in fields(Hints)}


def read_table(table: dict[str, Any], root: Path, rest_type: type[Rest]) -> tuple[list[Path], Hints, Rest]:
    """Its paths start from `root`. `rest_type` takes the other keys, and must forbid those that it does not know."""
    named = table.get("path")
    names = named if isinstance(named, list) else [named]
    if not names or not all(isinstance(name, str) and name and "\0" not in name for name in names):
        raise InputError("it needs a path, or a list of paths")
    others = {name: value for name, value in table.items() if name not in {"path", *_HINT_NAMES}}
    try:
        rest = TypeAdapter(rest_type).validate_python(others)
        hints = TypeAdapter(Hints).validate_python({name: table[name] for name in _HINT_NAMES & table.keys()})
    except ValidationError as error:
        raise InputError(problem_in(error)) from None
    hints = replace(hints, motion=hints.motion and (root / os.path.expanduser(hints.motion)).absolute())
    return [root / os.path.expanduser(str(name)) for name in names], hints, rest


def problem_in(error: ValidationError) -> str:
    problem = error.errors()[0]
    unknown = problem["type"] in ("extra_forbidden", "unexpected_keyword_argument")
    return ": ".join([*map(str, problem["loc"][:1]), "there is no such setting" if unknown else problem["msg"]])
