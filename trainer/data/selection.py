"""Choose the drives to train on and to hold out, and describe them for a checkpoint's provenance."""

import hashlib
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from selfdrive_e2e.drives.drive import LOG_SHAPES, MANIFEST_NAME, Drive, find_drives, open_drive
from selfdrive_e2e.drives.frames import GAP_S
from selfdrive_e2e.errors import InputError

HELD_OUT_SHARE = 1 / 32
MAX_SCORED_FRAMES = 50_000
_MAX_LISTED_VALUES = 512


@dataclass(frozen=True)
class Selection:
    """Drives by fingerprint."""

    train: dict[str, Drive]
    held_out: dict[str, Drive]

    @property
    def scored(self) -> dict[str, Drive]:
        """The held-out drives that metrics are taken on: all, or an even spread of them that fits in memory."""
        return dict(
            list(self.held_out.items())[:: math.ceil(sum(map(len, self.held_out.values())) / MAX_SCORED_FRAMES)]
        )

    def with_world_log(self) -> "Selection":
        return Selection(with_world_log(self.train), with_world_log(self.held_out))

    def describe(self) -> dict[str, Any]:
        return {"train": _describe(self.train), "held_out": _describe(self.held_out)}


@dataclass(frozen=True)
class Needs:
    """What a stage must find in a drive to learn from it, or to take its metrics there."""

    arrays: tuple[str, ...] = ()
    clip_frames: int = 1  # at 5 Hz
    expert: bool = False
    pictures: bool = True  # without, the generator can render them at its smallest

    def met_by(self, drive: Drive) -> bool:
        if not set(self.arrays) <= drive.arrays.keys() or (self.expert and not is_expert(drive)):
            return False
        clip, time_s = drive.arrays["clip"], drive.arrays["time_s"]
        longest_s = (time_s - time_s[np.searchsorted(clip, clip)]).max()
        return bool(longest_s > (self.clip_frames - 1.5) * GAP_S)


POSED = Needs(("plan",))


def is_expert(drive: Drive) -> bool:
    return not drive.provenance.get("non_expert")


def fingerprint(drive: Drive) -> str:
    """Tell drives apart by content, wherever they lie, while reading only three of their frames."""
    digest = hashlib.sha256((drive.path / MANIFEST_NAME).read_bytes())
    for name in ("clip", "time_s", "world_from_camera", "calibration_rpy", "speed_mps"):
        digest.update(drive.arrays[name].tobytes())
    for name in ("narrow", "wide"):
        digest.update(drive.arrays[name][[0, len(drive) // 2, -1]].tobytes())
    return digest.hexdigest()[:16]


def select_drives(
    data: Sequence[Path], val: Sequence[Path], max_drives: int | None = None, needs: Needs = POSED
) -> Selection:
    """Hold out the drives under `val`, or else some of `data`. No drive or route is on both sides.

    The split goes by a hash, so adding drives never moves one that was trained on to the held-out side.
    If it takes no drive that meets `needs`, the first by that hash is added, once there are two.
    """
    drives, held_out = open_all(data), open_all(val)
    if not val:
        groups = {key: _group(key, drive) for key, drive in drives.items()}
        highest = max(min(groups.values()), HELD_OUT_SHARE * 16**16)
        held_out = {key: drive for key, drive in drives.items() if groups[key] <= highest}
        if not any(map(needs.met_by, held_out.values())):
            fit = sorted({groups[key] for key, drive in drives.items() if needs.met_by(drive)})
            if len(fit) > 1:  # one must be left to train on
                held_out = {key: drive for key, drive in drives.items() if key in held_out or groups[key] == fit[0]}
    train = list(apart_from(drives, held_out).items())
    if data and not train:
        raise InputError(
            "no drive is left to train on once some are held out, with their routes: "
            "add drives of another route, or give others with --val"
        )
    return Selection(dict(train[:max_drives]), held_out)


def with_world_log(drives: Mapping[str, Drive]) -> dict[str, Drive]:
    logged = {key: drive for key, drive in drives.items() if LOG_SHAPES.keys() <= drive.arrays.keys()}
    if drives and not logged:
        raise InputError("no drive has a world log: `selfdrive-e2e data generate --traffic` makes some")
    return logged


def apart_from(drives: dict[str, Drive], held_out: dict[str, Drive]) -> dict[str, Drive]:
    taken = {_group(key, drive) for key, drive in held_out.items()}
    return {key: drive for key, drive in drives.items() if _group(key, drive) not in taken}


def _group(fingerprint: str, drive: Drive) -> int:
    """Minutes of one route share a road, a car and a day, so one would give away another."""
    route = drive.provenance.get("route")
    return int(fingerprint if route is None else hashlib.sha256(json.dumps(route).encode()).hexdigest()[:16], 16)


def open_all(folders: Sequence[Path]) -> dict[str, Drive]:
    drives: dict[str, Drive] = {}
    for folder in folders:
        if not (paths := find_drives(folder)):
            raise InputError(f"{folder} holds no drives; `selfdrive-e2e data generate` makes some")
        drives |= {fingerprint(drive): drive for drive in map(open_drive, paths)}
    return drives


def _describe(drives: dict[str, Drive]) -> dict[str, Any]:
    # Each provenance field's distinct values, such as the generator's seeds. None stands for drives that lack it.
    values: dict[str, dict[str, Any]] = {field: {} for drive in drives.values() for field in drive.provenance}
    for field, distinct in values.items():
        for value in (drive.provenance.get(field) for drive in drives.values()):
            distinct[json.dumps(value, sort_keys=True)] = value
    return {
        "drives": len(drives),
        "frames": sum(map(len, drives.values())),
        "fingerprint": hashlib.sha256("".join(drives).encode()).hexdigest()[:16],
        "provenance": {field: list(distinct.values())[:_MAX_LISTED_VALUES] for field, distinct in values.items()},
    }
