"""The real driving that taught a policy to steer, recorded so that no moment is counted twice."""

import hashlib
import json
from collections.abc import Iterable
from typing import Annotated

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from selfdrive_e2e.drives.drive import Array, Drive
from selfdrive_e2e.drives.frames import GAP_S

MIN_SPEED_MPS = 2.0  # standing and creeping teach nothing about steering
MAX_DRIVES = 10_000  # over 160 hours of imported minutes, in under 2 MB of a checkpoint's metadata


class Taught(BaseModel):
    """The part of one real drive that supervised the action. Records that share an id are of the same driving."""

    model_config = ConfigDict(frozen=True)

    ids: tuple[Annotated[str, Field(max_length=64)], ...] = Field(min_length=1)
    steps: str = Field(pattern="^[0-9a-f]+$")  # in hexadecimal: bit k stands for the drive's k-th 0.2 s

    @property
    def mask(self) -> int:
        return int(self.steps, 16)


def is_real(drive: Drive) -> bool:
    """A source's name cannot tell a fleet from another simulator, so the drive must say so."""
    return drive.provenance.get("real") is True


def place_key(drive: Drive) -> int:
    """Names a drive inside an array, from one process to another."""
    return int.from_bytes(hashlib.sha256(bytes(drive.path.resolve())).digest()[:7])


def taught_by(drive: Drive, frames: Array) -> Taught:
    """The record of these frames of the drive, less those in which the car stands."""
    intervals_s = np.where(np.diff(drive.arrays["clip"]) == 0, np.diff(drive.arrays["time_s"]), GAP_S)
    steps = np.rint(np.r_[0.0, np.cumsum(np.minimum(intervals_s, GAP_S))] / GAP_S).astype(np.int64)
    bits = np.zeros(steps[-1] + 1, bool)
    bits[steps[frames[drive.arrays["speed_mps"][frames] >= MIN_SPEED_MPS]]] = True
    mask = int.from_bytes(np.packbits(bits, bitorder="little").tobytes(), "little")
    return Taught(ids=_ids(drive), steps=f"{mask:x}")


def merged(records: Iterable[Taught]) -> tuple[Taught, ...]:
    """One record for each distinct drive. Past `MAX_DRIVES` the shortest are dropped, which only undercounts."""
    found: dict[str, tuple[frozenset[str], int]] = {}  # from each id to all the ids and the steps of its drive
    for record in records:
        ids, mask = frozenset(record.ids), record.mask
        for other_ids, other_mask in {found[name] for name in ids if name in found}:
            ids, mask = ids | other_ids, mask | other_mask
        found |= dict.fromkeys(ids, (ids, mask))
    drives = [Taught(ids=tuple(sorted(ids)), steps=f"{mask:x}") for ids, mask in set(found.values()) if mask]
    return tuple(sorted(drives, key=lambda drive: (-drive.mask.bit_count(), drive.ids))[:MAX_DRIVES])


def total_s(records: Iterable[Taught]) -> float:
    return round(GAP_S * sum(record.mask.bit_count() for record in merged(records)), 1)


def _ids(drive: Drive) -> tuple[str, ...]:
    """A fingerprint changes with every setting of an import, and these do not.

    Its motion knows a recording under another name. Its route and place know it with another log or motion table.
    """
    rotations = drive.arrays["world_from_camera"][:, :3, :3]
    turns = np.linalg.norm(np.diff(rotations, axis=0), axis=(1, 2))  # the same however the camera is taken to be aimed
    marks = [np.rint(np.r_[drive.arrays["speed_mps"] * 100.0, turns * 1e4]).astype("<i8").tobytes()]
    if (route := drive.provenance.get("route")) is not None:
        marks.append(json.dumps([route, *drive.path.resolve().parts[-2:]]).encode())
    return tuple(hashlib.sha256(mark).hexdigest()[:12] for mark in marks)
