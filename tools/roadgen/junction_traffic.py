"""Vehicles that wait at a junction or drive through it, in lanes that our car does not use."""

import math

import numpy as np

from selfdrive_e2e.roadgen.hazards import speed_profile
from selfdrive_e2e.roadgen.junction import AHEAD, APPROACH_M, Junction, Route
from selfdrive_e2e.roadgen.rng import SceneRng
from selfdrive_e2e.roadgen.road import Floats, Road
from selfdrive_e2e.roadgen.traffic import STEP_S, Vehicle, in_lane, random_vehicle

_CLEARANCE_M = 1.5  # from the middle of our car to another's side
_MARGIN_STEPS = 30  # nobody crosses our path this soon before we do


def junction_traffic(
    rng: SceneRng, junction: Junction, route: Route, ego: Floats, rendered: range, green_s: float
) -> tuple[list[Vehicle], list[Vehicle]]:
    """Those on the main street, and on the cross street. `ego` is our place in the world at each step.

    The cross street has the right of way until `green_s`, and the main street after it.
    """
    time_s, busy = np.arange(len(ego)) * STEP_S, rng.uniform(0.1, 0.9)
    shown = rendered.start * STEP_S, rendered.stop * STEP_S
    main, cross, line_m = junction.main, junction.cross, junction.setback_m

    def waiting(road: Road, lane: int, box: tuple[float, float], until_s: float) -> list[Vehicle]:
        direction, vehicles, back_m = road.directions[lane], [], line_m + rng.uniform(0.3, 2)
        for place in range(rng.weighted({1: 5, 2: 3, 3: 2})):
            body = random_vehicle(rng)
            wishes = [(max(until_s + 1.5 + 1.2 * place, 0), 11.0, 1.6)] if until_s < time_s[-1] else []
            speeds_mps = direction * speed_profile(0, wishes, len(time_s))
            s = box[direction < 0] - direction * (back_m + body.length / 2) + np.cumsum(speeds_mps) * STEP_S
            vehicles.append(in_lane(rng, road, lane, s, speeds_mps, body))
            back_m += body.length + rng.uniform(1.5, 3)
        return vehicles

    def passing(road: Road, lane: int, middle_s: float, during: tuple[float, float]) -> list[Vehicle]:
        speed_mps, vehicles, at_s = road.directions[lane] * rng.uniform(8, 16), [], during[0]
        while (at_s := at_s + rng.expovariate(0.4)) < during[1]:
            s = middle_s + speed_mps * (time_s - at_s)
            vehicles.append(in_lane(rng, road, lane, s, np.full_like(s, speed_mps)))
            at_s += 2.2
        return vehicles

    on_main, on_cross = [], []
    for lane, direction in enumerate(main.directions):
        if lane == route.main_lane or not rng.chance(busy):
            continue
        if junction.missing == AHEAD:
            on_main += waiting(main, lane, junction.main_box, math.inf) if direction > 0 else []
        elif green_s > 0:
            on_main += waiting(main, lane, junction.main_box, green_s)
        else:
            on_main += passing(main, lane, APPROACH_M, (shown[0] - 6, shown[1] + 6))
    for lane, direction in enumerate(cross.directions):
        if (route.arm != AHEAD and lane == route.cross_lane) or not rng.chance(busy):
            continue
        if not junction.missing and (green_s > shown[0] or junction.missing == AHEAD):
            last_s = min(green_s - 2, shown[1] + 3) if green_s > 0 else shown[1] + 3
            on_cross += passing(cross, lane, junction.cross_s, (shown[0] - 4, last_s))
        elif junction.missing != -direction:
            on_cross += waiting(cross, lane, junction.cross_box, math.inf)
    return (
        [vehicle for vehicle in on_main if _keeps_clear(vehicle, main, ego, rendered)],
        [vehicle for vehicle in on_cross if _keeps_clear(vehicle, cross, ego, rendered)],
    )


def _keeps_clear(vehicle: Vehicle, road: Road, ego: Floats, rendered: range) -> bool:
    steps = np.arange(max(rendered.start - _MARGIN_STEPS, 0), min(rendered.stop + 80, len(ego) - _MARGIN_STEPS), 2)
    s = vehicle.s[steps]
    x, y = np.moveaxis(ego[steps + np.array([[0], [_MARGIN_STEPS // 2], [_MARGIN_STEPS]])], -1, 0)[:2]
    place, heading = road.point(s, vehicle.d[steps]), road.at(road.heading, s)
    x, y, cos, sin = x - place[:, 0], y - place[:, 1], np.cos(heading), np.sin(heading)
    # Our car may lie across its path, so that our bonnet or boot reaches further toward it.
    ahead = np.diff(ego[:, :2], axis=0)[steps]
    across = np.abs(ahead[:, 1] * cos - ahead[:, 0] * sin) / (np.hypot(*ahead.T) + 1e-9)
    along_m, aside_m = np.abs(x * cos + y * sin), np.abs(y * cos - x * sin)
    near = (along_m < vehicle.body.length / 2 + 3) & (aside_m < vehicle.body.width / 2 + _CLEARANCE_M + 1.7 * across)
    return not near.any()
