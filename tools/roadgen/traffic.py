"""The other road users. Their motion is fixed in advance, on the same clock as the expert's."""

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from selfdrive_e2e.roadgen.bodies import (
    FASTEST_CYCLIST_MPS,
    Model,
    model_of,
    random_body,
    random_four_wheeler,
    state_of,
)
from selfdrive_e2e.roadgen.elements import Prop, PropKind
from selfdrive_e2e.roadgen.rng import SceneRng
from selfdrive_e2e.roadgen.road import Floats, Road, Setting, smoothstep

STEP_S = 0.05
CLEARANCE_M = 2.1  # from a lane's centre to a person or a cyclist whom a driver passes without slowing
_BYSTANDERS = {Setting.URBAN: (0.65, 7), Setting.RURAL: (0.25, 3), Setting.MOTORWAY: (0.07, 2)}  # share of scenes, most


@dataclass(frozen=True)
class Vehicle:
    """Arrays have one entry a step. Speed is along the road, so it is negative for oncoming traffic.

    What is `oncoming` is never a lead, so those who keep off the carriageway count as that whichever way they go.
    """

    body: Prop
    s: Floats
    d: Floats
    speed_mps: Floats
    oncoming: bool = False

    @property
    def rear_s(self) -> Floats:
        return self.s - self.body.length / 2

    def posed(self, step: int, lights_on: bool) -> Prop:
        if model_of(self.body) is not Model.PLAIN:
            return self._posed_on_path(step, lights_on)
        slowing = self.speed_mps[max(step - 1, 0)] - self.speed_mps[step] > 0.7 * STEP_S
        glow = 1.3 if slowing or abs(self.speed_mps[step]) < 0.1 else 0.7 * lights_on
        return self.body._replace(s=float(self.s[step]), d=float(self.d[step]), yaw=math.pi * self.oncoming, glow=glow)

    def _posed_on_path(self, step: int, dark: bool) -> Prop:
        """It faces the way it moves. Standing, a person faces as the body says, and all else along the road."""
        body, before = self.body, max(step - 1, 0)
        along_mps, aside_mps = self.speed_mps.item(step), (self.d.item(before + 1) - self.d.item(before)) / STEP_S
        speed_mps = math.hypot(along_mps, aside_mps)
        accel_mps2 = (abs(self.speed_mps.item(before + 1)) - abs(self.speed_mps.item(before))) / STEP_S
        standing_rad = body.yaw + math.pi * (self.oncoming and model_of(body) is not Model.PERSON)
        return body._replace(
            s=self.s.item(step),
            d=self.d.item(step),
            yaw=math.atan2(aside_mps, along_mps) if speed_mps > 0.1 else standing_rad,
            glow=state_of(body, step * STEP_S, speed_mps, accel_mps2, dark),
        )


def random_vehicle(rng: SceneRng, lorry_share: float = 0.12) -> Prop:
    if rng.version >= 2:
        return random_four_wheeler(rng, lorry_share)
    colour = rng.weighted(
        {rng.grey(0.8, 1.0): 3, rng.grey(0.06, 0.22): 2.5, rng.grey(0.3, 0.7): 3, rng.any_colour(0.9): 2.5}
    )
    if rng.chance(lorry_share):
        kind, size = PropKind.LORRY, (rng.uniform(7, 16), rng.uniform(2.3, 2.55), rng.uniform(2.9, 4.0))
    else:
        height_m = rng.weighted({1.43: 5, 1.7: 3.5, 2.15: 1}) * rng.uniform(0.95, 1.07)
        kind, size = PropKind.CAR, (rng.uniform(3.9, 5.1), 1.35 + 0.3 * height_m + rng.gauss(0, 0.05), height_m)
    return Prop(kind, 0, 0, 0, *size, 0, *colour, rng.style())


def random_road_user(rng: SceneRng, speeds_mps: Floats, lorry_share: float = 0.12) -> Prop:
    """Something that could go at these speeds."""
    if rng.version >= 2 and rng.chance(0.09):
        pedalled = np.abs(speeds_mps).max() < FASTEST_CYCLIST_MPS and rng.chance(0.5)
        return random_body(rng, Model.CYCLIST if pedalled else Model.MOTORCYCLE)
    return random_vehicle(rng, lorry_share)


def in_lane(rng: SceneRng, road: Road, lane: int, s: Floats, speed_mps: Floats, body: Prop | None = None) -> Vehicle:
    d = road.at(road.lanes_d[lane], s) + rng.gauss(0, 0.2) + 0.08 * rng.waves(s, 80, 300)
    body = body or random_road_user(rng, speed_mps)
    if body.kind is PropKind.FIGURE:
        width_m = road.lines_d[lane + 1, 0] - road.lines_d[lane, 0]
        d += rng.uniform(-1, 1) * min(width_m / 2 - 1.1, 0.8)
    return Vehicle(body, s, d, speed_mps, road.directions[lane] < 0)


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


