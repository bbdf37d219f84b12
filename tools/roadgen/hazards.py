"""Traffic that a driver must brake for. Like all traffic, its motion is fixed in advance."""

from collections.abc import Sequence

import numpy as np

from selfdrive_e2e.roadgen.rng import SceneRng
from selfdrive_e2e.roadgen.road import Floats, Road, smoothstep
from selfdrive_e2e.roadgen.traffic import STEP_S, Vehicle, in_lane, random_road_user

Wish = tuple[float, float, float]  # from this time on, make for this speed, at this many m/s^2


def speed_profile(start_mps: float, wishes: Sequence[Wish], steps: int) -> Floats:
    speeds = np.full(steps, start_mps, np.float64)
    for time_s, target_mps, rate_mps2 in wishes:
        first = min(round(time_s / STEP_S), steps - 1)
        reach_mps = rate_mps2 * STEP_S * np.arange(steps - first)
        speeds[first:] = speeds[first] + np.clip(target_mps - speeds[first], -reach_mps, reach_mps)
    return speeds


def stop_and_go(rng: SceneRng, top_mps: float, steps: int) -> Floats:
    wishes = [
        (start_s, rng.uniform(0.3, 1) * top_mps, rng.uniform(0.7, 1.8))
        if number % 2
        else (start_s, rng.sometimes(0.3, 0.5, 0.4 * top_mps), rng.uniform(1, 3.2))
        for number, (start_s, _) in enumerate(rng.stretches((0, steps * STEP_S), 4, 10), rng.randint(0, 1))
    ]
    return speed_profile(rng.uniform(0.3, 1) * top_mps, wishes, steps)


def queue(
    rng: SceneRng, road: Road, lane: int, rear_s: float, speeds_mps: Floats, count: int = 1, lorry_share: float = 0.2
) -> list[Vehicle]:
    """The first is the hindmost, and starts with its rear at `rear_s`. Each does what the next did a second before."""
    vehicles, lag = [], round(1 / STEP_S)
    travelled_m = np.cumsum(speeds_mps) * STEP_S
    for place in range(count):
        body = random_road_user(rng, speeds_mps, lorry_share)
        sooner = np.arange(len(speeds_mps)) + place * lag
        known = np.minimum(sooner, len(speeds_mps) - 1)
        s = rear_s + body.length / 2 + travelled_m[known] + (sooner - known) * STEP_S * speeds_mps[-1]
        vehicles.append(in_lane(rng, road, lane, s, speeds_mps[known], body))
        rear_s += body.length + rng.uniform(1.5, 4)
    return vehicles


def cut_in(
    rng: SceneRng, road: Road, lanes: tuple[int, int], step: int, rear_s: float, speeds_mps: Floats, seconds: float
) -> Vehicle:
    """At `step`, with its rear at `rear_s`, it starts to move from the first lane to the second."""
    (vehicle,) = queue(rng, road, lanes[0], rear_s - speeds_mps[: step + 1].sum() * STEP_S, speeds_mps, 1, 0.1)
    progress = smoothstep((np.arange(len(speeds_mps)) - step) * STEP_S / seconds)
    vehicle.d[:] += progress * road.at(road.lanes_d[lanes[1]] - road.lanes_d[lanes[0]], vehicle.s)
    return vehicle


def overlap(a: Vehicle, b: Vehicle, steps: range) -> bool:
    reach_m = (a.body.length + b.body.length) / 2 + 2
    return bool(((np.abs(a.s - b.s) < reach_m) & (np.abs(a.d - b.d) < 2.3))[steps].any())
