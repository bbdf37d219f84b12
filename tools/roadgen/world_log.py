"""What a privileged teacher may know of a moment: the lane, the road's bends, and where all traffic will be."""

import numpy as np

from selfdrive_e2e.drives.drive import LOG_SHAPES, TRAFFIC_TIMES_S
from selfdrive_e2e.grids import LINE_DISTANCES_M
from selfdrive_e2e.roadgen.episode import Episode
from selfdrive_e2e.roadgen.road import Floats
from selfdrive_e2e.roadgen.traffic import STEP_S

_FUTURE_STEPS = np.round(TRAFFIC_TIMES_S / STEP_S).astype(int)
_BEHIND_M, _AHEAD_M, _ASIDE_M = 25.0, 150.0, 6.0


class WorldLogger:
    def __init__(self, episode: Episode) -> None:
        self._episode, vehicles = episode, episode.vehicles
        shape = len(vehicles), len(episode.trip.s)
        self._rear_s = np.array([vehicle.rear_s for vehicle in vehicles]).reshape(shape)
        self._d = np.array([vehicle.d for vehicle in vehicles]).reshape(shape)
        self._sizes_m = np.array([(vehicle.body.length, vehicle.body.width) for vehicle in vehicles]).reshape(-1, 2)

    def log(self, step: int, lane: int | None) -> dict[str, Floats]:
        log = {name: np.full(shape, np.nan) for name, shape in LOG_SHAPES.items()}
        # A teacher would give away a turn, or take a light that is not labelled for no light.
        if lane is None or self._episode.conceals_turn(step) or self._episode.hides_light(step):
            return log
        road, trip = self._episode.scene.road, self._episode.trip
        s, centre_d = trip.s[step], road.lanes_d[lane]
        left_d, right_d = (float(road.at(road.lines_d[line], s)) for line in (lane, lane + 1))
        offset_m = trip.d[step] - (left_d + right_d) / 2
        log["lane_state"][:] = offset_m, trip.heading_error_rad[step], trip.curvature[step], trip.accel_mps2[step]
        open_sides = (lane + side in road.own_lanes for side in (-1, 1))
        log["lanes"][:] = right_d - left_d, *open_sides, self._intended_side(step, lane)
        bends = road.at(road.curvature, s + LINE_DISTANCES_M)
        log["lane_curvature"] = bends / (1 - bends * (left_d + right_d) / 2)

        rear_s = self._rear_s[:, step + _FUTURE_STEPS]
        places = np.stack([rear_s - s, self._d[:, step + _FUTURE_STEPS] - road.at(centre_d, rear_s)], axis=-1)
        ahead_m, aside_m = places[:, 0, 0], np.abs(places[..., 1]).min(axis=1)
        near = np.flatnonzero((ahead_m > -_BEHIND_M) & (ahead_m < _AHEAD_M) & (aside_m < _ASIDE_M))
        kept = near[np.argsort(np.abs(ahead_m[near]) * np.where(aside_m[near] < 2.3, 0.2, 1))][: len(log["traffic"])]
        log["traffic"][: len(kept)], log["traffic_size_m"][: len(kept)] = places[kept], self._sizes_m[kept]
        return log

    def _intended_side(self, step: int, lane: int) -> int:
        road, trip = self._episode.scene.road, self._episode.trip
        for change in trip.lane_changes:
            if 0 <= step - change.impulse_step < change.steps:
                at = change.impulse_step
                return int(np.clip(road.lane_at(trip.s[at], trip.d[at]) + change.side - lane, -1, 1))
        return 0
