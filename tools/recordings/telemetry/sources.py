"""Read motion from a file of any kind, or from wherever a recording keeps it."""

import os
import re
from contextlib import suppress
from pathlib import Path

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.recordings.camera_clock import stamp_in_file, stamp_in_name
from selfdrive_e2e.recordings.containers import open_video
from selfdrive_e2e.recordings.folders import named
from selfdrive_e2e.recordings.motion import Motion
from selfdrive_e2e.recordings.spreadsheet import read_text
from selfdrive_e2e.recordings.telemetry import nmea, subtitles
from selfdrive_e2e.recordings.telemetry.alignment import Filmed, video_times
from selfdrive_e2e.recordings.telemetry.cleaning import motion_of
from selfdrive_e2e.recordings.telemetry.embedded import read_embedded
from selfdrive_e2e.recordings.telemetry.gpx import read_gpx
from selfdrive_e2e.recordings.telemetry.table import read_table
from selfdrive_e2e.recordings.telemetry.track import NotMotion, Track
from selfdrive_e2e.recordings.video import VideoFile, Warn

SUFFIXES = (".csv", ".gpx", ".nmea", ".gps", ".srt")  # of a file beside a video, the most trusted first
_HEAD = 2**16


def read_motion(path: Path, filmed: Filmed, offset_s: float, warn: Warn) -> Motion:
    """A table, or a GPX, NMEA or SRT file, known by its content. `offset_s` is added to its times."""
    text = read_text(path)
    if re.search(r"<(\w+:)?gpx\b", text[:_HEAD]):
        track = read_gpx(path, text, warn)
    elif subtitles.CUE.search(text[:_HEAD].replace("\r", "\n")):
        track = subtitles.read_srt(path, text)
    elif nmea.SENTENCE.search(text[:_HEAD]):
        track = nmea.read_nmea(path, text)
    else:
        track = read_table(path, filmed.fps)
    return _cleaned(track, filmed, offset_s, warn)


def files_beside(path: Path) -> list[Path]:
    """Those with the name of a video or a folder. BlackVue's lack the letter of the camera."""
    path = Path(os.path.abspath(path))
    stem = path.name if path.is_dir() else path.stem
    names = [stem + suffix for suffix in SUFFIXES] + [f"{stem[:-1]}.gps"] * bool(re.search(r"\d_[A-Z]F$", stem))
    return [file for name in names if (file := named(path.parent, name))]


def own_motion(
    beside: list[Path], video: VideoFile | None, filmed: Filmed, offset_s: float, warn: Warn
) -> Motion | None:
    """From the first usable file `beside` it, or else from inside the video. Only a faulty table is an error."""
    for file in beside:
        try:
            return read_motion(file, filmed, offset_s, warn)
        except InputError as error:
            if file.suffix.lower() == ".csv" and not isinstance(error, NotMotion):
                raise
            warn(f"{error}, so it is not used")
    try:
        track = video and read_embedded(video, warn)
        return _cleaned(track, filmed, offset_s, warn) if track else None
    except (InputError, OSError) as error:
        warn(f"the telemetry inside the video is not used: {error}")
        return None


def filmed_by(video: Path | None, fps: float, duration_s: float | None) -> Filmed:
    """A time in the name comes first, since some cameras store the time at which the file was closed."""
    if video is None:
        return Filmed(fps, duration_s)
    if (start_s := stamp_in_name(video)) is not None:
        return Filmed(fps, duration_s, start_s)
    with suppress(InputError), open_video(video) as (container, _):
        start_s = stamp_in_file(container)
    return Filmed(fps, duration_s, start_s, start_is_utc=True)


def _cleaned(track: Track, filmed: Filmed, offset_s: float, warn: Warn) -> Motion:
    return motion_of(track, video_times(track, filmed, offset_s, warn), warn)
