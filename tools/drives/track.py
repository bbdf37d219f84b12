"""Recorded motion, flattened into the plane in which the simulated car drives.

A pose is [x, y, course, speed], and a track is one pose every 0.2 s.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from selfdrive_e2e.drives.drive import Array, Drive
from selfdrive_e2e.drives.frames import GAP_S, earlier_frames
from selfdrive_e2e.geometry import rotation_from_euler
from selfdrive_e2e.grids import PLAN_TIMES_S

FUTURE_STEPS = round(PLAN_TIMES_S[-1] / GAP_S)
_SUBSTEPS = 4
_MIN_STEP_M = 0.2  # a standing car has no curvature
_FINE_TIMES_S = np.linspace(0, PLAN_TIMES_S[-1], FUTURE_STEPS * _SUBSTEPS + 1)


def _interpolation(to_s: Array, from_s: Array) -> Array:
    return np.stack([np.interp(to_s, from_s, column) for column in np.eye(len(from_s))], axis=1)


_FINE_FROM_PLAN = _interpolation(_FINE_TIMES_S, PLAN_TIMES_S)
_PLAN_FROM_FINE = _interpolation(PLAN_TIMES_S, _FINE_TIMES_S)


def relative(poses: Array, origin: Array) -> Array:
    """`poses` (..., 4) as seen from `origin` (..., 4)."""
    dx, dy, turn, _ = np.moveaxis(poses - origin, -1, 0)
    cos, sin = np.cos(origin[..., 2]), np.sin(origin[..., 2])
    return np.stack([cos * dx + sin * dy, cos * dy - sin * dx, turn, poses[..., 3] + 0 * turn], axis=-1)


def placed(poses: Array, origin: Array) -> Array:
    """The inverse of `relative`."""
    x, y, turn, speed = np.moveaxis(poses, -1, 0)
    cos, sin = np.cos(origin[..., 2]), np.sin(origin[..., 2])
    moved = origin[..., 0] + cos * x - sin * y, origin[..., 1] + sin * x + cos * y
    return np.stack([*moved, origin[..., 2] + turn, speed + 0 * moved[0]], axis=-1)


def rates_along(tracks: Array) -> tuple[Array, Array]:
    """Curvature and acceleration between neighbouring poses of `tracks` (count, steps, 4)."""
    distance_m = np.maximum((tracks[:, 1:, 3] + tracks[:, :-1, 3]) / 2 * GAP_S, _MIN_STEP_M)
    return np.diff(tracks[..., 2]) / distance_m, np.diff(tracks[..., 3]) / GAP_S


def planar_future(plans: Array) -> tuple[Array, Array]:
    """From plan labels (count, 33, 15): the next 10 s as a track (count, 51, 4), and as poses at the plan's times.

    Positions are integrated from speed and yaw, which a misaligned camera or a hill does not disturb.
    """
    speed, course = np.linalg.norm(plans[..., 3:6], axis=-1) @ _FINE_FROM_PLAN.T, plans[..., 11] @ _FINE_FROM_PLAN.T
    steps = (speed[:, 1:] + speed[:, :-1]) / 2 * np.exp(0.5j * (course[:, 1:] + course[:, :-1])) * GAP_S / _SUBSTEPS
    position = np.pad(np.cumsum(steps, axis=1), ((0, 0), (1, 0)))
    fine = np.stack([position.real, position.imag, course, speed], axis=-1)
    return fine[:, ::_SUBSTEPS], _PLAN_FROM_FINE @ fine


@dataclass(frozen=True)
class Clip:
    """An unbroken run of a drive's frames, 0.2 s apart."""

    frames: Array
    track: Array  # one pose a frame, and then 10 s more from the last frame's plan: NaN if it has none
    world_from_body: Array  # (frames, 4, 4): at the camera, with x along the car
    body_from_camera: Array  # (frames, 4, 4)

    def part(self, first: int) -> "Clip":
        """From frame `first` on."""
        return Clip(
            self.frames[first:], self.track[first:], self.world_from_body[first:], self.body_from_camera[first:]
        )

    def world_from_camera(self, index: int, pose: Array) -> Array:
        """Where the camera of frame `index` would be on a car at `pose`, whose third entry is here the body's yaw."""
        x, y, yaw, _ = relative(pose, self.track[index])
        cos, sin = np.cos(yaw), np.sin(yaw)
        body_from_moved = np.array([[cos, -sin, 0, x], [sin, cos, 0, y], [0, 0, 1, 0], [0, 0, 0, 1]])
        return np.asarray(self.world_from_body[index] @ body_from_moved @ self.body_from_camera[index])


@dataclass(frozen=True)
class Start:
    """Where a rollout begins."""

    drive: Drive
    clip: Clip
    index: int  # among the clip's frames


def clips_of(drive: Drive, *, every_phase: bool = False) -> Iterator[Clip]:
    """A drive at 20 Hz holds four interleaved runs in each clip. Without `every_phase`, only the last to end counts."""
    arrays, earlier = drive.arrays, earlier_frames(drive)
    camera_from_body = rotation_from_euler(arrays["calibration_rpy"])
    if "misalignment_rad" in arrays:
        camera_from_body = camera_from_body @ rotation_from_euler(np.nan_to_num(arrays["misalignment_rad"]))
    body_from_camera = np.tile(np.eye(4), (len(drive), 1, 1))
    body_from_camera[:, :3, :3] = camera_from_body.swapaxes(1, 2)
    world_from_body = arrays["world_from_camera"] @ body_from_camera.swapaxes(1, 2)
    speed_mps, plans = arrays["speed_mps"], arrays.get("plan")
    ends = np.flatnonzero(np.diff(arrays["clip"], append=-1) != 0)
    for last in np.setdiff1d(np.arange(len(drive)), earlier) if every_phase else ends:
        chain = [last]
        while earlier[chain[-1]] >= 0:
            chain.append(earlier[chain[-1]])
        frames = np.array(chain[::-1])
        moves = np.linalg.solve(world_from_body[frames[:-1]], world_from_body[frames[1:]])
        course = np.pad(np.cumsum(np.arctan2(moves[:, 1, 0], moves[:, 0, 0])), (1, 0))
        position = np.pad(np.cumsum((moves[:, 0, 3] + 1j * moves[:, 1, 3]) * np.exp(1j * course[:-1])), (1, 0))
        track = np.stack([position.real, position.imag, course, speed_mps[frames]], axis=1)
        future = np.full((FUTURE_STEPS + 1, 4), np.nan) if plans is None else planar_future(plans[[last]])[0][0]
        track = np.vstack([track, placed(future[1:], track[-1])])
        yield Clip(frames, track, world_from_body[frames], body_from_camera[frames])


def unannounced_lane_change(lane_change: Array, within_s: Array | float) -> Array:
    """From `lane_change` labels (..., 4): whether one may start that soon, with no impulse yet to tell of it."""
    soon = (lane_change[..., 1:] > 0) & (np.asarray(within_s)[..., None] > np.array([0.0, 2.0, 4.0]))
    return np.asarray((lane_change[..., 0] == 0) & soon.any(axis=-1))
