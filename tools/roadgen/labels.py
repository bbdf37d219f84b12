"""The true values of the policy's outputs during an episode, named and shaped as in the drive format."""

import numpy as np
from numpy.typing import ArrayLike

from selfdrive_e2e.drives.drive import FUTURE_TIMES_S, LABEL_SHAPES, Light
from selfdrive_e2e.geometry import euler_from_rotation
from selfdrive_e2e.grids import LANE_CHANGE_TIMES_S, LEAD_OFFSETS_S, LEAD_TIMES_S, LINE_DISTANCES_M, PLAN_TIMES_S
from selfdrive_e2e.roadgen.episode import Episode
from selfdrive_e2e.roadgen.road import Floats
from selfdrive_e2e.roadgen.traffic import STEP_S

MAX_LEAD_DISTANCE_M = 110.0
MAX_STOP_LINE_M = 90.0
_MOTION_STEPS = 4
_PAINT_RANGE_M = (4, 36)  # a line counts as present by the share of this stretch that is painted


def _steps(seconds: Floats) -> list[int]:
    return [round(second / STEP_S) for second in seconds]


class Labeller:
    def __init__(self, episode: Episode) -> None:
        self._episode, self._trip, self._road = episode, episode.trip, episode.scene.road
        road, poses = self._road, episode.world_from_camera
        self._positions, self._rotations = poses[:, :3, 3], poses[:, :3, :3]
        self._velocities = np.gradient(self._positions, STEP_S, axis=0)
        # Positions are linear between stations, so a narrow difference would show the corners.
        self._accelerations = np.zeros_like(self._velocities)
        self._accelerations[4:-4] = (self._velocities[8:] - self._velocities[:-8]) / (8 * STEP_S)
        # Beyond an outer line, the next one is where it would be if there were another lane.
        lines = road.lines_d
        curves_d = np.vstack([2 * lines[0] - lines[1], lines, 2 * lines[-1] - lines[-2], road.edges_d])
        self._curves = road.point(road.stations_s, curves_d)

    def lane(self, step: int) -> int | None:
        return self._road.lane_at(self._trip.s[step], self._trip.d[step]) if self._episode.has_road else None

    def lead(self, step: int) -> int | None:
        """The nearest vehicle ahead in the ego's lane."""
        lane, nearest_m, lead = self.lane(step), MAX_LEAD_DISTANCE_M, None
        for index, vehicle in enumerate(self._episode.vehicles):
            gap_m = vehicle.s[step] - vehicle.body.length / 2 - self._trip.s[step]
            if (
                not vehicle.oncoming
                and 0 < gap_m < nearest_m
                and self._road.lane_at(vehicle.s[step], vehicle.d[step]) == lane
            ):
                nearest_m, lead = gap_m, index
        return lead

    def labels(self, step: int) -> dict[str, Floats]:
        rig, trip = self._episode.rig, self._trip
        known: dict[str, ArrayLike] = {
            **self._motion(step),
            **self._leads(step),
            **self._lane_change(step),
            **self._light(step),
            "lane_line_probs": np.zeros(4),
            "wide_from_device_rad": rig.wide_from_device_rad,
            "misalignment_rad": rig.misalignment_rad,
            "road_prob": float(self._episode.has_road),
        }
        if (lane := self.lane(step)) is not None:
            known |= {"camera_height_m": rig.height_m, **self._lines(step, lane)}
            if step >= trip.attentive_from:
                future = step + np.array(_steps(FUTURE_TIMES_S))
                known |= {
                    "plan": self._plan(step),
                    "future_curvature": trip.curvature[future],
                    "future_acceleration": trip.accel_mps2[future],
                }
        return {name: np.broadcast_to(known.get(name, np.nan), shape) for name, shape in LABEL_SHAPES.items()}

    def _in_camera(self, step: int, world: Floats) -> Floats:
        return np.asarray((world - self._positions[step]) @ self._rotations[step])

    def _motion(self, step: int) -> dict[str, ArrayLike]:
        before, seconds = step - _MOTION_STEPS, _MOTION_STEPS * STEP_S
        midway = (self._rotations[before] + self._rotations[step]) / 2
        return {
            "translation_mps": (self._positions[step] - self._positions[before]) @ midway / seconds,
            "rotation_rps": euler_from_rotation(self._rotations[before].T @ self._rotations[step]) / seconds,
        }

    def _plan(self, step: int) -> Floats:
        ahead = slice(step, step + round(PLAN_TIMES_S[-1] / STEP_S) + 2)
        world_from_camera = self._rotations[step]
        orientation = np.unwrap(euler_from_rotation(world_from_camera.T @ self._rotations[ahead]), axis=0)
        dense = np.hstack(
            [
                self._in_camera(step, self._positions[ahead]),
                self._velocities[ahead] @ world_from_camera,
                self._accelerations[ahead] @ world_from_camera,
                orientation,
                np.gradient(orientation, STEP_S, axis=0),
            ]
        )
        fraction, whole = np.modf(PLAN_TIMES_S / STEP_S)
        index = whole.astype(int)
        return np.asarray(dense[index] + (dense[index + 1] - dense[index]) * fraction[:, None])

    def _lines(self, step: int, lane: int) -> dict[str, ArrayLike]:
        station = int(self._trip.s[step])
        curves = self._in_camera(step, self._curves[[*range(lane, lane + 4), -2, -1], station - 6 : station + 260])
        sampled = np.empty((6, len(LINE_DISTANCES_M), 2))
        for points, out in zip(curves, sampled, strict=True):
            # Once a line turns across the view, y is no longer a function of x.
            turned = np.diff(points[:, 0]) < 0.45 * np.linalg.norm(np.diff(points, axis=0), axis=1)
            x, y, z = points[: int(turned.argmax()) + 1 if turned.any() else None].T
            for axis, values in enumerate((y, z)):
                out[:, axis] = np.interp(LINE_DISTANCES_M, x, values, left=np.nan, right=np.nan)
        painted = self._episode.scene.painted[:, station + _PAINT_RANGE_M[0] : station + _PAINT_RANGE_M[1]].mean(axis=1)
        probs = np.pad(np.minimum(2 * painted, 1), 1)[lane : lane + 4]
        return {"lane_lines": sampled[:4], "road_edges": sampled[4:], "lane_line_probs": probs}

    def _leads(self, step: int) -> dict[str, ArrayLike]:
        leads, probs = np.full(LABEL_SHAPES["leads"], np.nan), np.zeros(len(LEAD_OFFSETS_S))
        future = step + np.array(_steps(LEAD_TIMES_S))
        for slot, offset in enumerate(_steps(LEAD_OFFSETS_S)):
            if (index := self.lead(step + offset)) is not None:
                vehicle = self._episode.vehicles[index]
                rear = self._in_camera(step, self._road.point(vehicle.rear_s[future], vehicle.d[future]))
                speed = vehicle.speed_mps
                leads[slot] = np.column_stack(
                    [rear[:, :2], speed[future], (speed[future + 1] - speed[future]) / STEP_S]
                )
                probs[slot] = 1.0
        return {"leads": leads, "lead_probs": probs}

    def _light(self, step: int) -> dict[str, ArrayLike]:
        signal = self._episode.signal
        if signal is None or not 0 < (distance_m := signal.line_s - self._trip.s[step]) < MAX_STOP_LINE_M:
            return {"light": Light.NONE}
        return {"light": signal.lights[step], "stop_line_m": distance_m}

    def _lane_change(self, step: int) -> dict[str, ArrayLike]:
        states, side, age_s = np.zeros(len(LANE_CHANGE_TIMES_S)), 0, 0.0
        for change in self._trip.lane_changes:
            code, age = 1 if change.side < 0 else 2, step - change.impulse_step + np.array(_steps(LANE_CHANGE_TIMES_S))
            under_way = (age >= 0) & (age < change.steps)
            states[under_way] = code
            if under_way[0]:
                side, age_s = code, age[0] * STEP_S
        return {"lane_change": states, "impulse_side": side, "impulse_age_s": age_s}
