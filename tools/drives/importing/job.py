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
from selfdrive_e2e.drives.importing.assembly import assemble
from selfdrive_e2e.drives.importing.curation import Curation
from selfdrive_e2e.drives.importing.depth_model import DepthModel
from selfdrive_e2e.drives.importing.discovery import clip_of, folder_name, source_files
from selfdrive_e2e.drives.importing.estimates import Estimator, lacks_labels_of
from selfdrive_e2e.drives.importing.openpilot import read_segment
from selfdrive_e2e.drives.importing.plausibility import plausible
from selfdrive_e2e.drives.importing.posed import posed_recording
from selfdrive_e2e.drives.importing.recording import Recording, Source
from selfdrive_e2e.drives.importing.source_record import (
    SourceRecord,
    digest_of,
    earlier_namesakes,
    has_changed,
    is_of_other_footage,
)
from selfdrive_e2e.drives.importing.teacher import Teacher, Viewing, moments_of
from selfdrive_e2e.drives.importing.video import clip_recording
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.recordings.clip import Clip
from selfdrive_e2e.recordings.data_sets.layouts import LAYOUTS
from selfdrive_e2e.recordings.footage import Hints
from selfdrive_e2e.recordings.video import Warn

MAX_WARNINGS = 10  # of one source
# A digest always counts these, and a later setting only when it is used, so that earlier imports stay recognised.
_OPTIONS_OF_0_1_0 = ("out", "cameras", "hints", "depth", "depth_model", "left_hand_traffic", "real")
_HINTS_OF_0_1_0 = ("focal_px", "pitch_deg", "yaw_deg", "height_m", "speed_mps", "fps", "centre_px", "distortion",
                   "fisheye", "motion", "motion_offset_s")  # fmt: skip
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
    detector: Path | None = None  # an ONNX file that answers as DETR does. Without one, leads stay unknown
    curation: Curation = field(default_factory=Curation)
    teacher: Teacher | None = None  # its lanes, edges and leads replace all others

    def digest(self) -> str:
        """Of all that decides a drive, apart from its source and the detector, which may not always be at hand."""
        settings = _counted(replace(self, detector=None), type(self)(self.out, self.cameras), _OPTIONS_OF_0_1_0)
        settings |= {"out": None, "hints": _counted(self.hints, type(self.hints)(), _HINTS_OF_0_1_0)}
        settings |= self.teacher.provenance if self.teacher else {}  # by its content, wherever it lies
        text = json.dumps(settings, sort_keys=True, default=lambda path: path.name)
        return hashlib.sha256(text.encode()).hexdigest()[:12]


def _counted(settings: Options | Hints, usual: Options | Hints, always: tuple[str, ...]) -> dict[str, Any]:
    defaults = asdict(usual)
    return {name: value for name, value in asdict(settings).items() if name in always or value != defaults[name]}


@dataclass(frozen=True)
class Outcome:
    source: Source | Path  # a path is a stored drive's
    state: Literal["imported", "kept", "skipped"]
    detail: str
    warnings: tuple[str, ...] = ()


def import_source(options: Options, source: Source, already_read: Recording | None = None) -> Outcome:
    """A fault of the source is an outcome. One of the output folder is an error, since the rest would meet it too."""
    warnings: dict[str, None] = {}
    changed = False
    try:
        source = options.curation.part_of(source)
        folder = options.out / folder_name(source)
        files = source_files(source, options.hints)
        _settle_replacement(folder)
        if folder.exists():
            earlier = _describe(folder, options)
            # People delete a route's large files once it is imported.
            changed = has_changed(folder, files, may_shrink=source.kind == "openpilot")
            if not changed and not lacks_labels_of(options.detector, open_drive(find_drives(folder)[0]).provenance):
                return Outcome(source, "kept", earlier)
        record = SourceRecord.of(files)  # first, so that a change from now on shows next time
        if is_of_other_footage(folder, record):
            advice = "rename its folder, or import it to another one"
            return Outcome(source, "skipped", f"{folder} holds other footage of the same name: {advice}")
        recording = already_read or read_recording(source, options.hints, warnings.setdefault, options.curation)
        _write(folder, source, recording, options, record, warnings.setdefault)
        for other in earlier_namesakes(folder, record):  # a dashcam's card reuses names, so they are not ours to delete
            warnings.setdefault(f"{other} holds other footage that had this path: delete it if this replaces it")
        for video in source.videos[1:]:
            if (other := options.out / folder_name(Source("video", video.stem, 0, video))).exists():
                warnings.setdefault(f"{other} holds {video.name} alone, which is now part of this drive: delete it")
    except CannotWrite:
        raise
    except (InputError, OSError) as error:
        detail = str(error) + ". The drives from before its files changed are left as they were" * changed
        return Outcome(source, "skipped", detail, tuple(warnings)[:MAX_WARNINGS])
    detail = _describe(folder, options) + "; its files had changed" * changed
    return Outcome(source, "imported", detail, tuple(warnings)[:MAX_WARNINGS])


class CannotWrite(InputError):
    pass


