"""A stand-in for openpilot's longitudinal planner in its default mode, where there is no checkout to drive through.

It minimises the same cost with the same weights. A quicker follower would flatter the policy: much of what goes wrong
through openpilot comes of the planner's reluctance to change its mind.
"""

from collections.abc import Sequence

import numpy as np

from selfdrive_e2e.action import MAX_ACCEL, MIN_ACCEL
from selfdrive_e2e.eval.leads import Lead
from selfdrive_e2e.roadgen.road import Floats
from selfdrive_e2e.roadgen.traffic import STEP_S

_TIMES_S = 10.0 * np.linspace(0.0, 1.0, 13) ** 2
_SPANS_S = np.diff(_TIMES_S)
_SINCE_S = np.append(0.0, _SPANS_S)

_RADAR_AHEAD_M = 1.52
_COMFORT_BRAKE_MPS2, _HEADWAY_S, _STOP_M, _DANGER_SHARE = 2.5, 1.45, 6.0, 0.75
_LEAD_ACCEL_DECAY_PER_S2 = 0.3
_CRUISE_MPS2 = 1.05 * np.array([-1.2, 1.6])
_THROTTLE_MPS, _THROTTLE_MPS2 = (0.0, 10.0, 25.0, 40.0), (1.6, 1.2, 0.8, 0.6)
_SPEED_FILTER_S, _ACTION_S, _STOPPING_MPS = 2.0, 0.35, 0.25
_CRASH_M, _CRASH_WITHIN_S, _CRASH_STEPS = 0.25, 5.0, 3

_DISTANCE_WEIGHT, _DANGER_WEIGHT, _JERK_WEIGHT, _LIMIT_WEIGHT = 3.0, 100.0, 5.0, 1e6
_CHANGE_WEIGHTS = 200.0 * np.interp(_TIMES_S, (1.0, 2.0), (1.0, 0.0))  # of departing from the last plan
_POINT_WEIGHTS = np.append(_SPANS_S, 1.0)
_MAX_ITERATIONS = 8


def _response(order: int, factorial: int) -> Floats:
    """(times, spans): what a unit of jerk during each span adds to acceleration (order 1), speed or distance."""
    since_s = np.maximum(_TIMES_S[:, None] - _TIMES_S, 0.0)
    return -np.diff(since_s**order, axis=1) / factorial


_ACCEL, _SPEED, _DISTANCE = _response(1, 1), _response(2, 2), _response(3, 6)


def _safe_distance_m(speed_mps: Floats) -> Floats:
    return speed_mps**2 / (2 * _COMFORT_BRAKE_MPS2) + _HEADWAY_S * speed_mps + _STOP_M


def _lead_path(lead: Lead) -> tuple[Floats, Floats]:
    """Its distances and speeds, if its acceleration dies away."""
    accels_mps2 = lead.accel_mps2 * np.exp(-_LEAD_ACCEL_DECAY_PER_S2 * _TIMES_S**2 / 2)
    speeds_mps = np.maximum(max(lead.speed_mps, 0.0) + np.cumsum(_SINCE_S * accels_mps2), 0.0)
    return lead.distance_m - _RADAR_AHEAD_M + np.cumsum(_SINCE_S * speeds_mps), speeds_mps