def walker(rng: SceneRng, time_s: Floats, s: float, d: float, along_mps: float, *, off_road: bool = False) -> Vehicle:
    """A person who is at (`s`, `d`) at time 0."""
    body = random_body(rng, Model.PERSON)._replace(yaw=rng.uniform(-math.pi, math.pi))
    return Vehicle(body, s + along_mps * time_s, np.full_like(time_s, d), np.full_like(time_s, along_mps), off_road)


def bystander(rng: SceneRng, road: Road, side: int, time_s: Floats, s: float, out_m: float) -> Vehicle:
    """A person or a cyclist who is at `s` at time 0, and keeps `out_m` beyond the nearest place that is safe."""
    on_shoulder = road.ramp is None and side not in road.parking_sides and rng.chance(0.4)
    border_d = road.lines_d[road.outer_line(side)] if on_shoulder else road.edges_d[int(side > 0)]
    if rng.chance(0.2):
        speed_mps = rng.uniform(2.5, 8) * (side * (-1 if road.left_hand_traffic else 1))
        body, path_s = random_body(rng, Model.CYCLIST), s + speed_mps * time_s
        one = Vehicle(body, path_s, np.empty_like(time_s), np.full_like(time_s, speed_mps), oncoming=True)
    else:
        one = walker(rng, time_s, s, 0.0, rng.sign() * rng.sometimes(0.6, 0.8, 1.9), off_road=True)
    lane_d = road.at(road.lanes_d[0 if side < 0 else -1], one.s)
    one.d[:] = side * (np.maximum(side * road.at(border_d, one.s) + 0.4, side * lane_d + CLEARANCE_M) + out_m)
    return one


def random_bystanders(
    rng: SceneRng, road: Road, time_s: Floats, span: tuple[float, float], count: int
) -> list[Vehicle]:
    return [bystander(rng, road, rng.sign(), time_s, rng.uniform(*span), 4 * rng.random() ** 2) for _ in range(count)]


def random_traffic(
    rng: SceneRng, road: Road, ego_s: Floats, ego_d: Floats, rendered: range, *, empty_lanes: Collection[int] = ()
) -> list[Vehicle]:
    """Vehicles around a drive that has already happened. Any that the ego would have had to avoid is left out."""
    time_s = (np.arange(len(ego_s), dtype=np.float64) - rendered.start) * STEP_S
    ego_speed = np.gradient(ego_s, STEP_S)
    mean_gap_m = rng.log_uniform(18, 500) * (2 if road.setting is Setting.RURAL else 1)
    vehicles = []
    for lane, direction in enumerate(road.directions):
        if lane in empty_lanes:
            continue
        speed = max(0.0, ego_speed[rendered.start] + rng.gauss(0, 2.5)) if direction > 0 else -rng.uniform(6, 25)
        ahead_m = rng.uniform(-30, 10)
        reach_m = 220 + max(0.0, ego_speed[rendered.start] - speed) * len(rendered) * STEP_S
        while (ahead_m := ahead_m + rng.expovariate(1 / mean_gap_m)) < reach_m:
            vehicle = in_lane(
                rng, road, lane, ego_s[rendered.start] + ahead_m + speed * time_s, np.full_like(time_s, speed)
            )
            other, may_steer = lane + rng.sign(), rng.version < 2 or speed > 3
            if (
                direction > 0
                and other in road.own_lanes
                and other not in empty_lanes
                and may_steer
                and rng.chance(0.08)
            ):
                progress = smoothstep((time_s - rng.uniform(-4, 4)) / 5)
                vehicle.d[:] += progress * road.at(road.lanes_d[other] - road.lanes_d[lane], vehicle.s)
            gap_m = vehicle.rear_s - ego_s
            in_the_way = (
                (np.abs(vehicle.d - ego_d) < 2.3) & (gap_m > -vehicle.body.length - 5) & (gap_m < 8 + 0.9 * ego_speed)
            )
            if not in_the_way[rendered.start :].any():
                vehicles.append(vehicle)
            ahead_m += 6 + vehicle.body.length
    share, most = _BYSTANDERS[road.setting]
    if rng.version >= 2 and rng.chance(share):
        span = ego_s[rendered.start] + 3, ego_s[rendered.stop - 1] + 70
        for one in random_bystanders(rng, road, time_s, span, rng.randint(1, most)):
            if not ((np.abs(one.d - ego_d) < 1.5) & (np.abs(one.s - ego_s) < 8)).any():
                vehicles.append(one)
    return vehicles
