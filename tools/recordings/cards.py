"""A dashcam's card: which files look forward, and which of those follow one another as a drive."""

import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import av

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.recordings.camera_clock import STAMP, stamp_in_file, stamp_in_name
from selfdrive_e2e.recordings.containers import VIEW_WORDS, StreamChoice, open_video
from selfdrive_e2e.recordings.data_sets.layouts import find_data_set
from selfdrive_e2e.recordings.folders import children, named
from selfdrive_e2e.recordings.images import MIN_FILM_IMAGES, list_images
from selfdrive_e2e.recordings.segments import is_segment_file
from selfdrive_e2e.recordings.video import VIDEO_SUFFIXES, Warn

MAX_DEPTH = 8
MAX_SEAM_S = 5.0  # lost or repeated between two files of one drive
_GOPRO_CHAPTER = re.compile(r"G(?:OPR|[HXP](\d\d))(\d{4})", re.I)
_COUNTED = re.compile(r"[a-z_]+\d{3,}(?:_?[a-z])?", re.I)  # GRMN0012, MOVI0003F
_PREVIEW_FOLDER = re.compile(r"thumb(nail)?s?|thm|small|photos?", re.I)
_LETTERS = {"f": "front", "a": "front", "r": "rear", "b": "rear", "i": "cabin"} | dict.fromkeys("cdlt", "other")

Videos = tuple[Path, ...]  # one drive's, in order


def forward_drives(folder: Path, warn: Warn, stream: StreamChoice = None) -> list[Videos]:
    """The forward-facing drives in the videos at or under `folder`. Each is for `reader.open_videos`.

    Routes, data sets and the outputs of earlier replays are passed over. `stream` may ask for another camera.
    """
    return group_videos(list(_videos_under(folder, set(), MAX_DEPTH)), warn, stream)


def group_videos(videos: Sequence[Path], warn: Warn, stream: StreamChoice = None) -> list[Videos]:
    """`videos` as drives, without other cameras' files and previews, which `warn` is told of."""
    wanted = stream if isinstance(stream, str) else "front"
    root = Path(os.path.commonpath([os.path.abspath(video.parent) for video in videos] or ["/"]))
    views = {video: _view_of(video, root) for video in videos}
    if "front" not in views.values() and None not in views.values() and "other" in views.values():
        views = dict.fromkeys(views)  # the letters meant something else
    left_out = [video for video, view in views.items() if view not in (wanted, None)]
    if left_out:
        count = f"{len(left_out)} file{'s' * (len(left_out) > 1)}"
        warn(f"left out {count} from other cameras than the {wanted} one, or previews, such as {left_out[0]}")
    kept = [video for video, view in views.items() if view in (wanted, None)]
    if len(kept) < 2:
        return [(video,) for video in kept]
    return sorted(_joined(kept, stream))


def holds_film(folder: Path) -> bool:
    """Whether a folder's images are frames of one film, and not a card's thumbnails or photos."""
    images = list_images(folder)
    if len(images) < MIN_FILM_IMAGES:
        return False
    stamps = set(map(stamp_in_name, images))
    if _PREVIEW_FOLDER.fullmatch(folder.name) and None not in stamps and len(stamps) > len(images) / 4:
        return False
    stems = {child.stem for child in children(folder) if child.suffix.lower() in VIDEO_SUFFIXES}
    return sum(image.stem in stems for image in images) < len(images) / 2


def is_own_video(path: Path) -> bool:
    """A video that is no part of a route, and that no replay wrote."""
    if path.suffix.lower() not in VIDEO_SUFFIXES or is_segment_file(path) or not os.path.isfile(path):
        return False
    replayed = path.name == "overlay.mp4" and os.path.isfile(path.with_name("summary.json"))
    return not replayed and not path.name.lower().endswith("dcamera.hevc")


def _videos_under(folder: Path, seen: set[Path], depth: int) -> Iterator[Path]:
    if folder.resolve() in seen or not os.access(folder, os.R_OK | os.X_OK) or find_data_set(folder):
        return
    seen.add(folder.resolve())
    for child in children(folder):
        if is_own_video(child):
            yield child
        elif depth and os.path.isdir(child):
            yield from _videos_under(child, seen, depth - 1)


