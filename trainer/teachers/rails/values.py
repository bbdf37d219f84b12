"""The action values of logged moments, for every command: the lane to the left, our own, and the one to the right."""

from typing import Literal

import numpy as np

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.roadgen.expert import BONNET_M
from selfdrive_e2e.trainer.models.heads import MIN_STEERING_SPEED_MPS
from selfdrive_e2e.trainer.teachers.rails import grids, rewards
from selfdrive_e2e.trainer.teachers.rails.distil import ENTROPY
from selfdrive_e2e.trainer.teachers.rails.ego import EgoModel
from selfdrive_e2e.trainer.teachers.rails.induction import Induction
from selfdrive_e2e.trainer.teachers.rails.log import CURVATURE, HEADING, INTENDED, LEFT_OPEN, OFFSET, WIDTH, WorldLogs

GridName = Literal["speed", "road", "paper"]
SIDES = (-1, 0, 1)
DELAY_S = 0.4  # an action is judged from where the car will be when it takes effect
_STEERING_WEIGHT = 8.0  # a tenth of a m/s^2 is nothing in speed, and much in steering
_MAX_SPEED_MPS = 60


class Valuer:
    """`speed` values acceleration alone, `road` steering too, and `paper` both together, below 8 m/s."""

    def __init__(self, ego: EgoModel, grid: GridName) -> None:
        self._ego, self.grid = ego, grid
        steers, accels = 1 if grid == "speed" else 9, len(grids.PAPER.accels if grid == "paper" else grids.ACCELS)
        self.entry_type = np.dtype(
            [
                ("values", np.float16, (len(SIDES), steers, accels)),  # 0 for the best action; NaN for no such lane
                ("curvatures", np.float32, (steers,)),
                ("accels", np.float16, (accels,)),
                ("intended", np.int8),  # the side that the driver was told to take
            ]
        )
        self._paper = Induction(ego, grids.PAPER)
        self._along: dict[int, Induction] = {}
        self._across: dict[int, tuple[Induction, Array]] = {}

    def entries(self, logs: WorldLogs, *, every_command: bool = True) -> Array:
        entries = np.zeros(len(logs), self.entry_type)
        entries["values"] = np.nan
        top_mps = grids.PAPER_TOP_SPEED_MPS if self.grid == "paper" else _MAX_SPEED_MPS
        for row in np.flatnonzero(logs.known & (logs.speed_mps >= 0) & (logs.speed_mps < top_mps)).tolist():
            log, entry = logs[row : row + 1], entries[row]
            entry["intended"] = intended = int(np.clip(log.lanes[0, INTENDED], -1, 1))
            others = [side for side in SIDES if every_command and (not side or log.lanes[0, LEFT_OPEN + (side > 0)])]
            (self._on_paper_grid if self.grid == "paper" else self._on_road_grid)(log, {intended, *others}, entry)
        return entries

    def _on_paper_grid(self, log: WorldLogs, sides: set[int], entry: Array) -> None:
        grid, (offset_m, heading_rad), here = grids.PAPER, log.lane_state[0, [OFFSET, HEADING]], np.zeros(1)
        times_s = grid.step_s * np.arange(1, grid.steps + 1)
        zones = rewards.paper_zones(log, times_s, grid.aside.bins + offset_m, grid.ahead.bins)
        in_zone = any(zone.any() for zone in rewards.paper_zones(log, here, here + offset_m, here))
        for side in sides:
            table = self._paper.solve(rewards.paper_rewards(grid, zones, side * log.lanes[0, WIDTH] - offset_m))
            values = self._paper.action_values(table, np.array([0, 0, heading_rad, log.speed_mps[0]]))
            values[:, 0] += rewards.PAPER_BRAKE_REWARD * in_zone  # greedy: it is in no table, so cannot accumulate
            entry["values"][side + 1] = values - values.max()
        entry["curvatures"], entry["accels"] = log.bend(here) + grid.curvatures.bins, grid.accels

    def _on_road_grid(self, log: WorldLogs, sides: set[int], entry: Array) -> None:
        speed_mps = float(log.speed_mps[0])
        for side in sides:
            target_m = side * float(log.lanes[0, WIDTH])
            entry["values"][side + 1] = _tamed(self._accelerating(log, target_m))
            if self.grid == "road":
                entry["values"][side + 1] += _tamed(_STEERING_WEIGHT * self._steering(log, target_m))
        lateral_mps2 = grids.LATERAL_ACCELS.bins if self.grid == "road" else np.zeros(1)
        beyond = lateral_mps2 / max(speed_mps, MIN_STEERING_SPEED_MPS) ** 2
        entry["curvatures"], entry["accels"] = log.bend(log.speed_mps * (DELAY_S + 0.25)) + beyond, grids.ACCELS

    def _accelerating(self, log: WorldLogs, target_m: float) -> Array:
        speed_mps = float(log.speed_mps[0])
        if (rounded := round(speed_mps)) not in self._along:
            self._along[rounded] = Induction(self._ego, grids.along_grid(rounded), rewards.DISCOMFORT)
        induction = self._along[rounded]
        times_s = DELAY_S + induction.grid.step_s * np.arange(induction.grid.steps + 1)
        in_way = rewards.obstacles(log, times_s, (float(log.lane_state[0, OFFSET]), target_m))
        later = [rewards.Obstacle(obstacle.rear_m[1:], obstacle.speed_mps[1:]) for obstacle in in_way]
        table = induction.solve(rewards.along_rewards(induction.grid, log, later))
        values = induction.action_values(table, np.array([speed_mps * DELAY_S, 0, 0, speed_mps]))
        holding = (o.rear_m[0] - BONNET_M < rewards.HOLD_M and o.speed_mps[0] < 0.5 for o in in_way)
        if speed_mps < rewards.HOLD_MPS and any(holding):
            values += rewards.ROAD_BRAKE_REWARD * (np.array(grids.ACCELS) < -0.5)
        return values

    def _steering(self, log: WorldLogs, target_m: float) -> Array:
        speed_mps, state = float(log.speed_mps[0]), log.lane_state[0]
        if (rounded := round(max(speed_mps, MIN_STEERING_SPEED_MPS))) not in self._across:
            induction = Induction(self._ego, grids.across_grid(rounded), rewards.DISCOMFORT)
            self._across[rounded] = induction, induction.solve(rewards.across_rewards(induction.grid))
        induction, table = self._across[rounded]
        drift_mps, drift_mps2 = speed_mps * state[HEADING], (state[CURVATURE] - log.lane_curvature[0, 0]) * speed_mps**2
        offset_m = state[OFFSET] - target_m + drift_mps * DELAY_S + drift_mps2 * DELAY_S**2 / 2
        heading_rad = np.clip(drift_mps + drift_mps2 * DELAY_S, -2.2, 2.2) / rounded
        return induction.action_values(table, np.array([0, np.clip(offset_m, -5, 5), heading_rad, rounded]))


def _tamed(values: Array) -> Array:
    """Regret in (m/s^2)^2, growing only as its root beyond 1, so that a certain collision does not drown a batch."""
    return -2 * (np.sqrt(1 + (values.max() - values) / rewards.DISCOMFORT) - 1)


def best_actions(entries: Array) -> tuple[Array, Array]:
    """The mean curvature and acceleration of the ideal student, under the driver's own command."""
    weights = np.exp(entries["values"][np.arange(len(entries)), entries["intended"] + 1].astype(float) / ENTROPY)
    weights /= weights.sum(axis=(1, 2), keepdims=True)
    return (weights.sum(2) * entries["curvatures"]).sum(1), (weights.sum(1) * entries["accels"]).sum(1)
