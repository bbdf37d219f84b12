"""Find the files of an openpilot route, however they were laid out on download."""

import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.recordings.folders import children

_FILE = re.compile(
    r"(?:(?P<segment>.*)--)?(?P<kind>[rq]log(?=(\.bz2|\.zst)?$)|[fe]camera(?=\.hevc$)|qcamera(?=\.ts$))(\.\w+)?", re.I
)
# What a browser or a file manager adds to a second copy. Only a name that gives its segment is known to be one.
_COPY = re.compile(r"(?P<name>.+--\d+--[a-z]+)(?: ?\(\d+\)|(?: -)? copy(?: \d+)?)(?P<suffix>\.\w+)?", re.I)
_RANGE = re.compile(r"(?P<only>-?\d{1,6})|(?P<first>-?\d{1,6})?:(?P<last>-?\d{1,6})?")
_DONGLE_ID = re.compile(r"[0-9a-f]{16}_")
_UNIQUE_NAME = re.compile(r"[0-9a-f]{16}_|[0-9a-f]{8}--[0-9a-z]{10}$")  # with a dongle id, or a random part
_LEFT_OUT = {"q": ("rlog",), "r": ("qlog",), "a": ()}  # by openpilot's selector, as in ROUTE/2:3/q
_SEGMENT = re.compile(r"(?:(?P<route>.+)--)?(?P<number>\d{1,6})")


class NotOneRecording(InputError):
    """A folder holds several recordings, or none near its top."""


@dataclass
class Segment:
    """One minute of a route: its files by kind (rlog, qlog, fcamera, ecamera, qcamera)."""

    number: int
    files: dict[str, Path] = field(default_factory=dict)


def is_segment_file(path: Path) -> bool:
    return not path.name.startswith(".") and _FILE.fullmatch(_original_name(path)) is not None


def find_segments(path: Path) -> list[Segment]:
    """The segments that `path` names, in order; none if it is not part of a route.

    It may be a folder of segments, one segment's folder, one of its files, or a route's name without `--<n>`.
    A route may be followed by `/2`, `/2:3`, `/2:` or `/-1`, and then by `/q`, `/r` or `/a`.
    """
    if path.is_file():
        return _segment_of(path)
    routes = _routes_in(path) if path.is_dir() else _routes_named(path)
    if not routes and not path.exists():
        return _selection(path)
    if len(routes) > 1:
        names = sorted(routes)
        raise NotOneRecording(
            f"{path} holds {len(names)} routes ({', '.join(names[:5])}{', ...' * (len(names) > 5)}). "
            f"Name one, as in {path / names[0]}"
        )
    return [segments[number] for segments in routes.values() for number in sorted(segments)]


def _routes_named(path: Path) -> dict[str, dict[int, Segment]]:
    """By a name with or without its dongle id, which may come before a `|`, a `_` or a `/`."""
    folder, name = path.parent, _route_key(path.name)
    if not folder.exists() and _DONGLE_ID.fullmatch(f"{folder.name}_"):
        folder, name = folder.parent, f"{folder.name}_{name}"
    names = {name, name.partition("_")[2] if _DONGLE_ID.match(name) else name}
    routes = _routes_in(folder) if folder.is_dir() else {}
    return {route: segments for route, segments in routes.items() if names & {route, route.split("_")[-1]}}


def _selection(path: Path) -> list[Segment]:
    """Part of a route. A range includes its end, as in openpilot's `replay` and unlike in its `LogReader`."""
    if path.name in _LEFT_OUT:
        segments = find_segments(path.parent)
        for segment in segments:
            segment.files = {kind: file for kind, file in segment.files.items() if kind not in _LEFT_OUT[path.name]}
        return [segment for segment in segments if segment.files]
    route, bounds = path.parent, _RANGE.fullmatch(path.name)
    if (named := _SEGMENT.fullmatch(path.name)) and named["route"]:
        route, bounds = path.parent / named["route"], _RANGE.fullmatch(named["number"])
    if bounds is None or not (segments := find_segments(route)):
        return []
    ends = int(bounds["only"] or bounds["first"] or 0), int(bounds["only"] or bounds["last"] or -1)
    first, last = (end if end >= 0 else segments[-1].number + 1 + end for end in ends)
    if chosen := [segment for segment in segments if first <= segment.number <= last]:
        return chosen
    there = ", ".join(str(segment.number) for segment in segments[:20]) + ", ..." * (len(segments) > 20)
    raise InputError(f"{path} names no segment that is there: the route has {there}")


def _segment_of(path: Path) -> list[Segment]:
    """The segment that a file belongs to. The file wins over its sibling of the other quality."""
    if _FILE.fullmatch(_original_name(path)) is None:
        return []
    segment = Segment(place_of(path)[1])
    for sibling in sorted(_files(path.parent), key=_is_copy):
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
    namesakes: dict[str, list[Path]] = {}
    for file in sorted(files, key=_is_copy):
        namesakes.setdefault(place_of(file)[0], []).append(file)
    routes: dict[str, dict[int, Segment]] = {}
    for name, members in namesakes.items():
        for file, route in zip(members, _told_apart(name, members), strict=True):
            number = place_of(file)[1]
            routes.setdefault(route, {}).setdefault(number, Segment(number)).files.setdefault(_kind(file), file)
    return routes


def _told_apart(name: str, files: list[Path]) -> list[str]:
    """Each file's route. Those of one `name`, such as two cars' `route/0/qcamera.ts`, get their folders' names too."""
    homes = [_home(file) for file in files]
    if len(set(homes)) == 1 or _UNIQUE_NAME.search(name):
        return [name] * len(files)
    roles = [(place_of(file)[1], _kind(file)) for file in files]
    if len({(role, file.stat().st_size) for role, file in zip(roles, files, strict=True)}) == len(set(roles)):
        return [name] * len(files)  # one route in several places, as when its logs are kept apart from its videos
    top = os.path.commonpath(homes)
    return ["_".join([*(part for part in home.relative_to(top).parts if part != name), name]) for home in homes]


def _home(file: Path) -> Path:
    """The folder that holds a file's whole route."""
    folder = Path(os.path.abspath(file)).parent
    return folder.parent if "--" not in file.name and _SEGMENT.fullmatch(folder.name) else folder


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
    return _original_name(path).lower().rpartition("--")[2].partition(".")[0]


def _original_name(path: Path) -> str:
    copy = _COPY.fullmatch(path.name)
    return copy["name"] + (copy["suffix"] or "") if copy else path.name


def _is_copy(path: Path) -> bool:
    return _original_name(path) != path.name


def misnamed_logs(segment: Segment) -> list[Path]:
    """Files beside a segment's that look like logs, but whose names do not say that they are this segment's."""
    beside = children(next(iter(segment.files.values())).parent)
    return [path for path in beside if re.search("[rq]log", path.name, re.I) and not is_segment_file(path)]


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
