"""Copy stored drives with a teacher's labels, for footage that is no longer at hand."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from selfdrive_e2e.drives.drive import Array, Drive, find_drives, label_shares, open_drive, write_drive
from selfdrive_e2e.drives.importing.curation import Curation
from selfdrive_e2e.drives.importing.job import Outcome
from selfdrive_e2e.drives.importing.teacher import TAUGHT, Moment, Teacher, Viewing, taught
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.frames import Frame, FramePair
from selfdrive_e2e.geometry import Calibration
from selfdrive_e2e.vehicle import VehicleState

Copy = tuple[Path, Path]  # a drive, and where its copy goes


def find_copies(paths: Sequence[Path], out: Path) -> list[Copy]:
    """The drives under `paths`, apart from those in `out`. Their copies keep their places in their folders."""
    copies: dict[Path, Path] = {}
    others = []
    for path in paths:
        found = find_drives(path) if path.is_dir() else []
        drives = [drive for drive in found if not drive.resolve().is_relative_to(out.resolve())]
        others += [] if drives else [path]
        for drive in drives:
            place = out / path.resolve().name / drive.relative_to(path)
            if copies.setdefault(place, drive).resolve() != drive.resolve():
                raise InputError(f"{copies[place]} and {drive} would both become {place}: rename a folder")
    if copies and others:
        raise InputError(f"{others[0]} holds no drives, and another path does: import recordings in a run of their own")
    return [(drive, place) for place, drive in copies.items()]


def relabel(teacher: Teacher, copy: Copy) -> Outcome:
    """A fault of one drive is an outcome, so that the others are still done."""
    try:
        drive, place = open_drive(copy[0]), copy[1]
        provenance = drive.provenance | teacher.provenance
        if place.exists():
            earlier = open_drive(place)
            if earlier.provenance != provenance or not _same_poses(earlier, drive):
                raise InputError(f"{place} has another teacher or drive: delete it, or choose another --out")
            return Outcome(copy[0], "kept", _describe(earlier))
        declared = Curation(**dict.fromkeys(_declared(drive), True))  # type: ignore[arg-type]
        arrays = declared.labels(taught(drive.arrays, teacher_labels(teacher, drive)))
        write_drive(place, cameras=drive.cameras, rate_hz=drive.rate_hz, arrays=arrays, provenance=provenance)
        return Outcome(copy[0], "imported", _describe(open_drive(place)))
    except InputError as error:
        return Outcome(copy[0], "skipped", str(error))


def teacher_labels(teacher: Teacher, drive: Drive) -> dict[str, Array]:
    """The teacher sees each clip from its start, and nothing of the drive's own labels but the camera's height."""
    driver, parts = teacher.driver(), []
    known = {name: drive.arrays[name] for name in ("time_s", "camera_height_m") if name in drive.arrays}
    for rows in np.split(np.arange(len(drive)), np.flatnonzero(np.diff(drive.arrays["clip"])) + 1):
        viewing = Viewing(driver, _moments(drive, rows))
        parts.append(viewing.labels({name: values[rows] for name, values in known.items()}))
    return {name: np.concatenate([part[name] for part in parts]) for name in TAUGHT}


def _moments(drive: Drive, rows: Array) -> Iterator[Moment]:
    names = ("narrow", "wide", "time_s", "calibration_rpy", "speed_mps", "left_hand_traffic")
    narrow, wide, times_s, rpy_rad, speeds_mps, keeps_left = (drive.arrays[name] for name in names)
    for row in rows.tolist():
        time_ns = round(times_s[row] * 1e9)
        both = zip((narrow, wide), drive.cameras, strict=True)
        frames = FramePair(*(Frame.from_i420(pictures[row], camera, row, time_ns) for pictures, camera in both))
        calibration = Calibration(rpy_rad=tuple(rpy_rad[row].tolist()))
        vehicle = VehicleState(float(speeds_mps[row]), calibration, left_hand_traffic=bool(keeps_left[row]))
        yield Moment(float(times_s[row]), frames, vehicle)


def _declared(drive: Drive) -> list[str]:
    """What someone who watched the footage said of it outranks the teacher."""
    declared = drive.provenance.get("declared")
    return [name for name in ("on_road", "no_lead", "no_light") if isinstance(declared, list) and name in declared]


def _same_poses(one: Drive, other: Drive) -> bool:
    return np.array_equal(one.arrays["world_from_camera"], other.arrays["world_from_camera"])


def _describe(drive: Drive) -> str:
    lanes, edges, leads = map(label_shares(drive).get, ("lane_lines", "road_edges", "leads"))
    return f"{len(drive)} frames, model-labelled: lanes in {lanes:.0%}, edges in {edges:.0%}, a lead in {leads:.0%}"
