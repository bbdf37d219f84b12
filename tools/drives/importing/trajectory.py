"""The labels that follow from the camera's poses alone: ego motion, the plan and the actions."""

from typing import Self

import numpy as np

from selfdrive_e2e.drives.drive import FUTURE_TIMES_S, Array
from selfdrive_e2e.drives.frames import GAP_S
from selfdrive_e2e.geometry import euler_from_rotation
from selfdrive_e2e.grids import PLAN_TIMES_S
from selfdrive_e2e.recordings.poses import POSE_PERIOD_S, SMOOTHING_STEPS, Poses, even_times

__all__ = ["MIN_TURNING_SPEED_MPS", "POSE_PERIOD_S", "Trajectory", "even_times"]

MIN_TURNING_SPEED_MPS = 2.0  # below it, yaw rate over speed is mostly noise


class Trajectory(Poses):
    @classmethod
    def of(cls, poses: Poses) -> Self:
        return cls(poses.start_s, poses.positions_m, poses.world_from_camera, poses.run)

    def dynamics(self) -> tuple[Array, Array, Array]:
        """At each step, and smoothed as the labels are: forward speed, and the size of acceleration and of yaw rate."""
        accel_mps2 = np.einsum(
            "ni,nij->nj", self._rate(self._rate(self.positions_m, 1), SMOOTHING_STEPS), self.world_from_camera
        )
        return self._own_velocity()[:, 0], np.linalg.norm(accel_mps2[:, :2], axis=1), np.abs(self._turn_rps()[:, 2])

    def labels(self, times_s: Array) -> dict[str, Array]:
        """As in the drive format. Whatever reaches past the end, or over a hole, is NaN."""
        velocity = self._rate(self.positions_m, 1)
        speed, turn_rps = np.linalg.norm(velocity, axis=1), self._turn_rps()
        now, run = self.poses_at(times_s), self.run_at(times_s)
        rotation = now[:, :3, :3]

        def where_joined(values: Array, at_s: Array) -> Array:
            joined = (run == self.run_at(at_s).T) & (run >= 0)
            return np.where(joined.T.reshape(*at_s.shape, *[1] * (values.ndim - at_s.ndim)), values, np.nan)

        ahead_s, soon_s, past_s = times_s[:, None] + PLAN_TIMES_S, times_s[:, None] + FUTURE_TIMES_S, times_s - GAP_S
        ahead, past = self.poses_at(ahead_s), self.poses_at(past_s)
        plan = [
            (ahead[..., :3, 3] - now[:, None, :3, 3]) @ rotation,
            self._at(velocity, ahead_s) @ rotation,
            self._at(self._rate(velocity, SMOOTHING_STEPS), ahead_s) @ rotation,
            np.unwrap(euler_from_rotation(rotation.swapaxes(1, 2)[:, None] @ ahead[..., :3, :3]), axis=1),
            self._at(turn_rps, ahead_s),
        ]
        soon_mps = self._at(speed, soon_s)
        curvature = self._at(turn_rps[:, 2], soon_s) / np.where(soon_mps > MIN_TURNING_SPEED_MPS, soon_mps, np.nan)
        moved = np.einsum("ni,nij->nj", now[:, :3, 3] - past[:, :3, 3], (rotation + past[:, :3, :3]) / 2)
        turned = euler_from_rotation(past[:, :3, :3].swapaxes(1, 2) @ rotation)
        return {
            "plan": where_joined(np.concatenate(plan, axis=-1), ahead_s),
            "future_curvature": where_joined(curvature, soon_s),
            "future_acceleration": where_joined(self._at(self._rate(speed, SMOOTHING_STEPS), soon_s), soon_s),
            "translation_mps": where_joined(moved / GAP_S, past_s),
            "rotation_rps": where_joined(turned / GAP_S, past_s),
        }
