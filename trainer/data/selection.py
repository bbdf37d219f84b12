"""Choose the drives to train on and to hold out, and describe them for a checkpoint's provenance."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.trainer.data.drive import MANIFEST_NAME, Drive, find_drives, open_drive

HELD_OUT_SHARE = 1 / 32
_MAX_LISTED_VALUES = 512


@dataclass(frozen=True)
class Selection:
    """Drives by fingerprint."""

    train: dict[str, Drive]
    held_out: dict[str, Drive]

    def describe(self) -> dict[str, Any]:
        return {"train": _describe(self.train), "held_out": _describe(self.held_out)}


def fingerprint(drive: Drive) -> str:
    """Tell drives apart by content, wherever they lie, while reading only three of their frames."""
    digest = hashlib.sha256((drive.path / MANIFEST_NAME).read_bytes())
    for name in ("clip", "time_s", "world_from_camera", "calibration_rpy", "speed_mps"):
        digest.update(drive.arrays[name].tobytes())
    for name in ("narrow", "wide"):
        digest.update(drive.arrays[name][[0, len(drive) // 2, -1]].tobytes())
    return digest.hexdigest()[:16]


def select_drives(data: Sequence[Path], val: Sequence[Path], max_drives: int | None = None) -> Selection:
    """Hold out the drives under `val`, or else some of `data`. A drive is never on both sides.

    The split goes by fingerprint, so adding drives never moves one that was trained on to the held-out side.
    """
    drives, held_out = open_all(data), open_all(val)
    if not val:
        lowest = min(drives)
        held_out = {
            key: drive for key, drive in drives.items() if key == lowest or int(key, 16) < HELD_OUT_SHARE * 16**16
        }
    train = [(key, drive) for key, drive in drives.items() if key not in held_out]
    if not train:
        raise InputError("no drive is left to train on once some are held out: add drives, or give others with --val")
    return Selection(dict(train[:max_drives]), held_out)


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
