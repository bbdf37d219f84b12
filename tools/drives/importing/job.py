"""Import one source: read it, give it depth, and write its drives, whole or not at all."""

import fcntl
import glob
import hashlib
import json
import os
import re
import shutil
from contextlib import ExitStack, suppress
from dataclasses import asdict, dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any, Literal

from selfdrive_e2e.drives.drive import LABEL_SHAPES, find_drives, open_drive, write_drive
from selfdrive_e2e.drives.frames import Cameras
from selfdrive_e2e.drives.importing.assembly import RATE_HZ, assemble
from selfdrive_e2e.drives.importing.depth import estimate_depth
from selfdrive_e2e.drives.importing.depth_model import DepthModel
from selfdrive_e2e.drives.importing.discovery import folder_name
from selfdrive_e2e.drives.importing.openpilot import read_segment
from selfdrive_e2e.drives.importing.posed import posed_recording
from selfdrive_e2e.drives.importing.recording import Recording, Source
from selfdrive_e2e.drives.importing.video import clip_recording
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.geometry import DEFAULT_HEIGHT_M
from selfdrive_e2e.recordings.clip import Clip
from selfdrive_e2e.recordings.data_sets.layouts import LAYOUTS
from selfdrive_e2e.recordings.footage import Hints
from selfdrive_e2e.recordings.reader import open_clip
from selfdrive_e2e.recordings.video import Warn

MAX_WARNINGS = 10  # of one source
load_depth_model = cache(DepthModel)


@dataclass(frozen=True)
class Options:
    out: Path
    cameras: Cameras
    hints: Hints = field(default_factory=Hints)
    depth: bool = True
    depth_model: Path | None = None
    left_hand_traffic: bool = False
    real: bool = True

    def digest(self) -> str:
        """Of all that decides a drive, apart from its source."""
        settings = asdict(self) | {"out": None}
        text = json.dumps(settings, sort_keys=True, default=lambda path: path.name)
        return hashlib.sha256(text.encode()).hexdigest()[:12]


@dataclass(frozen=True)
class Outcome:
    source: Source
    state: Literal["imported", "kept", "skipped"]
    detail: str
    warnings: tuple[str, ...] = ()


def import_source(options: Options, source: Source) -> Outcome:
    """A fault of the source is an outcome. One of the output folder is an error, since the rest would meet it too."""
    warnings: dict[str, None] = {}
    try:
        folder = options.out / folder_name(source)
        if folder.exists():
            return Outcome(source, "kept", _describe(folder, options))
        recording = read_recording(source, options.hints, warnings.setdefault)
        _write(folder, source, recording, options)
    except _CannotWrite:
        raise
    except (InputError, OSError) as error:
        return Outcome(source, "skipped", str(error), tuple(warnings)[:MAX_WARNINGS])
    return Outcome(source, "imported", _describe(folder, options), tuple(warnings)[:MAX_WARNINGS])


class _CannotWrite(InputError):
    pass


def read_recording(source: Source, hints: Hints, warn: Warn) -> Recording:
    """One command may import many kinds of source, so the flags for a lens reach only those that describe none."""
    mounting = Hints(pitch_deg=hints.pitch_deg, yaw_deg=hints.yaw_deg, height_m=hints.height_m)
    if source.kind not in ("video", "udacity") and hints != mounting:
        warn("it describes its own lens and motion, so only --pitch-deg, --yaw-deg and --height-m apply")
        hints = mounting
    if source.kind == "openpilot":
        return read_segment(source.segments, hints, warn)
    footage = (open_clip if source.kind == "video" else LAYOUTS[source.kind].open)(source.path, hints, warn)
    return clip_recording(footage, warn) if isinstance(footage, Clip) else posed_recording(footage)


def _write(folder: Path, source: Source, recording: Recording, options: Options) -> None:
    """Finished minutes wait in a hidden folder, so that a long video resumes too."""
    recording = replace(recording, left_hand_traffic=recording.left_hand_traffic or options.left_hand_traffic)
    model = load_depth_model(options.depth_model) if options.depth_model else None
    depth = ("model" if model else "stereo") if options.depth and (recording.measured or model) else None
    provenance: dict[str, Any] = {
        "source": source.kind,
        "real": options.real,
        # A route's name holds the device's id and the time, and a checkpoint copies its drives' provenance.
        "route": hashlib.sha256(os.fsencode(source.route)).hexdigest()[:12],
        "poses": recording.poses_from,
        "depth": depth,
        "settings": options.digest(),
        **recording.provenance,
    }
    staging = folder.with_name(f".{folder.name}.{options.digest()}.partial")
    try:
        staging.mkdir(parents=True, exist_ok=True)
        lock = os.open(staging, os.O_RDONLY)
    except OSError as error:
        raise _CannotWrite(f"cannot write to --out {options.out}: {error.strerror}") from None
    try:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError("another import is working on it") from None
        for leftover in staging.glob(".*"):
            shutil.rmtree(leftover, ignore_errors=True)
        for minute, arrays in enumerate(assemble(recording, options.cameras)):
            if (path := staging / f"{minute:04d}").exists():
                continue
            if depth:
                arrays |= estimate_depth(arrays, options.cameras, recording.height_m or DEFAULT_HEIGHT_M, model)
            try:
                write_drive(path, cameras=options.cameras, rate_hz=RATE_HZ, arrays=arrays, provenance=provenance)
            except InputError as error:
                raise (_CannotWrite(error) if isinstance(error.__cause__, OSError) else error) from None
        if not any(staging.iterdir()):
            raise InputError("no two of its pictures have a known pose")
        staging.rename(folder)
        _remove_other_attempts(folder)
    finally:
        with suppress(OSError):  # it is gone, or holds finished minutes
            staging.rmdir()
        os.close(lock)


def _remove_other_attempts(folder: Path) -> None:
    """Minutes that a killed import made with other settings can never be resumed, now that `folder` exists."""
    for staging in folder.parent.glob(f".{glob.escape(folder.name)}.*.partial"):
        if re.fullmatch(r"[0-9a-f]+\.partial", staging.name.removeprefix(f".{folder.name}.")):
            with suppress(OSError), ExitStack() as stack:  # a live import holds its lock
                lock = os.open(staging, os.O_RDONLY)
                stack.callback(os.close, lock)
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                shutil.rmtree(staging)


def _describe(folder: Path, options: Options) -> str:
    drives = [open_drive(path) for path in find_drives(folder)]
    if not drives or drives[0].provenance.get("settings") != options.digest():
        raise InputError(f"{folder} was made with other settings: delete it, or choose another --out")
    about, frames = drives[0].provenance, sum(map(len, drives))
    labels = "no labels" if not drives[0].arrays.keys() & LABEL_SHAPES.keys() else "plans"
    labels += ", model-labelled lanes and leads" * ("lanes_and_leads" in about)
    return f"{frames / RATE_HZ:.0f} s, poses from the {about['poses']}, {labels}, {about['depth'] or 'no'} depth"
