"""Where the privileged teacher drives: cars in logged worlds, which they see from above."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.drives.frames import GAP_S
from selfdrive_e2e.grids import LINE_DISTANCES_M
from selfdrive_e2e.roadgen.expert import BONNET_M
from selfdrive_e2e.trainer.methods.latent_distillation.agent import ACTION_CENTRE, ACTION_RANGE, VIEW_SHAPE
from selfdrive_e2e.trainer.models.heads import MIN_STEERING_SPEED_MPS
from selfdrive_e2e.trainer.teachers.rails import rewards
from selfdrive_e2e.trainer.teachers.rails.ego import EgoModel
from selfdrive_e2e.trainer.teachers.rails.log import ACCEL, CURVATURE, HEADING, INTENDED, OFFSET, WIDTH, WorldLogs

_DRAWN_VEHICLES = 4  # the log lists the most pressing first
# The view is a fan: its rows reach 4 s ahead at any speed, and widen with distance so that a bend stays in it.
_ROW_S = (4 * np.linspace(0, 1, VIEW_SHAPE[1]) ** 1.6).astype(np.float32)
_ROW_SPAN_S, _CELL_M = np.gradient(_ROW_S), 0.45 * (1 + 0.6 * _ROW_S)
_COLUMNS = np.arange(VIEW_SHAPE[2], dtype=np.float32) - (VIEW_SHAPE[2] - 1) / 2
_MIN_PACE_MPS = 7.0
_LOST_M = 2.5  # beyond the centres of the starting lane and the target


@dataclass
class Arena:
    logs: WorldLogs
    poses: Array  # (count, [ahead, offset, heading, speed]) in lane coordinates
    target_m: Array  # the centre of the lane to be in
    time_s: float = 0.0

    @classmethod
    def as_logged(cls, logs: WorldLogs) -> Self:
        poses = np.stack([0 * logs.speed_mps, *logs.lane_state[:, [OFFSET, HEADING]].T, logs.speed_mps], axis=1)
        return cls(logs, poses, logs.lanes[:, INTENDED] * logs.lanes[:, WIDTH])

    def logged_actions(self) -> Array:
        state = self.logs.lane_state
        actions = np.stack([state[:, CURVATURE] * self._steering_speed() ** 2, state[:, ACCEL]], axis=1)
        return np.clip((actions - ACTION_CENTRE) / ACTION_RANGE, -1, 1).astype(np.float32)

    def advance(self, ego: EgoModel, actions: Array) -> None:
        """One step under `actions` (count, 2), each from -1 to 1."""
        wishes = (ACTION_CENTRE + ACTION_RANGE * actions).astype(np.float32)
        wishes[:, 0] = wishes[:, 0] / self._steering_speed() ** 2 - self.logs.bend(self.poses[:, 0])
        self.poses = ego(torch.from_numpy(self.poses), torch.from_numpy(wishes), GAP_S).detach().numpy()
        self.time_s += GAP_S

    def view(self) -> Array:
        """(count, [target lane, vehicles, stop line], rows, columns), from 0 to 1."""
        ahead_m, offset_m, heading_rad, speed_mps = self.poses.T[..., None]
        pace_mps = np.maximum(speed_mps, _MIN_PACE_MPS)
        rows_m, spans_m = pace_mps * _ROW_S, pace_mps * _ROW_SPAN_S
        # A lane's sideways distance is that of an arc with the curvature found a third of the way along.
        place = np.interp(ahead_m + rows_m / 3, LINE_DISTANCES_M, np.arange(len(LINE_DISTANCES_M))).round().astype(int)
        centre_m = (
            np.take_along_axis(self.logs.lane_curvature, place, 1) * rows_m**2 / 2 - offset_m - heading_rad * rows_m
        )

        def stripe(aside_m: Array, cells: float) -> Array:
            return np.maximum(1 - np.abs(_COLUMNS - (aside_m / _CELL_M)[..., None]) / cells, 0)

        def beyond(distance_m: Array) -> Array:
            return np.clip((rows_m + ahead_m - distance_m[:, None]) / spans_m + 1, 0, 1)

        view = np.zeros((len(self.poses), *VIEW_SHAPE), np.float32)
        view[:, 0] = stripe(centre_m + self.target_m[:, None], 2.0)
        rears_m, asides_m, _ = (v[:, :_DRAWN_VEHICLES, 0] for v in self.logs.traffic_at(np.array([self.time_s])))
        for rear_m, aside_m, length_m in zip(rears_m.T, asides_m.T, self.logs.traffic_size_m[..., 0].T, strict=False):
            body = (beyond(rear_m) - beyond(rear_m + length_m + 10))[..., None] * stripe(centre_m + aside_m[:, None], 2)
            view[:, 1] = np.fmax(view[:, 1], body)
        view[:, 2] = beyond(self.logs.stop_line())[..., None] * stripe(centre_m, 2.0)
        return view

    def judge(self) -> tuple[Array, Array]:
        """The reward, from World on Rails' terms, and whether the drive goes on."""
        ahead_m, offset_m, heading_rad, speed_mps = self.poses.T
        gap_m, lead_mps = (
            v[:, 0] for v in self.logs.lead(np.array([self.time_s]), ahead_m[:, None], offset_m[:, None])
        )
        line_m = np.minimum(self.logs.stop_line() - ahead_m - BONNET_M, 1e4)
        crowded = np.maximum(
            rewards.crowding(gap_m, speed_mps, lead_mps), rewards.crowding(line_m, speed_mps, 0 * gap_m)
        )
        error_m, sideways_mps = offset_m - self.target_m, heading_rad * speed_mps
        lane = rewards.lane_reward(error_m) + np.exp(-2 * error_m**2) - 0.3 * np.minimum(sideways_mps**2, 3)
        reward = 1 + lane + rewards.pace_reward(speed_mps) - np.minimum(2 * crowded, 2)
        on_road = np.abs(offset_m - self.target_m / 2) < np.abs(self.target_m) / 2 + _LOST_M
        going = on_road & (np.minimum(gap_m, line_m) > 0)
        return (reward / 3).astype(np.float32), going.astype(np.float32)

    def _steering_speed(self) -> Array:
        return np.maximum(self.poses[:, 3], MIN_STEERING_SPEED_MPS)
