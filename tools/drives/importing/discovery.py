"""Find every recording at or under some paths."""

import hashlib
import logging
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from selfdrive_e2e.drives.drive import MANIFEST_NAME
from selfdrive_e2e.drives.importing.recording import Source
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.recordings.cards import MAX_DEPTH, Videos, forward_drives, group_videos, holds_film
from selfdrive_e2e.recordings.clip import Clip
from selfdrive_e2e.recordings.containers import StreamChoice
from selfdrive_e2e.recordings.data_sets.layouts import LAYOUTS, Layout, find_data_set
from selfdrive_e2e.recordings.footage import Hints
from selfdrive_e2e.recordings.images import list_images
from selfdrive_e2e.recordings.reader import clip_files, open_clip, open_videos
from selfdrive_e2e.recordings.segments import Segment, find_segments, group_segments, is_segment_file
from selfdrive_e2e.recordings.video import Warn

REPLAY_SUMMARY = "summary.json"  # marks a folder that `replay` wrote
_log = logging.getLogger(__name__)


def find_sources(paths: Sequence[Path], warn: Warn = _log.warning, stream: StreamChoice = None) -> list[Source]:
    """Videos that are named together are sorted out as those of a folder are. One named alone is always taken."""
    segment_files: list[Path] = []
    sources: dict[Path, Source] = {}
    named: list[Path] = []
    for path in paths:
        count = len(segment_files)
        found = []
        if path.is_dir():
            found = [*map(_video_source, forward_drives(path, warn, stream)), *_search(path, segment_files, set(), 0)]
            found.sort(key=lambda source: source.path)
        if path.is_file() and (data_set := find_data_set(path)):
            found = [_data_set_source(*data_set)]
        elif not path.is_dir():
            segment_files += [file for segment in find_segments(path) for file in segment.files.values()]
            if len(segment_files) == count and path.is_file():
                named.append(path)
                continue
        if not found and len(segment_files) == count:
            holds = "holds no openpilot segments, known data set, videos or films of images of the road ahead"
            raise InputError(f"{path} {holds if path.exists() else 'does not exist'}")
        sources |= {source.path.resolve(): source for source in found}
    taken = {video.resolve() for source in sources.values() for video in source.videos}
    named = list({path.resolve(): path for path in named if path.resolve() not in taken}.values())
    drives = group_videos(named, warn, stream) if len(named) > 1 else []
    for videos in sorted(drives or [(path,) for path in named], key=lambda videos: named.index(videos[0])):
        sources[videos[0].resolve()] = _video_source(videos)
    for route, segments in group_segments(segment_files).items():
        for number, segment in sorted(segments.items()):
            following = (segments[number + 1],) if number + 1 in segments else ()
            sources[_first_file(segment).resolve()] = Source(
                "openpilot", route, number, _first_file(segment), (segment, *following)
            )
    return list(sources.values())


def clip_of(source: Source, hints: Hints, warn: Warn) -> Clip:
    """A source of the kind "video": a card's files, one file, or a folder of images."""
    return open_videos(source.videos, hints, warn) if source.videos else open_clip(source.path, hints, warn)


def source_files(source: Source, hints: Hints) -> list[Path]:
    """All that its drives are made from, found without decoding any of it."""
    if source.kind == "openpilot":
        own, *following = (segment.files for segment in source.segments)
        return [*own.values(), *(files[kind] for files in following for kind in ("rlog", "qlog") if kind in files)]
    if source.kind == "video":
        files = [file for path in source.videos or [source.path] for file in clip_files(path, hints)]
    else:
        files = LAYOUTS[source.kind].files(source.path)
    return [file for file in (*files, hints.motion) if file and file.is_file()]


def folder_name(source: Source) -> str:
    """Safe in any file system. Two cameras' videos may share a name, so there the size and first bytes count too."""
    name = re.sub(r"[^\w.+-]+", "_", source.route.encode("utf-8", "replace").decode()).strip("._")[:48] or "drive"
    digest = hashlib.sha256(os.fsencode(source.route))
    if source.kind in ("video", "kitti", "udacity"):
        if source.kind == "video":
            sample = list_images(source.path)[0] if source.path.is_dir() else source.path
        else:
            sample = LAYOUTS[source.kind].files(source.path)[0]
        with sample.open("rb") as file:
            digest.update(str(sample.stat().st_size).encode() + file.read(2**16))
        return f"{name}-{digest.hexdigest()[:6]}"
    return f"{name if name == source.route else f'{name}-{digest.hexdigest()[:6]}'}--{source.number}"


def _search(folder: Path, segment_files: list[Path], seen: set[Path], depth: int) -> Iterator[Source]:
    if folder.resolve() in seen or (folder / MANIFEST_NAME).exists():
        return
    seen.add(folder.resolve())
    if data_set := find_data_set(folder):
        yield _data_set_source(*data_set)
        return
    children = sorted(child for child in folder.iterdir() if not child.name.startswith("."))
    replayed = (folder / REPLAY_SUMMARY).is_file()  # its log is the policy's own
    for child in children:
        if child.is_dir():
            if depth < MAX_DEPTH and os.access(child, os.R_OK | os.X_OK):
                yield from _search(child, segment_files, seen, depth + 1)
        elif not child.is_file() or (replayed and child.name == "rlog.zst"):
            continue
        elif is_segment_file(child):
            segment_files.append(child)
    if holds_film(folder):
        yield Source("video", folder.absolute().name, 0, folder)


def _video_source(videos: Videos) -> Source:
    return Source("video", videos[0].stem, 0, videos[0], videos=videos if len(videos) > 1 else ())


def _data_set_source(layout: Layout, folder: Path) -> Source:
    place = Path(os.path.abspath(folder))
    if layout.kind == "comma2k19":
        numbered = place.name.isdecimal()
        route = (place.parent if numbered else place).name.replace("|", "_")
        return Source("comma2k19", route, int(place.name) if numbered else 0, folder)
    return Source(layout.kind, f"kitti-{place.name}" if layout.kind == "kitti" else place.name, 0, folder)


def _first_file(segment: Segment) -> Path:
    return next(iter(segment.files.values()))
