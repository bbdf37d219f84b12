"""Open whatever a path holds as footage."""

import logging
import os
from pathlib import Path

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.recordings.clip import Clip
from selfdrive_e2e.recordings.footage import Footage, Hints
from selfdrive_e2e.recordings.images import ImageSequence, is_image, list_images
from selfdrive_e2e.recordings.route import Route
from selfdrive_e2e.recordings.segments import find_segments
from selfdrive_e2e.recordings.video import VideoFile, Warn

VIDEO_SUFFIXES = {".mp4", ".mov", ".m4v", ".mkv", ".webm", ".avi", ".ts", ".mts", ".hevc", ".h264"}
_log = logging.getLogger(__name__)


def open_footage(path: str | os.PathLike[str], hints: Hints | None = None, warn: Warn = _log.warning) -> Footage:
    """Open an openpilot route or segment, a video file, an image, or a folder of images.

    Footage with no calibration is measured here, which takes a few seconds unless `hints` gives both angles.
    """
    path, hints = Path(path), hints or Hints()
    segments = find_segments(path)
    only_logs = all(segment.files.keys() <= {"rlog", "qlog"} for segment in segments)
    # A log among images is an earlier replay's output.
    if path.is_dir() and (not segments or (only_logs and list_images(path))):
        return _open_folder(path, hints, warn)
    if segments:
        return Route(segments, hints, warn)
    if not path.exists():
        raise InputError(f"{path} does not exist")
    if not path.is_file():
        raise InputError(f"{path} is not a regular file: footage is read more than once, so save it first")
    if not path.stat().st_size:
        raise InputError(f"{path} is empty")
    if path.suffix.lower() in (".bz2", ".zst"):
        raise InputError(f"{path} is compressed. If it is a log, name it rlog or qlog and put it beside its video")
    source = ImageSequence([path], warn, hints.fps) if is_image(path) else VideoFile(path, warn, hints.fps)
    return Clip(source, [path], hints, warn)


def _open_folder(folder: Path, hints: Hints, warn: Warn) -> Footage:
    children = sorted(child for child in folder.iterdir() if not child.name.startswith("."))
    videos = [child for child in children if child.suffix.lower() in VIDEO_SUFFIXES]
    if images := list_images(folder):
        if videos:
            warn(f"the images in {folder} are replayed; to replay {videos[0].name}, name it")
        return Clip(ImageSequence(images, warn, hints.fps), images, hints, warn)
    # Data sets such as KITTI keep each camera's images one level down.
    choices = videos + [
        child for child in children if child.is_dir() and os.access(child, os.R_OK) and list_images(child)
    ]
    if not choices:
        raise InputError(f"{folder} holds no openpilot segments, videos or images")
    if len(choices) > 1:
        names = ", ".join(choice.name for choice in choices[:5]) + ", ..." * (len(choices) > 5)
        raise InputError(f"{folder} holds several recordings ({names}): name one")
    return open_footage(choices[0], hints, warn)
