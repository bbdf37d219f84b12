"""Open whatever a path holds as footage. Replay and import both read through here."""

import logging
import os
from collections.abc import Sequence
from pathlib import Path

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.recordings.camera_clock import stamp_in_name
from selfdrive_e2e.recordings.cards import forward_drives, holds_film
from selfdrive_e2e.recordings.clip import Clip
from selfdrive_e2e.recordings.data_sets.layouts import data_set_around, find_data_set
from selfdrive_e2e.recordings.folders import children, named
from selfdrive_e2e.recordings.footage import Footage, Hints
from selfdrive_e2e.recordings.images import ImageSequence, is_image, list_images
from selfdrive_e2e.recordings.joined import JoinedVideo
from selfdrive_e2e.recordings.motion import joined_motion
from selfdrive_e2e.recordings.route import Route
from selfdrive_e2e.recordings.segments import NotOneRecording, find_segments
from selfdrive_e2e.recordings.telemetry.alignment import Filmed
from selfdrive_e2e.recordings.telemetry.sources import files_beside, filmed_by, own_motion
from selfdrive_e2e.recordings.video import VIDEO_SUFFIXES, VideoFile, Warn

_DATA_SET_DEPTH = 3  # as in comma2k19's chunk, route and segment
_log = logging.getLogger(__name__)


def open_footage(path: str | os.PathLike[str], hints: Hints | None = None, warn: Warn = _log.warning) -> Footage:
    """Open an openpilot route or segment, a drive of a known data set, a video, an image, or a folder of images.

    Footage with no calibration is measured here, which takes a few seconds unless `hints` gives both angles.
    """
    path, hints = Path(path), hints or Hints()
    if data_set := find_data_set(path):
        layout, folder = data_set
        return layout.open(folder, hints, warn)
    segments = find_segments(path)
    only_logs = all(segment.files.keys() <= {"rlog", "qlog"} for segment in segments)
    # A log among images is an earlier replay's output.
    if path.is_dir() and (not segments or (only_logs and list_images(path))):
        return _open_folder(path, hints, warn)
    return Route(segments, hints, warn) if segments else open_clip(path, hints, warn)


def open_clip(path: Path, hints: Hints, warn: Warn) -> Clip:
    """A video, an image or a folder of images, with the telemetry that lies beside it or in it."""
    if not path.is_dir():
        _check_file(path)
    elif not (hints.focal_px or hints.fov_deg) and (whole := data_set_around(path)):
        warn(f"these are read as plain images; for their calibration, times and motion, name {whole}")
    if not path.is_dir() and not is_image(path):
        return open_videos([path], hints, warn)
    files = list_images(path) if path.is_dir() else [path]
    source, beside = ImageSequence(files, warn, hints.fps), _telemetry_beside(path, hints)
    motion = own_motion(beside, None, Filmed(source.fps, source.duration_s), hints.motion_offset_s, warn)
    return Clip(source, [*files, *beside], hints, warn, motion)


def open_videos(videos: Sequence[Path], hints: Hints, warn: Warn) -> Clip:
    """One drive of `cards.forward_drives`, with each file's own telemetry."""
    parts = [_video(path, hints, warn) for path in videos]
    joined, files, motions = JoinedVideo(parts, list(map(stamp_in_name, videos))) if parts[1:] else None, [*videos], []
    for part, start_s in zip(parts, joined.starts_s if joined else [0.0], strict=True):
        if not hints.motion and hints.speed_mps is None:
            beside, filmed = _telemetry_beside(part.path, hints), filmed_by(part.path, part.fps, part.duration_s)
            files += beside
            if motion := own_motion(beside, part, filmed, hints.motion_offset_s, warn):
                motions.append((start_s, motion))
    return Clip(joined or parts[0], files, hints, warn, joined_motion(motions) if motions else None)


def _video(path: Path, hints: Hints, warn: Warn) -> VideoFile:
    _check_file(path)
    video = VideoFile(path, warn, hints.fps, stream=hints.stream)
    video.count_duration()
    return video


def clip_files(path: Path, hints: Hints) -> list[Path]:
    """Those that `open_clip` finds."""
    return [*(list_images(path) if path.is_dir() else [path]), *_telemetry_beside(path, hints)]


def _telemetry_beside(path: Path, hints: Hints) -> list[Path]:
    """The files that share its name, or else the steering.csv of a folder that holds no other recording."""
    if hints.motion or hints.speed_mps is not None:
        return []
    path, found = Path(os.path.abspath(path)), files_beside(path)
    if not any(file.suffix.lower() == ".csv" for file in found) and (
        path.is_dir() or _own_videos(path.parent) == [path]
    ):
        found += filter(None, [named(path if path.is_dir() else path.parent, "steering.csv")])
    return found


def _check_file(path: Path) -> None:
    if not path.exists():
        raise InputError(f"{path} does not exist")
    if not path.is_file():
        raise InputError(f"{path} is not a regular file: footage is read more than once, so save it first")
    if not path.stat().st_size:
        raise InputError(f"{path} is empty")
    if path.suffix.lower() in (".bz2", ".zst"):
        raise InputError(f"{path} is compressed. If it is a log, name it rlog or qlog and put it beside its video")


def _open_folder(folder: Path, hints: Hints, warn: Warn) -> Footage:
    videos, images = _videos(folder), list_images(folder)
    if images and (holds_film(folder) or not _own_videos(folder)):
        if videos:
            warn(f"the images in {folder} are replayed; to replay {videos[0].name}, name it")
        return open_clip(folder, hints, warn)
    if images:
        warn(f"the few images in {folder} are taken for stills of its video; to replay one, name it")
    drives = forward_drives(folder, warn, hints.stream)
    drives = [drive for drive in drives if set(drive) & set(videos)] or drives  # its own come before those below it
    folders = [child for child in children(folder) if child.is_dir() and os.access(child, os.R_OK | os.X_OK)]
    others = [child for child in folders if find_data_set(child) or (holds_film if drives else list_images)(child)]
    choices = [drive[0] for drive in drives] + others or _data_sets_under(folder, _DATA_SET_DEPTH)
    if not choices:
        raise NotOneRecording(
            f"{folder} holds no openpilot segments, known data set, videos or images of the road ahead"
        )
    if len(choices) > 1:
        names = ", ".join(str(choice.relative_to(folder)) for choice in choices[:5]) + ", ..." * (len(choices) > 5)
        raise NotOneRecording(f"{folder} holds several recordings ({names}): name one")
    return open_videos(drives[0], hints, warn) if drives else open_footage(choices[0], hints, warn)


def _videos(folder: Path) -> list[Path]:
    return [child for child in children(folder) if child.suffix.lower() in VIDEO_SUFFIXES]


def _own_videos(folder: Path) -> list[Path]:
    return [video for video in _videos(folder) if video.name != "overlay.mp4"]  # which an earlier replay wrote


def _data_sets_under(folder: Path, depth: int) -> list[Path]:
    if find_data_set(folder):
        return [folder]
    folders = (child for child in children(folder) if child.is_dir()) if depth else ()
    return [found for child in folders for found in _data_sets_under(child, depth - 1)]