def _view_of(video: Path, root: Path) -> str | None:
    """The camera that its name or its folder's gives. An ordinary title, such as "way back", gives none."""
    stem, place = video.stem.lower(), Path(os.path.abspath(video))
    folders = [name.lower() for name in place.parent.relative_to(root).parts]
    if any(map(_PREVIEW_FOLDER.fullmatch, folders[-1:])) and stamp_in_name(video):
        return "preview"
    if stem == "event" and named(video.parent, "event.json"):  # Tesla's
        return "preview"
    stamp = STAMP.search(video.stem)
    tag = stem[stamp.end() :] if stamp else re.sub(r"^[a-z_]*\d{3,}", "", stem)
    words = re.findall("[a-z]+", tag)
    if {"repeater", "pillar"} & set(words):
        return "other"
    if len(words) == 1 and words[0] in VIEW_WORDS:
        return VIEW_WORDS[words[0]]
    if channel := stamp and re.match(r"ch0?(\d)", stem):
        return "front" if channel[1] == "1" else "other"
    if (stamp or tag != stem) and (view := _view_of_letters(words)):
        return view
    return next((VIEW_WORDS[name] for name in folders[::-1] if name in VIEW_WORDS), None)


def _view_of_letters(words: list[str]) -> str | None:
    """A letter for the camera, perhaps with one for the kind of recording before it, or for its quality after it."""
    for word in words[::-1]:
        if re.fullmatch("[frb][hl]", word):
            return "preview" if word == "fl" else _LETTERS[word[0]]
        if re.fullmatch("[nepmi]?.", word) and word[-1] in _LETTERS:
            return _LETTERS[word[-1]]
    return None


@dataclass(frozen=True)
class _Part:
    path: Path
    start_s: float
    end_s: float
    camera: tuple[object, ...]  # what all of one camera's files share


def _joined(videos: list[Path], stream: StreamChoice) -> Iterator[Videos]:
    chapters: dict[tuple[Path, str], list[tuple[int, Path]]] = {}
    parts = []
    for video in videos:
        if chapter := _GOPRO_CHAPTER.fullmatch(video.stem):
            chapters.setdefault((video.parent, chapter[2]), []).append((int(chapter[1] or 0), video))
        elif part := _part(video, stream):
            parts.append(part)
        else:
            yield (video,)
    for numbered in chapters.values():
        runs: dict[int, list[Path]] = {}
        for place, (number, video) in enumerate(sorted(numbered)):
            runs.setdefault(number - place, []).append(video)
        yield from map(tuple, runs.values())
    drives: list[list[_Part]] = []
    for part in sorted(parts, key=lambda part: (part.start_s, part.path)):
        before = [drive for drive in drives if _follows(drive[-1], part)]
        if before:
            max(before, key=lambda drive: drive[-1].path.parent == part.path.parent).append(part)
        else:
            drives.append([part])
    yield from (tuple(part.path for part in drive) for drive in drives)


def _part(video: Path, stream: StreamChoice) -> _Part | None:
    """None if nothing says when it was filmed. An unreadable file stays alone too, so that its fault is named."""
    start_s = stamp_in_name(video)
    if start_s is None and not _COUNTED.fullmatch(video.stem):
        return None
    try:
        with open_video(video, stream) as (container, chosen):
            if (start_s := start_s or stamp_in_file(container)) is None:
                return None
            codec = chosen.codec_context
            camera = codec.name, codec.width, codec.height, len(re.findall(r"\d+", video.stem))
            return _Part(video, start_s, start_s + (container.duration or 0) / av.time_base, camera)
    except InputError:
        return None


def _follows(last: _Part, part: _Part) -> bool:
    """A file that an event locked lies in a folder beside or below the others."""
    one, other = last.path.parent, part.path.parent
    cousins = one.name == other.name and one.parent.parent == other.parent.parent  # Normal/Front and Event/Front
    near = cousins or bool({one, one.parent} & {other, other.parent})
    later = part.start_s > last.start_s and part.start_s - last.start_s >= (last.end_s - last.start_s) / 2
    return near and later and last.camera == part.camera and abs(part.start_s - last.end_s) <= MAX_SEAM_S
