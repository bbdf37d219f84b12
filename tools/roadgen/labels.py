"""The true values of the policy's outputs during an episode, named and shaped as in the drive format."""

import numpy as np
from numpy.typing import ArrayLike

from selfdrive_e2e.drives.drive import FUTURE_TIMES_S, LABEL_SHAPES, Light, Turn
from selfdrive_e2e.geometry import euler_from_rotation
from selfdrive_e2e.grids import LANE_CHANGE_TIMES_S, LEAD_OFFSETS_S, LEAD_TIMES_S, LINE_DISTANCES_M, PLAN_TIMES_S
from selfdrive_e2e.roadgen.episode import MAX_STOP_LINE_M, Episode
from selfdrive_e2e.roadgen.road import Floats
from selfdrive_e2e.roadgen.traffic import STEP_S

MAX_LEAD_DISTANCE_M = 110.0
_MOTION_STEPS = 4
_PAINT_RANGE_M = (4, 36)  # a line counts as present by the share of this stretch that is painted
# By version: the stations behind the car that a line starts at, and the cosine from straight ahead at which it ends.
_LINE_REACH = {1: (6, 0.45), 2: (3, 0.2)}


def _steps(seconds: Floats) -> list[int]:
    return [round(second / STEP_S) for second in seconds]


class Labeller:
    def __init__(self, episode: Episode) -> None:
        self._episode, self._trip, self._road = episode, episode.trip, episode.scene.road
        poses = episode.world_from_camera
        self._positions, self._rotations = poses[:, :3, 3], poses[:, :3, :3]
        self._velocities = np.gradient(self._positions, STEP_S, axis=0)
        # Positions are linear between stations, so a narrow difference would show the corners.
        self._accelerations = np.zeros_like(self._velocities)
        self._accelerations[4:-4] = (self._velocities[8:] - self._velocities[:-8]) / (8 * STEP_S)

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
                and (self._episode.version < 2 or self._on_carriageway(vehicle.s[step], vehicle.d[step]))
            ):
                nearest_m, lead = gap_m, index
        return lead

    def _on_carriageway(self, s: float, d: float) -> bool:
        """`lane_at` takes the pavement for the nearest lane."""
        left_d, right_d = self._road.lines_d[[0, -1], min(max(round(s), 0), len(self._road.curvature) - 1)]
        return bool(left_d < d < right_d)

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
            if step >= trip.attentive_from and step not in trip.hesitating:
                future = step + np.array(_steps(FUTURE_TIMES_S))
                known |= {
                    "plan": self._plan(step),
                    "future_curvature": trip.curvature[future],
                    "future_acceleration": trip.accel_mps2[future],
                }
        if self._episode.version >= 2:
            known["turn"] = self._turn(step)
        if self._episode.conceals_turn(step):
            known |= self._concealed(step, known)
        return {name: np.broadcast_to(known.get(name, np.nan), shape) for name, shape in LABEL_SHAPES.items()}

    def _turn(self, step: int) -> Turn:
        turning = self._episode.turning
        if turning is None or not turning.intended_from <= step < turning.under_way.stop:
            return Turn.NONE
        return Turn.UNDER_WAY if step in turning.under_way else Turn.INTENDED

    def _concealed(self, step: int, known: dict[str, ArrayLike]) -> dict[str, ArrayLike]:
        """The labels that would give away a turn which only the driver knows of."""
        turning, lead = self._episode.turning, self.lead(step)
        assert turning is not None
        leads, probs = np.full(LABEL_SHAPES["leads"], np.nan), np.full(len(LEAD_OFFSETS_S), np.nan)
        if lead is not None and self._episode.vehicles[lead].s[step] < turning.start_s:
            leads[0, 0], probs[0] = np.asarray(known["leads"])[0, 0], 1.0
        elif not self._episode.vehicles:
            probs[:] = 0.0
        steering = {"future_curvature": np.nan} if step >= turning.intended_from else {}
        return {"leads": leads, "lead_probs": probs, "plan": np.nan, "future_acceleration": np.nan, **steering}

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
        episode, s = self._episode, float(self._trip.s[step])
        lines, station = episode.scene.lines, int(s)
        if episode.turning and episode.conceals_turn(step):
            lines, lane = episode.turning.straight_on, episode.turning.lane
        road, (behind, least_advance) = lines.road, _LINE_REACH[min(episode.version, 2)]
        ahead = slice(max(station - behind, 0), station + 260)
        # Beyond an outer line, the next one is where it would be if there were another lane.
        lines_d = road.lines_d[:, ahead]
        lines_d = np.vstack([2 * lines_d[0] - lines_d[1], lines_d, 2 * lines_d[-1] - lines_d[-2]])
        curves_d = np.vstack([lines_d[lane : lane + 4], road.edges_d[:, ahead]])
        curves = self._in_camera(step, road.point(road.stations_s[ahead], curves_d))
        if lines.known is not None:
            curves[~lines.known[[0, 0, 0, 0, 1, 2], ahead], 1:] = np.nan
        # Once a line turns across the view, y is no longer a function of x.
        moves = np.diff(curves, axis=1)
        turned = moves[..., 0] <= least_advance * np.sqrt(np.nansum(moves**2, axis=-1))
        sampled = np.empty((6, len(LINE_DISTANCES_M), 2))
        for points, across, out in zip(curves, turned, sampled, strict=True):
            x, y, z = points[: int(across.argmax()) + 1 if across.any() else None].T
            for axis, values in enumerate((y, z)):
                out[:, axis] = np.interp(LINE_DISTANCES_M, x, values, left=np.nan, right=np.nan)
        painted = lines.painted[:, station + _PAINT_RANGE_M[0] : station + _PAINT_RANGE_M[1]].mean(axis=1)
        probs = np.concatenate([[0], np.minimum(2 * painted, 1), [0]])[lane : lane + 4]
        inside = any(start <= s < end - _PAINT_RANGE_M[0] for start, end in lines.junctions)
        return {"lane_lines": sampled[:4], "road_edges": sampled[4:], "lane_line_probs": probs * (not inside)}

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
        return {"light": np.nan if self._episode.hides_light(step) else signal.lights[step], "stop_line_m": distance_m}

    def _lane_change(self, step: int) -> dict[str, ArrayLike]:
        states, side, age_s = np.zeros(len(LANE_CHANGE_TIMES_S)), 0, 0.0
        for change in self._trip.lane_changes:
            code, age = 1 if change.side < 0 else 2, step - change.impulse_step + np.array(_steps(LANE_CHANGE_TIMES_S))
            under_way = (age >= 0) & (age < change.steps)
            states[under_way] = code
            if under_way[0]:
                side, age_s = code, age[0] * STEP_S
        return {"lane_change": states, "impulse_side": side, "impulse_age_s": age_s}
