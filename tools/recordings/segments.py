"""Find the files of an openpilot route, however they were laid out on download."""

import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from selfdrive_e2e.errors import InputError

_FILE = re.compile(
    r"(?:(?P<segment>.*)--)?(?P<kind>[rq]log(?=(\.bz2|\.zst)?$)|[fe]camera(?=\.hevc$)|qcamera(?=\.ts$))(\.\w+)?", re.I
)
_SEGMENT = re.compile(r"(?:(?P<route>.+)--)?(?P<number>\d{1,6})")


@dataclass
class Segment:
    """One minute of a route: its files by kind (rlog, qlog, fcamera, ecamera, qcamera)."""

    number: int
    files: dict[str, Path] = field(default_factory=dict)


def is_segment_file(path: Path) -> bool:
    return not path.name.startswith(".") and _FILE.fullmatch(path.name) is not None


def find_segments(path: Path) -> list[Segment]:
    """The segments that `path` names, in order; none if it is not part of a route.

    It may be a folder of segments, one segment's folder, one of its files, or a route's name without `--<n>`.
    """
    if path.is_dir():
        routes = _routes_in(path)
    elif path.is_file():
        return _segment_of(path)
    else:
        routes = _routes_in(path.parent) if path.parent.is_dir() else {}
        name = _route_key(path.name)
        routes = {route: segments for route, segments in routes.items() if name in (route, route.split("_")[-1])}
    if len(routes) > 1:
        names = sorted(routes)
        raise InputError(
            f"{path} holds {len(names)} routes ({', '.join(names[:5])}{', ...' * (len(names) > 5)}). "
            f"Name one, as in {path / names[0]}"
        )
    return [segments[number] for segments in routes.values() for number in sorted(segments)]


def _segment_of(path: Path) -> list[Segment]:
    """The segment that a file belongs to. The file wins over its sibling of the other quality."""
    named = _FILE.fullmatch(path.name)
    if named is None:
        return []
    segment = Segment(place_of(path)[1])
    for sibling in _files(path.parent):
        if place_of(sibling) == place_of(path):
            segment.files.setdefault(_kind(sibling), sibling)
    for better in {"qlog": ["rlog"], "qcamera": ["fcamera", "ecamera"]}.get(_kind(path), []):
        segment.files.pop(better, None)
    segment.files[_kind(path)] = path
    return [segment]


def _routes_in(folder: Path) -> dict[str, dict[int, Segment]]:
    files = _files(folder)
    if not any(_kind(file).endswith("camera") for file in files):
        # A lone rlog beside segment folders is an earlier replay's output.
        files = list(_files_in_segment_folders(folder, depth=2)) or files
    return group_segments(files)


def group_segments(files: Iterable[Path]) -> dict[str, dict[int, Segment]]:
    """Segment files by route and number."""
    routes: dict[str, dict[int, Segment]] = {}
    for file in files:
        route, number = place_of(file)
        routes.setdefault(route, {}).setdefault(number, Segment(number)).files.setdefault(_kind(file), file)
    return routes


def _files_in_segment_folders(folder: Path, depth: int) -> Iterator[Path]:
    for child in sorted(folder.iterdir()):
        if child.name.startswith(".") or not child.is_dir() or not os.access(child, os.R_OK | os.X_OK):
            continue
        if _SEGMENT.fullmatch(child.name) and (files := _files(child)):
            yield from files
        elif depth > 1:
            yield from _files_in_segment_folders(child, depth - 1)


def _files(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if is_segment_file(path) and path.is_file())


def _kind(path: Path) -> str:
    return path.name.lower().rpartition("--")[2].partition(".")[0]


def place_of(path: Path) -> tuple[str, int]:
    """A file's route and segment number, from its own name or else its folder's."""
    folder = path.absolute().parent
    name = path.name.rpartition("--")[0] or folder.name
    named = _SEGMENT.fullmatch(name)
    if named is None:
        return _route_key(name), 0
    return _route_key(named["route"] or folder.parent.name), int(named["number"])


def _route_key(name: str) -> str:
    return name.replace("|", "_")
