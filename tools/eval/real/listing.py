"""From the paths and lists that a user names, to the recordings, drives and stills that are scored."""

import os
import tomllib
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from selfdrive_e2e.drives.drive import find_drives
from selfdrive_e2e.drives.importing.discovery import find_sources, folder_name
from selfdrive_e2e.drives.importing.listing import problem_in, read_table
from selfdrive_e2e.drives.importing.recording import Source
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.eval.real.stills import has_labelled_stills
from selfdrive_e2e.recordings.footage import Hints
from selfdrive_e2e.recordings.images import is_image
from selfdrive_e2e.recordings.spreadsheet import decoded

MAX_LIST_BYTES = 1 << 20


class Rules(BaseModel):
    """What a list may say of a recording, besides its `Hints`."""

    model_config = ConfigDict(frozen=True, extra="forbid", strict=True)

    steering: bool = True  # False: the driven path is no example to follow
    left_hand_traffic: bool = False
    checks: list[Literal["lane", "calm", "mirror", "recovery", "no_road"]] = []
    lead_m: Annotated[float, Field(gt=0)] | None = None  # the true lead of one still; inf if it has none


class _List(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)

    format_version: Literal[1]
    root: str = "."
    recording: Annotated[list[dict[str, Any]], Field(min_length=1)]


@dataclass(frozen=True)
class Entry:
    name: str
    path: Path
    source: Source | Literal["drive", "stills"]
    hints: Hints
    rules: Rules


def find_entries(paths: Sequence[Path], hints: Hints) -> list[Entry]:
    """`hints` are for the paths that are not lists. What is named twice is scored once, as it was last described."""
    if hints != Hints() and all(map(_is_list, paths)):
        raise InputError("flags that describe footage do not reach a list's recordings: put them in the list")
    entries: dict[Path, Entry] = {}
    for path in paths:
        found = _read_list(path) if _is_list(path) else _entries(path, path.parent, hints, Rules())
        entries |= {entry.path.resolve(): entry for entry in found}
    return _told_apart(list(entries.values()))


def _told_apart(entries: list[Entry]) -> list[Entry]:
    """Namesakes get as much of their paths as differs."""
    for name in [name for name, count in Counter(entry.name for entry in entries).items() if count > 1]:
        shared = os.path.commonpath([os.path.abspath(entry.path.parent) for entry in entries if entry.name == name])
        entries = [replace(one, name=os.path.relpath(one.path, shared)) if one.name == name else one for one in entries]
    return entries


def _is_list(path: Path) -> bool:
    return path.suffix.lower() == ".toml" and not path.is_dir()


def _entries(path: Path, named_from: Path, hints: Hints, rules: Rules) -> list[Entry]:
    def entry(place: Path, source: Source | Literal["drive", "stills"]) -> Entry:
        name = os.path.relpath(os.path.abspath(place), os.path.abspath(named_from))
        if isinstance(source, Source) and source.kind == "openpilot":  # its path is just one of its files
            name = str(source)
        return Entry(Path(os.path.abspath(place)).name if name == "." else name, place, source, hints, rules)

    path = path.absolute()
    if rules.lead_m is not None and not (path.is_file() and is_image(path)):
        raise InputError(f"lead_m goes with one image, which {path} is not")
    if path.is_file() and is_image(path):
        return [entry(path, "stills")]
    drives = [entry(drive, "drive") for drive in find_drives(path)] if path.is_dir() else []
    if has_labelled_stills(path):
        return [*drives, entry(path, "stills")]
    try:
        sources = find_sources([path], stream=hints.stream)
    except InputError:
        if not drives:
            raise
        sources = []
    if hints.motion and len(sources) != 1:
        raise InputError("a table of motion goes with one video. For several, put NAME.csv beside each NAME.mp4")
    if drives:  # a recording that lies beside its own import counts once
        imports = set(map(folder_name, sources))
        drives = [drive for drive in drives if drive.path.parent.name not in imports]
    return drives + [entry(one.path, "stills" if has_labelled_stills(one.path) else one) for one in sources]


def _read_list(path: Path) -> Iterator[Entry]:
    if not path.is_file() or path.stat().st_size > MAX_LIST_BYTES:
        raise InputError(f"{path} must be a file of at most 1 MiB" if path.exists() else f"{path} does not exist")
    try:
        listed = _List.model_validate(tomllib.loads(decoded(path.read_bytes())))
    except ValidationError as error:
        raise InputError(f"{path}: {problem_in(error)}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not readable TOML: {error}") from None
    root = path.parent / os.path.expanduser(listed.root)
    for number, table in enumerate(listed.recording, 1):
        try:
            places, hints, rules = read_table(table, root, Rules)
            for place in places:
                yield from _entries(place, root, hints, rules)
        except (InputError, ValueError) as error:  # a root with a null byte raises the latter
            raise InputError(f"{path}, recording {number}: {error}") from None
