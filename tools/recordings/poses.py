"""Where a camera was and how it moved. Its axes are forward, right and down."""

from dataclasses import dataclass, replace
from typing import Any, Self

import cv2
import numpy as np
from numpy.typing import NDArray

from selfdrive_e2e.geometry import Euler, euler_from_rotation
from selfdrive_e2e.recordings.series import Series

Array = NDArray[Any]

POSE_PERIOD_S = 0.05
MAX_SPAN_S = 12 * 3600.0
SMOOTHING_STEPS = 3  # to each side, in the differences that give acceleration and turning
_STRAIGHT_SPEED_MPS, _STRAIGHT_TURN_RPS, _STRAIGHT_STEPS = 5.0, np.radians(2.0), 40


@dataclass(frozen=True, eq=False)
class Poses:
    """Poses every 50 ms from `start_s`. Steps with the same `run` are joined; -1 is a hole, across which none are."""

    start_s: float
    positions_m: Array
    world_from_camera: Array  # (steps, 3, 3)
    run: Array

    @classmethod
    def from_rates(cls, times_s: Array, velocity_mps: Array, rotation_rps: Array) -> Self:
        """Dead reckoning, from rates in the camera's own axes at `even_times`. NaN makes a hole."""
        known = np.isfinite((velocity_mps + rotation_rps).sum(axis=1))
        velocity_mps, rotation_rps = (np.where(known[:, None], rates, 0.0) for rates in (velocity_mps, rotation_rps))
        rotations = [np.eye(3)]
        for turn in (rotation_rps[1:] + rotation_rps[:-1]) / 2 * POSE_PERIOD_S:
            rotations.append(rotations[-1] @ cv2.Rodrigues(turn)[0])
        world_mps = np.einsum("nij,nj->ni", np.array(rotations), velocity_mps)
        positions_m = np.cumsum(np.pad((world_mps[1:] + world_mps[:-1]) / 2 * POSE_PERIOD_S, ((1, 0), (0, 0))), axis=0)
        return cls(float(times_s[0]), positions_m, np.array(rotations), _runs(known))

    @classmethod
    def planar(cls, times_s: Array, speed_mps: Series, yaw_rate_rps: Series) -> Self:
        """A level camera that points where it goes."""
        return cls.from_rates(times_s, speed_mps.at(times_s) * [1, 0, 0], yaw_rate_rps.at(times_s) * [0, 0, 1])

    @classmethod
    def from_poses(cls, times_s: Array, positions_m: Array, world_from_camera: Array) -> Self:
        """From poses at any rising times. The first position becomes the origin."""
        poses = Series.of(np.column_stack([times_s, positions_m, world_from_camera.reshape(-1, 9)]), 12)
        even = poses.at(even_times(poses.times_s[0], poses.times_s[-1]))
        known = np.isfinite(even[:, 0])
        even[~known] = poses.values[0]
        rotations = _nearest_rotations(even[:, 3:].reshape(-1, 3, 3))
        return cls(float(poses.times_s[0]), even[:, :3] - even[0, :3], rotations, _runs(known))

    @classmethod
    def from_earth(cls, times_s: Array, ecef_m: Array, ecef_from_camera: Array) -> Self:
        """In the axes that the camera had at first, which say nothing of where on earth it was."""
        first = ecef_from_camera[0]
        return cls.from_poses(times_s, (ecef_m - ecef_m[0]) @ first, first.T @ ecef_from_camera)

    def turned(self, camera_from_new: Array) -> Self:
        return replace(self, world_from_camera=self.world_from_camera @ camera_from_new)

    def extrinsics(self) -> Euler | None:
        """The calibration that points the camera along its travel, if it went straight and fast for 2 s."""
        velocity, turn_rps = self._own_velocity(), self._turn_rps()
        fit = (self.run >= 0) & (velocity[:, 0] > _STRAIGHT_SPEED_MPS) & (np.abs(turn_rps[:, 2]) < _STRAIGHT_TURN_RPS)
        if fit.sum() < _STRAIGHT_STEPS:
            return None
        x, y, z = np.median(velocity[fit] / velocity[fit, :1], axis=0)
        return 0.0, float(-np.arctan2(z, np.hypot(x, y))), float(np.arctan2(y, x))

    def run_at(self, times_s: Array) -> Array:
        """-1 where the pose is not known."""
        before, after, _ = self._neighbours(times_s)
        inside = (times_s > self.start_s - POSE_PERIOD_S / 2) & (
            times_s < self.start_s + (len(self.run) - 0.5) * POSE_PERIOD_S
        )
        return np.where(inside & (self.run[before] == self.run[after]), self.run[before], -1)

    def poses_at(self, times_s: Array) -> Array:
        poses = np.tile(np.eye(4), (*times_s.shape, 1, 1))
        poses[..., :3, :3] = _nearest_rotations(self._at(self.world_from_camera, times_s))
        poses[..., :3, 3] = self._at(self.positions_m, times_s)
        return poses

    def speeds_at(self, times_s: Array) -> Array:
        return np.linalg.norm(self._at(self._own_velocity(), times_s), axis=-1)

    def yaw_rates_at(self, times_s: Array) -> Array:
        return self._at(self._turn_rps()[:, 2], times_s)

    def _own_velocity(self) -> Array:
        return np.einsum("ni,nij->nj", self._rate(self.positions_m, 1), self.world_from_camera)

    def _turn_rps(self) -> Array:
        first, last = self._spans(SMOOTHING_STEPS)
        turned = euler_from_rotation(self.world_from_camera[first].swapaxes(1, 2) @ self.world_from_camera[last])
        return turned / (POSE_PERIOD_S * np.maximum(last - first, 1))[:, None]

    def _rate(self, values: Array, reach: int) -> Array:
        first, last = self._spans(reach)
        return ((values[last] - values[first]).T / (POSE_PERIOD_S * np.maximum(last - first, 1))).T

    def _spans(self, reach: int) -> tuple[Array, Array]:
        """The steps `reach` before and after each, or else the ends of its run."""
        steps, group = np.arange(len(self.run)), np.cumsum(np.diff(self.run, prepend=self.run[0]) != 0)
        first, end = np.searchsorted(group, group), np.searchsorted(group, group, side="right")
        return np.maximum(steps - reach, first), np.minimum(steps + reach, end - 1)

    def _neighbours(self, times_s: Array) -> tuple[Array, Array, Array]:
        place = np.clip(np.round((times_s - self.start_s) / POSE_PERIOD_S, 4), 0, len(self.run) - 1)
        return np.floor(place).astype(int), np.ceil(place).astype(int), place % 1

    def _at(self, values: Array, times_s: Array) -> Array:
        before, after, share = self._neighbours(times_s)
        share = share.reshape(*share.shape, *[1] * (values.ndim - 1))
        return values[before] * (1 - share) + values[after] * share


def even_times(start_s: float, end_s: float) -> Array:
    return start_s + POSE_PERIOD_S * np.arange(round(min(end_s - start_s, MAX_SPAN_S) / POSE_PERIOD_S) + 1)


def _runs(known: Array) -> Array:
    return np.where(known, np.cumsum(~known), -1)


def _nearest_rotations(matrices: Array) -> Array:
    left, _, right = np.linalg.svd(matrices)
    return np.asarray(left @ right)
