"""World on Rails behind the teacher's seam: it values the actions of a car that has left the recorded path."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.drives.track import Start, rates_along, relative
from selfdrive_e2e.grids import PLAN_TIMES_S
from selfdrive_e2e.trainer.sim.situation import Situation
from selfdrive_e2e.trainer.teachers.rails.ego import EgoModel
from selfdrive_e2e.trainer.teachers.rails.log import CURVATURE, HEADING, OFFSET, WorldLogs
from selfdrive_e2e.trainer.teachers.rails.values import Valuer, best_actions

_HELD_S = 1.5  # a plan is its best action, held; beyond the longest delay it says nothing


class RailsTeacher:
    """A `SeeingTeacher`, though what it follows is the world log and not the pictures. It needs no anchor."""

    def __init__(self, ego: EgoModel) -> None:
        self._valuer = Valuer(ego, "road")

    def watch(self, starts: Sequence[Start]) -> "_Watcher":
        drives = {start.drive.path: start.drive for start in starts}
        return _Watcher(self._valuer, starts, {path: WorldLogs.of([drive]) for path, drive in drives.items()})


class _Watcher:
    def __init__(self, valuer: Valuer, starts: Sequence[Start], logs: dict[Path, WorldLogs]) -> None:
        self._valuer, self._starts, self._logs, self._step = valuer, starts, logs, 0

    def see(self, step: int, poses: Array, pictures: Array) -> None:
        self._step = step

    def plan(self, situation: Situation) -> Array:
        entries, now = [], situation.history[:, -1]
        for start, pose, curvature in zip(self._starts, now, rates_along(situation.history)[0][:, -1], strict=True):
            index = start.index + self._step
            log = self._logs[start.drive.path][start.clip.frames[[index]]]
            _, aside_m, turn_rad, log.speed_mps[0] = relative(pose, start.clip.track[index])
            log.lane_state[0, [OFFSET, HEADING]] += aside_m, turn_rad
            log.lane_state[0, CURVATURE] = curvature
            entries.append(self._valuer.entries(log, every_command=False))
        curvature, accel = (values[:, None] for values in best_actions(np.concatenate(entries)))
        times_s = np.where(PLAN_TIMES_S <= _HELD_S, PLAN_TIMES_S, np.nan)
        speed = np.maximum(now[:, 3:] + accel * times_s, 0)
        x = (now[:, 3:] + speed) / 2 * times_s
        return np.stack([x, curvature * x**2 / 2, curvature * x, speed, accel + 0 * x, curvature + 0 * x], axis=-1)
