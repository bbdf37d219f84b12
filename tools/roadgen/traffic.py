"""The other vehicles. Their motion is fixed in advance, on the same clock as the expert's."""

import math
from dataclasses import dataclass

import numpy as np

from selfdrive_e2e.roadgen.elements import Prop, PropKind
from selfdrive_e2e.roadgen.rng import SceneRng
from selfdrive_e2e.roadgen.road import Floats, Road, Setting, smoothstep

STEP_S = 0.05


@dataclass(frozen=True)
class Vehicle:
    """Arrays have one entry a step. Speed is along the road, so it is negative for oncoming traffic."""

    body: Prop
    s: Floats
    d: Floats
    speed_mps: Floats
    oncoming: bool = False

    @property
    def rear_s(self) -> Floats:
        return self.s - self.body.length / 2

    def posed(self, step: int, lights_on: bool) -> Prop:
        slowing = self.speed_mps[max(step - 1, 0)] - self.speed_mps[step] > 0.7 * STEP_S
        glow = 1.3 if slowing or abs(self.speed_mps[step]) < 0.1 else 0.7 * lights_on
        return self.body._replace(s=float(self.s[step]), d=float(self.d[step]), yaw=math.pi * self.oncoming, glow=glow)


def random_vehicle(rng: SceneRng, lorry_share: float = 0.12) -> Prop:
    colour = rng.weighted(
        {rng.grey(0.8, 1.0): 3, rng.grey(0.06, 0.22): 2.5, rng.grey(0.3, 0.7): 3, rng.any_colour(0.9): 2.5}
    )
    if rng.chance(lorry_share):
        kind, size = PropKind.LORRY, (rng.uniform(7, 16), rng.uniform(2.3, 2.55), rng.uniform(2.9, 4.0))
    else:
        height_m = rng.weighted({1.43: 5, 1.7: 3.5, 2.15: 1}) * rng.uniform(0.95, 1.07)
        kind, size = PropKind.CAR, (rng.uniform(3.9, 5.1), 1.35 + 0.3 * height_m + rng.gauss(0, 0.05), height_m)
    return Prop(kind, 0, 0, 0, *size, 0, *colour, rng.style())


def in_lane(rng: SceneRng, road: Road, lane: int, s: Floats, speed_mps: Floats, body: Prop | None = None) -> Vehicle:
    d = road.at(road.lanes_d[lane], s) + rng.gauss(0, 0.2) + 0.08 * rng.waves(s, 80, 300)
    return Vehicle(body or random_vehicle(rng), s, d, speed_mps, road.directions[lane] < 0)


def random_lead(rng: SceneRng, road: Road, lane: int, start_s: float, speeds_mps: Floats, steps: int) -> Vehicle:
    """A vehicle ahead that cruises, and now and then slows or stops. `speeds_mps` is the safe speed at each metre."""
    speed = float(speeds_mps[int(start_s)])
    s = start_s + 14 + (speed * rng.log_uniform(0.6, 3.2) if rng.chance(0.8) else rng.uniform(30, 100))
    track, pace = np.empty((steps, 2)), rng.uniform(0.85, 1.05)
    for first, last in rng.stretches((0, steps), 4 / STEP_S, 14 / STEP_S):
        wish = pace * rng.weighted({1.0: 6, rng.uniform(0.4, 0.9): 2, 0.0: 2.5 if speed < 14 else 0.2})
        braking_mps2 = rng.uniform(0.8, 3.2)
        for step in range(int(first), int(last)):
            target = wish * speeds_mps[min(int(s), len(speeds_mps) - 1)]
            speed += min(max(2 * (target - speed), -braking_mps2), 1.3) * STEP_S
            s += speed * STEP_S
            track[step] = s, speed
    return in_lane(rng, road, lane, track[:, 0], track[:, 1])


def random_traffic(rng: SceneRng, road: Road, ego_s: Floats, ego_d: Floats, rendered: range) -> list[Vehicle]:
    """Vehicles around a drive that has already happened. Any that the ego would have had to avoid is left out."""
    time_s = (np.arange(len(ego_s)) - rendered.start) * STEP_S
    ego_speed = np.gradient(ego_s, STEP_S)
    mean_gap_m = rng.log_uniform(18, 500) * (2 if road.setting is Setting.RURAL else 1)
    vehicles = []
    for lane, direction in enumerate(road.directions):
        speed = max(0.0, ego_speed[rendered.start] + rng.gauss(0, 2.5)) if direction > 0 else -rng.uniform(6, 25)
        ahead_m = rng.uniform(-30, 10)
        reach_m = 220 + max(0.0, ego_speed[rendered.start] - speed) * len(rendered) * STEP_S
        while (ahead_m := ahead_m + rng.expovariate(1 / mean_gap_m)) < reach_m:
            vehicle = in_lane(
                rng, road, lane, ego_s[rendered.start] + ahead_m + speed * time_s, np.full_like(time_s, speed)
            )
            other = lane + rng.sign()
            if direction > 0 and other in road.own_lanes and rng.chance(0.08):
                progress = smoothstep((time_s - rng.uniform(-4, 4)) / 5)
                vehicle.d[:] += progress * road.at(road.lanes_d[other] - road.lanes_d[lane], vehicle.s)
            gap_m = vehicle.rear_s - ego_s
            in_the_way = (
                (np.abs(vehicle.d - ego_d) < 2.3) & (gap_m > -vehicle.body.length - 5) & (gap_m < 8 + 0.9 * ego_speed)
            )
            if not in_the_way[rendered.start :].any():
                vehicles.append(vehicle)
            ahead_m += 6 + vehicle.body.length
    return vehicles
