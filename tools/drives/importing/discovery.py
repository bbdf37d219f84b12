"""Find every recording at or under some paths."""

import hashlib
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from selfdrive_e2e.drives.drive import MANIFEST_NAME
from selfdrive_e2e.drives.importing import kitti
from selfdrive_e2e.drives.importing.recording import Source
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.recordings.images import list_images
from selfdrive_e2e.recordings.reader import VIDEO_SUFFIXES
from selfdrive_e2e.recordings.segments import Segment, find_segments, group_segments, is_segment_file

REPLAY_SUMMARY = "summary.json"  # marks a folder that `replay` wrote
MAX_DEPTH = 8
MIN_IMAGES = 20  # fewer, found while searching, are stills and not a sequence


def find_sources(paths: Sequence[Path]) -> list[Source]:
    segment_files: list[Path] = []
    sources: dict[Path, Source] = {}
    for path in paths:
        count = len(segment_files)
        found = list(_search(path, segment_files, set(), 0)) if path.is_dir() else []
        if not path.is_dir():
            segment_files += [file for segment in find_segments(path) for file in segment.files.values()]
            if len(segment_files) == count and path.is_file():
                found = [Source("video", path.stem, 0, path)]
        if not found and len(segment_files) == count:
            holds = "holds no openpilot segments, comma2k19 segments, KITTI sequences, videos or films of images"
            raise InputError(f"{path} {holds if path.exists() else 'does not exist'}")
        sources |= {source.path.resolve(): source for source in found}
    for route, segments in group_segments(segment_files).items():
        for number, segment in sorted(segments.items()):
            following = (segments[number + 1],) if number + 1 in segments else ()
            sources[_first_file(segment).resolve()] = Source(
                "openpilot", route, number, _first_file(segment), (segment, *following)
            )
    return list(sources.values())


def folder_name(source: Source) -> str:
    """Safe in any file system. Two cameras' videos may share a name, so there the size and first bytes count too."""
    name = re.sub(r"[^\w.+-]+", "_", source.route.encode("utf-8", "replace").decode()).strip("._")[:48] or "drive"
    digest = hashlib.sha256(os.fsencode(source.route))
    if source.kind in ("video", "kitti"):
        path = kitti.image_folder(source.path) if source.kind == "kitti" else source.path
        assert path is not None
        sample = list_images(path)[0] if path.is_dir() else path
        with sample.open("rb") as file:
            digest.update(str(sample.stat().st_size).encode() + file.read(2**16))
        return f"{name}-{digest.hexdigest()[:6]}"
    return f"{name if name == source.route else f'{name}-{digest.hexdigest()[:6]}'}--{source.number}"


def _search(folder: Path, segment_files: list[Path], seen: set[Path], depth: int) -> Iterator[Source]:
    if folder.resolve() in seen or (folder / MANIFEST_NAME).exists():
        return
    seen.add(folder.resolve())
    if (folder / "global_pose").is_dir():
        place = folder.absolute()
        numbered = place.name.isdecimal()
        route = (place.parent if numbered else place).name.replace("|", "_")
        yield Source("comma2k19", route, int(place.name) if numbered else 0, folder)
        return
    if (folder / "calib.txt").is_file() and kitti.image_folder(folder):
        yield Source("kitti", f"kitti-{folder.absolute().name}", 0, folder)
        return
    children = sorted(child for child in folder.iterdir() if not child.name.startswith("."))
    replayed = (folder / REPLAY_SUMMARY).is_file()  # its log and overlay are the policy's own
    for child in children:
        if child.is_dir():
            if depth < MAX_DEPTH and os.access(child, os.R_OK | os.X_OK):
                yield from _search(child, segment_files, seen, depth + 1)
        elif not child.is_file() or (replayed and child.name in ("rlog.zst", "overlay.mp4")):
            continue
        elif is_segment_file(child):
            segment_files.append(child)
        elif child.suffix.lower() in VIDEO_SUFFIXES and not child.name.lower().endswith("dcamera.hevc"):
            yield Source("video", child.stem, 0, child)
    if len(list_images(folder)) >= MIN_IMAGES:
        yield Source("video", folder.absolute().name, 0, folder)


def _first_file(segment: Segment) -> Path:
    return next(iter(segment.files.values()))