class CruiseControl:
    """Call `accel_mps2` once a step."""

    def __init__(self, set_speed_mps: float, speed_mps: float) -> None:
        self._set_speed_mps, self._speed_mps, self._accel_mps2 = set_speed_mps, speed_mps, 0.0
        self._jerks_mps3, self._last_accels_mps2 = np.zeros(len(_SPANS_S)), np.zeros(len(_TIMES_S))
        self._crash_steps = 0

    @property
    def warns(self) -> bool:
        """Whether openpilot would show "BRAKE!", because its own plan runs into the first lead."""
        return self._crash_steps >= _CRASH_STEPS

    def accel_mps2(self, leads: Sequence[Lead | None], speed_mps: float) -> float:
        self._speed_mps = max(self._speed_mps + (speed_mps - self._speed_mps) * STEP_S / (_SPEED_FILTER_S + STEP_S), 0)
        cruise_mps = np.clip(self._set_speed_mps, *(self._speed_mps + _CRUISE_MPS2[:, None] * _TIMES_S))
        obstacles_m = np.cumsum(_SINCE_S * cruise_mps) + _safe_distance_m(cruise_mps)
        paths = [_lead_path(lead) for lead in leads if lead]
        for lead_m, lead_mps in paths:  # where it would come to rest
            obstacles_m = np.minimum(obstacles_m, lead_m + lead_mps**2 / (2 * _COMFORT_BRAKE_MPS2))
        distances_m, speeds_mps, accels_mps2 = self._plan(obstacles_m, standing=speed_mps == 0)

        soon = _TIMES_S < _CRASH_WITHIN_S
        crashes = leads and leads[0] and speed_mps > 0 and (paths[0][0] - distances_m)[soon].min() < _CRASH_M
        self._crash_steps = self._crash_steps + 1 if crashes else 0
        then_mps = float(np.interp(_ACTION_S, _TIMES_S, speeds_mps))
        wanted_mps2 = 2 * (then_mps - self._speed_mps) / _ACTION_S - self._accel_mps2
        self._last_accels_mps2 = np.interp(_TIMES_S + STEP_S, _TIMES_S, accels_mps2)
        self._speed_mps += STEP_S * (self._accel_mps2 + self._last_accels_mps2[0]) / 2
        self._accel_mps2 = float(self._last_accels_mps2[0])
        if then_mps < _STOPPING_MPS and wanted_mps2 < 0.1:
            return min(wanted_mps2, -0.2)
        return min(wanted_mps2, float(np.interp(speed_mps, _THROTTLE_MPS, _THROTTLE_MPS2)))

    def _motion(self) -> tuple[Floats, Floats, Floats]:
        speed_mps, accel_mps2, jerks_mps3 = self._speed_mps, self._accel_mps2, self._jerks_mps3
        distances_m = speed_mps * _TIMES_S + accel_mps2 * _TIMES_S**2 / 2 + _DISTANCE @ jerks_mps3
        return distances_m, speed_mps + accel_mps2 * _TIMES_S + _SPEED @ jerks_mps3, accel_mps2 + _ACCEL @ jerks_mps3

    def _plan(self, obstacles_m: Floats, standing: bool) -> tuple[Floats, Floats, Floats]:
        """Gauss-Newton from the last plan. A step is halved until it helps, since limits come and go along it."""
        residuals, slopes = self._cost(obstacles_m, standing)
        for _ in range(_MAX_ITERATIONS):
            start, cost = self._jerks_mps3, residuals @ residuals
            change = np.linalg.solve(slopes.T @ slopes, -slopes.T @ residuals)
            for share in 0.5 ** np.arange(12):
                self._jerks_mps3 = start + share * change
                residuals, slopes = self._cost(obstacles_m, standing)
                if residuals @ residuals <= cost:
                    break
            if np.abs(change).max() < 0.01:
                break
        return self._motion()

    def _cost(self, obstacles_m: Floats, standing: bool) -> tuple[Floats, Floats]:
        """The weighted residuals, whose squares add up to the cost, and their slopes by each jerk."""
        distances_m, speeds_mps, accels_mps2 = self._motion()
        scale_mps = np.maximum(speeds_mps, 0.0) + 10.0

        def margin(share: float) -> tuple[Floats, Floats]:
            value = (obstacles_m - distances_m - share * _safe_distance_m(speeds_mps)) / scale_mps
            by_speed = share * (speeds_mps / _COMFORT_BRAKE_MPS2 + _HEADWAY_S) + value
            return value, -(_DISTANCE + by_speed[:, None] * _SPEED) / scale_mps[:, None]

        danger, danger_slopes = margin(_DANGER_SHARE)
        excess_mps2 = accels_mps2 - accels_mps2.clip(MIN_ACCEL, MAX_ACCEL)
        terms = (
            (*margin(1.0), _DISTANCE_WEIGHT),
            (danger, danger_slopes, _DANGER_WEIGHT * (danger < 0)),
            (accels_mps2 - self._last_accels_mps2, _ACCEL, _CHANGE_WEIGHTS * (not standing)),
            (excess_mps2, _ACCEL, _LIMIT_WEIGHT * (excess_mps2 != 0)),
            (speeds_mps, _SPEED, _LIMIT_WEIGHT * (speeds_mps < 0)),
        )
        roots = np.sqrt(np.concatenate([*(_POINT_WEIGHTS * term[2] for term in terms), _JERK_WEIGHT * _SPANS_S]))
        residuals = np.concatenate([*(term[0] for term in terms), self._jerks_mps3])
        return roots * residuals, roots[:, None] * np.vstack([*(term[1] for term in terms), np.eye(len(_SPANS_S))])