def read_recording(source: Source, hints: Hints, warn: Warn, curation: Curation | None = None) -> Recording:
    recording = _as_recorded(source, hints, warn, curation)
    return replace(recording, trajectory=plausible(recording.trajectory, warn)) if recording.measured else recording


def _as_recorded(source: Source, hints: Hints, warn: Warn, curation: Curation | None) -> Recording:
    """One command may import many kinds of source, so the flags for a lens reach only those that describe none."""
    mounting = Hints(pitch_deg=hints.pitch_deg, yaw_deg=hints.yaw_deg, height_m=hints.height_m)
    if source.kind not in ("video", "udacity") and hints != mounting:
        warn("it describes its own lens and motion, so only --pitch-deg, --yaw-deg and --height-m apply")
        hints = mounting
    if source.kind == "openpilot":
        return read_segment(source.segments, hints, warn)
    if source.kind == "video":
        return clip_recording(clip_of(source, hints, warn), warn, curation)
    footage = LAYOUTS[source.kind].open(source.path, hints, warn)
    return clip_recording(footage, warn, curation) if isinstance(footage, Clip) else posed_recording(footage)


def _write(
    folder: Path, source: Source, recording: Recording, options: Options, record: SourceRecord, warn: Warn
) -> None:
    """Finished minutes wait in a hidden folder, so that a long video resumes too if nothing has changed."""
    recording = replace(recording, left_hand_traffic=recording.left_hand_traffic or options.left_hand_traffic)
    model = load_depth_model(options.depth_model) if options.depth_model else None
    curation, rate_hz = options.curation, options.curation.rate_hz
    viewing = Viewing(options.teacher.driver(), moments_of(recording)) if options.teacher else None
    estimator = Estimator(recording, options.cameras, options.detector, options.depth, model, warn, curation, viewing)
    provenance: dict[str, Any] = {
        "source": source.kind,
        "real": options.real,
        # A route's name holds the device's id and the time, and a checkpoint copies its drives' provenance.
        "route": hashlib.sha256(os.fsencode(source.route)).hexdigest()[:12],
        "poses": recording.poses_from,
        **estimator.provenance,
        "settings": options.digest(),
        **recording.provenance,
        **curation.provenance,
        **(options.teacher.provenance if options.teacher else {}),
    }
    attempt = digest_of([options.digest(), estimator.provenance, *record.contents])
    staging = folder.with_name(f".{folder.name}.{attempt}.partial")
    try:
        staging.mkdir(parents=True, exist_ok=True)
        lock = os.open(staging, os.O_RDONLY)
    except OSError as error:
        raise CannotWrite(f"cannot write to --out {options.out}: {error.strerror}") from None
    try:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError("another import is working on it") from None
        for leftover in staging.glob(".*"):
            shutil.rmtree(leftover, ignore_errors=True)
        for minute, (arrays, views) in enumerate(assemble(recording, options.cameras, rate_hz)):
            if (path := staging / f"{minute:04d}").exists():
                continue
            arrays = estimator.arrays(arrays, views)
            try:
                write_drive(path, cameras=options.cameras, rate_hz=rate_hz, arrays=arrays, provenance=provenance)
            except InputError as error:
                raise (CannotWrite(error) if isinstance(error.__cause__, OSError) else error) from None
        if not find_drives(staging):
            raise InputError("no two of its pictures have a known pose")
        record.write(staging)
        _put_in_place(staging, folder)
        _remove_other_attempts(folder)
    finally:
        with suppress(OSError):  # it is gone, or holds finished minutes
            staging.rmdir()
        os.close(lock)


def _put_in_place(staging: Path, folder: Path) -> None:
    """A folder cannot be renamed over another, so the earlier drives step aside until the new ones are there."""
    try:
        if folder.exists():
            folder.rename(_aside(folder))
        staging.rename(folder)
    finally:
        _settle_replacement(folder)


def _settle_replacement(folder: Path) -> None:
    """Drives that stepped aside go if their successors arrived, and else come back, even after a crash."""
    if not _aside(folder).exists():
        return
    if folder.exists():
        shutil.rmtree(_aside(folder), ignore_errors=True)
    else:
        _aside(folder).rename(folder)


def _aside(folder: Path) -> Path:
    return folder.with_name(f".{folder.name}.replaced")


def _remove_other_attempts(folder: Path) -> None:
    """Minutes that a killed import made with other settings or files can never be resumed, now that `folder` exists."""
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
    about, length_s = drives[0].provenance, sum(len(drive) / drive.rate_hz for drive in drives)
    labels = "no labels" if not drives[0].arrays.keys() & LABEL_SHAPES.keys() else "plans"
    labels = "no steering" if about.get("non_expert") else labels
    labels += ", model-labelled lanes and leads" * ("lanes_and_leads" in about)
    if "detector" in about and "teacher" not in about:
        labels += ", model-labelled lanes" + (" and leads" if about["detector"] else ", leads unknown")
    return f"{length_s:.0f} s, poses from the {about['poses']}, {labels}, {about['depth'] or 'no'} depth"
