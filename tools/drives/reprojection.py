"""The reprojective simulator: a recorded drive, seen from poses that the car never took (docs/reprojection.md)."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from selfdrive_e2e.csrc.reproject import ERROR_GRID, Recording, reproject
from selfdrive_e2e.drives.drive import DEPTH, Array, Drive
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.geometry import rotation_from_euler

# Holes are filled from frames at least this far back: one that is still sharp, and one that sees well to the sides.
_LOOK_BACK_M = (3.0, 9.0)

# Standard deviations. The errors are drawn on inverse depth, in which parallax is linear, so they add no bias.
_SCALE_ERROR = 0.02  # of the whole picture, for a whole rollout
_LOCAL_SCALE_ERROR = 0.025
_INVERSE_DEPTH_ERROR_PER_M = 0.001  # 1% at 10 m, and 10% at 100 m
_DRIFT_RAD_PER_S = (0.5, 3.0)


@dataclass(frozen=True)
class DepthErrors:
    """How one rollout's depth is wrong. A field is (2, *ERROR_GRID): relative and added errors of inverse depth."""

    fields: Array  # one that stays, and two between which the rest drifts
    drift_rad_per_s: float = 0.0
    fatten: float = 0.0  # the share of a depth step by which the background beside an object comes nearer
    soften: float = 0.0  # and by which the object's own rim recedes

    @classmethod
    def none(cls) -> Self:
        return cls(np.zeros((3, 2, *ERROR_GRID), np.float32))

    @classmethod
    def random(cls, rng: np.random.Generator) -> Self:
        fields = np.zeros((3, 2, *ERROR_GRID), np.float32)
        fields[0, 0] = rng.normal(0, _SCALE_ERROR)
        fields[1:, 0] = rng.normal(0, _LOCAL_SCALE_ERROR, (2, *ERROR_GRID))
        fields[1:, 1] = rng.normal(0, _INVERSE_DEPTH_ERROR_PER_M, (2, *ERROR_GRID))
        fatten = rng.uniform(0.25, 1.0)
        return cls(fields, rng.uniform(*_DRIFT_RAD_PER_S), fatten, soften=(1 - fatten) / 3)

    def field_at(self, time_s: float) -> Array:
        phase = self.drift_rad_per_s * time_s
        return self.fields[0] + math.cos(phase) * self.fields[1] + math.sin(phase) * self.fields[2]


class ReprojectiveSimulator:
    """Pose in, frames out, for one drive with depth. It may be shared between threads.

    A generated drive's depth is exact, so each episode spoils it unless `degrade_depth` is false. Any other drive's
    depth is an estimate already, and is used as it is. A pose over `range_m` from its frame is refused.
    """

    RANGE_M = 4.0

    def __init__(self, drive: Drive, *, degrade_depth: bool = True, range_m: float = RANGE_M) -> None:
        arrays = drive.arrays
        if missing := [name for name in DEPTH if name not in arrays]:
            raise InputError(f"{drive.path} cannot be reprojected: it has no {' or '.join(missing)}")
        poses = np.array(arrays["world_from_camera"])
        wide_poses = poses.copy()
        if "wide_from_device_rad" in arrays:
            wide_from_device = rotation_from_euler(np.nan_to_num(arrays["wide_from_device_rad"]))
            wide_poses[:, :3, :3] = poses[:, :3, :3] @ wide_from_device.swapaxes(1, 2)
        try:
            self._narrow = Recording(drive.cameras[0], arrays["narrow"], arrays["narrow_depth"], poses)
            self._wide = Recording(drive.cameras[1], arrays["wide"], arrays["wide_depth"], wide_poses)
        except ValueError as error:
            raise InputError(f"{drive.path} cannot be reprojected: {error}") from error
        self._positions_m, self._times_s = poses[:, :3, 3], np.array(arrays["time_s"])
        self._earlier = _earlier_frames(arrays["clip"], self._positions_m)
        self._range_m = range_m
        self._degrades = degrade_depth and drive.provenance.get("source") == "generated"

    def episode(self, rng: np.random.Generator) -> "ReprojectedViews":
        """Fix the depth errors of one rollout."""
        return ReprojectedViews(self, DepthErrors.random(rng) if self._degrades else DepthErrors.none())

    def render(self, frame: int, world_from_camera: Array, errors: DepthErrors) -> tuple[Array, Array]:
        """`ReprojectedViews.render`, with the depth errors given."""
        if not 0 <= frame < len(self._times_s):
            raise InputError(f"there is no frame {frame} in a drive of {len(self._times_s)}")
        pose = np.ascontiguousarray(world_from_camera, np.float64)
        if pose.shape != (4, 4):
            raise InputError(f"world_from_camera must be 4x4, not {pose.shape}")
        distance_m = math.dist(pose[:3, 3].tolist(), self._positions_m[frame].tolist())
        if distance_m > self._range_m:
            raise InputError(f"the pose is {distance_m:.2f} m from frame {frame}, and the range is {self._range_m:g} m")
        earlier = sorted(set(self._earlier[frame].tolist()) - {frame}, reverse=True)
        field = errors.field_at(float(self._times_s[frame]))
        try:
            return reproject(self._narrow, self._wide, frame, earlier, pose, field, errors.fatten, errors.soften)
        except ValueError as error:
            raise InputError(str(error)) from error


@dataclass(frozen=True)
class ReprojectedViews:
    """One rollout's pictures. The same question always gets the same answer."""

    simulator: ReprojectiveSimulator
    errors: DepthErrors

    def render(self, frame: int, world_from_camera: Array) -> tuple[Array, Array]:
        """New I420 pictures, narrow and wide, of the recorded `frame` with the narrow camera at another pose."""
        return self.simulator.render(frame, world_from_camera, self.errors)


def _earlier_frames(clip: Array, positions_m: Array) -> Array:
    """For each frame and look-back distance, the last frame that far behind, or else the first of the clip."""
    travelled_m = np.cumsum(np.linalg.norm(np.diff(positions_m, axis=0, prepend=positions_m[:1]), axis=1))
    behind = np.searchsorted(travelled_m, travelled_m[:, None] - _LOOK_BACK_M, side="right") - 1
    return np.maximum(behind, np.searchsorted(clip, clip)[:, None])
