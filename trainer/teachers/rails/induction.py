"""Backward induction on a grid, and the action values of one state."""

import itertools

import numpy as np
import torch

from selfdrive_e2e.csrc.bellman import backup
from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.trainer.teachers.rails.ego import EgoModel
from selfdrive_e2e.trainer.teachers.rails.grids import Grid

_CORNERS = np.array(list(itertools.product((0, 1), repeat=4)))
_FIRM_MPS2 = -3.0  # harder braking is for emergencies, since it sounds the collision warning


class Induction:
    """`discomfort` is the cost of a step at 1 m/s^2, in either direction."""

    def __init__(self, ego: EgoModel, grid: Grid, discomfort: float = 0.0) -> None:
        self.grid, self._ego, self._discomfort = grid, ego, discomfort
        speeds, headings = np.meshgrid(grid.speeds.bins, grid.headings.bins, indexing="ij")
        poses = np.stack([0 * speeds, 0 * speeds, headings, speeds], axis=-1)[:, :, None]
        actions = np.unique(grid.actions.reshape(-1, 2), axis=0)
        (x, y, heading, speed), rewards = self._step(poses, actions)
        moves = speed, grid.headings.place(heading), grid.aside.cells(y), grid.ahead.cells(x), rewards
        self.moves = np.stack(moves, axis=-1).astype(np.float32)

    def solve(self, rewards: Array) -> Array:
        """The values after the first step, from `rewards` (steps, speeds, headings, aside, ahead) of each later one."""
        tables = np.broadcast_to(rewards, (self.grid.steps, *self.grid.shape))
        values = np.ascontiguousarray(tables[-1], np.float32)
        for table in tables[-2::-1]:
            values = backup(values, np.ascontiguousarray(table, np.float32), self.moves, self.grid.discount)
        return values

    def action_values(self, values: Array, pose: Array) -> Array:
        """(curvatures, accels), for a car at `pose`, less the reward of that state, which all its actions share."""
        grid = self.grid
        (x, y, heading, speed), rewards = self._step(pose, grid.actions)
        places = np.stack([speed, grid.headings.place(heading), grid.aside.place(y), grid.ahead.place(x)], axis=-1)
        return rewards + grid.discount * interpolate(values, places)

    @torch.inference_mode()
    def _step(self, poses: Array, actions: Array) -> tuple[tuple[Array, Array, Array, Array], Array]:
        """Where the car ends, with its speed in cells, and the action's own reward. No car outruns the top bin."""
        tensors = (torch.tensor(values, dtype=torch.float32) for values in (poses, actions))
        x, y, heading, speed = np.moveaxis(self._ego(*tensors, self.grid.step_s).numpy(), -1, 0)
        lateral, forward = actions[..., 0] * poses[..., 3] ** 2, actions[..., 1]
        rewards = -self._discomfort * (lateral**2 + forward**2 + 8 * np.minimum(forward - _FIRM_MPS2, 0) ** 2)
        return (x, y, heading, np.minimum(self.grid.speeds.place(speed), self.grid.speeds.count - 1)), rewards


def interpolate(values: Array, places: Array) -> Array:
    """Among the 16 neighbours of each of `places` (..., 4), in cells. Outside the table, values are 0."""
    cells = np.floor(places).astype(int)[..., None, :] + _CORNERS
    inside = ((cells >= 0) & (cells < values.shape)).all(axis=-1)
    weights = (1 - np.abs(places[..., None, :] - cells)).prod(axis=-1) * inside
    return np.asarray((values[tuple(np.moveaxis(cells * inside[..., None], -1, 0))] * weights).sum(axis=-1))
