"""The driver of generated drives. Like a person, it wanders, cuts corners a little, and drifts and recovers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from selfdrive_e2e.drives.drive import Light
from selfdrive_e2e.roadgen.rng import SceneRng
from selfdrive_e2e.roadgen.road import Floats, Road
from selfdrive_e2e.roadgen.signals import Signal
from selfdrive_e2e.roadgen.traffic import STEP_S, Vehicle

_STEERING_LAG_S = 0.2
BONNET_M = 1.8  # from the camera to the front bumper
AMBER_BRAKING_MPS2 = 3.0  # a driver who would have to brake harder goes through
HARDEST_BRAKING_MPS2 = 7.0  # and the same at red
_COMFORTABLE_BRAKING_MPS2 = 1.5


@dataclass(frozen=True)
class LaneChange:
    side: int  # -1 left, +1 right
    impulse_step: int
    steps: int


@dataclass(frozen=True)
class Trip:
    """Where the camera went, with one entry a step."""

    s: Floats
    d: Floats
    heading_error_rad: Floats  # from the road's direction, positive to the right
    speed_mps: Floats
    curvature: Floats
    accel_mps2: Floats
    lane_changes: tuple[LaneChange, ...] = ()
    attentive_from: int = 0  # before this step the driver was drifting, which is nothing to imitate
    hesitating: range = range(0)  # nor are these steps, in which the light is green and the driver has not seen it


@dataclass(frozen=True)
class Whims:
    """Accelerations that the driver holds for no good reason, at each step; NaN while attentive."""

    accels_mps2: Floats
    wakes_at_mps2: float  # once this much braking is needed, the driver gives up a whim of less


def safe_speeds(road: Road, cruise_mps: float, lateral_mps2: float) -> Floats:
    """The speed at each metre that takes every later bend within the lateral acceleration."""
    return slowing_for(np.minimum(cruise_mps**2, lateral_mps2 / np.maximum(np.abs(road.curvature), 1e-9)))


def slowing_for(squared: Floats) -> Floats:
    """The speed at each metre from which gentle braking keeps to every later limit, given as a squared speed."""
    braking = 2 * _COMFORTABLE_BRAKING_MPS2 * np.arange(len(squared))
    return np.asarray(np.sqrt(np.minimum.accumulate((squared + braking)[::-1])[::-1] - braking))


def following_accel(speed: float, gap_m: float, lead_speed: float, headway_s: float) -> float:
    """The interaction term of the Intelligent Driver Model."""
    wanted_m = 3.0 + max(0.0, speed * headway_s + speed * (speed - lead_speed) / 3.5)
    return 1.5 * (1 - (wanted_m / max(gap_m, 0.3)) ** 2)


_Track = tuple[list[float], list[float], list[float], float]  # s, d and speed at each step, and half its length


def _obstacles(
    step: int, s: float, d: float, speed: float, tracks: Sequence[_Track], line_s: float, limit_mps2: float
) -> list[tuple[float, float]]:
    """The gap to each thing in the way, and its speed. The driver stops at the line if braking that hard will do."""
    found = [
        (other_s[step] - half_m - s - BONNET_M, other_mps[step])
        for other_s, other_d, other_mps, half_m in tracks
        if abs(other_d[step] - d) < 2.4 and other_s[step] > s
    ]
    if speed**2 < 2 * (gap_m := line_s - s - BONNET_M) * limit_mps2:
        found.append((gap_m + 1.0, 0.0))
    return found


def drive(
    rng: SceneRng,
    road: Road,
    lane: int,
    start_s: float,
    speeds_mps: Floats,
    steps: int,
    *,
    lead: Vehicle | None = None,
    lane_changes: tuple[LaneChange, ...] = (),
    lapse: range = range(0),
    stray_m: Floats | float = 0.0,
    caution: float = 1.0,
    others: Sequence[Vehicle] = (),
    signal: Signal | None = None,
    whims: Whims | None = None,
    start_mps: float | None = None,
) -> Trip:
    """Follow `lane` from `start_s`. During `lapse` the driver aims off the centre, and then corrects.

    `stray_m` moves the target at each step, and `caution` scales the gap that is kept to the lead and the `others`.
    """
    time_s = np.arange(steps, dtype=np.float64) * STEP_S
    lane_width_m = float(road.lines_d[lane + 1, 0] - road.lines_d[lane, 0])
    # Corners are cut toward the inside, starting a little before the bend.
    cut_m = rng.uniform(0.0, 0.12) * np.tanh(np.roll(road.curvature * speeds_mps**2, -8) / 1.5)
    line_d = (road.lanes_d[lane] + cut_m).tolist()
    target_m = rng.gauss(0, 0.04) + rng.uniform(0.03, 0.1) * rng.waves(time_s, 7, 25) + stray_m
    for change in lane_changes:
        phase = np.clip((np.arange(steps) - change.impulse_step) / change.steps, 0, 1)
        target_m += change.side * lane_width_m * phase**3 * (10 - 15 * phase + 6 * phase**2)
    target_rate = np.gradient(target_m, STEP_S)
    push_mps2: Floats = np.gradient(target_rate, STEP_S) + rng.uniform(0.01, 0.05) * rng.waves(time_s, 1, 4)
    if lapse:
        drift_mps2, seconds = rng.sign() * rng.uniform(0.25, 1.3), len(lapse) * STEP_S
        push_mps2[lapse.start : lapse.stop] += drift_mps2 * min(1.0, 1.2 / seconds)
        push_mps2[lapse.start : lapse.stop] += rng.sometimes(0.5, 0, 0.6) * rng.waves(time_s[: len(lapse)], 1.5, 4)

    urgency, headway_s = rng.uniform(0.8, 1.05), rng.uniform(0.8, 1.8)
    road_curvature, limits, end = road.curvature.tolist(), speeds_mps.tolist(), len(line_d) - 2
    s, speed, accel, error = start_s, limits[int(start_s)] if start_mps is None else start_mps, 0.0, 0.0
    d, curvature = line_d[int(s)] + float(target_m[0]), road_curvature[int(s)]
    # The loop below is a good part of a short clip's cost, so it sees only lists and Python's own floats.
    s, speed, d, rows = float(s), float(speed), float(d), list[float]()
    tracks = [
        (one.s.tolist(), one.d.tolist(), one.speed_mps.tolist(), one.body.length / 2)
        for one in ([*others] if lead is None else [lead, *others])
    ]
    line_s, lights = (float(signal.line_s), signal.lights) if signal else (0.0, np.full(steps, Light.GREEN))
    stopping = np.where(lights == Light.AMBER, AMBER_BRAKING_MPS2, HARDEST_BRAKING_MPS2) * (lights != Light.GREEN)
    stopping_mps2 = stopping.tolist()
    whims_mps2, attentive_from = (whims.accels_mps2 if whims else np.full(steps, np.nan)).tolist(), lapse.stop
    for step, (target, rate, push) in enumerate(
        zip(target_m.tolist(), target_rate.tolist(), push_mps2.tolist(), strict=True)
    ):
        rows += s, d, error, speed, curvature, accel
        here, soon = min(int(s), end), min(int(s + speed * _STEERING_LAG_S + 0.5), end)
        # At a crawl, errors are corrected over a distance and not in a time.
        pace = max(speed, 7.0)
        slope_error = (line_d[here + 1] - line_d[here]) + rate / pace - math.sin(error)
        correction = urgency**2 * (line_d[here] + target - d) + 1.8 * urgency * pace * slope_error
        wanted = road_curvature[soon] / (1 - road_curvature[soon] * d) + (correction + push) / pace**2
        curvature += (wanted - curvature) * STEP_S / _STEERING_LAG_S

        wanted_accel = min(0.8 * (limits[min(int(s + 1.25 * speed), end)] - speed), 1.4)
        needed_mps2 = 0.0
        heeds = tracks or stopping_mps2[step]
        for gap_m, other_speed in _obstacles(step, s, d, speed, tracks, line_s, stopping_mps2[step]) if heeds else ():
            wanted_accel = min(wanted_accel, following_accel(speed, gap_m / caution, other_speed, headway_s))
            needed_mps2 = max(needed_mps2, ((speed + 0.7) ** 2 - other_speed**2) / (2 * max(gap_m - 2, 0.01)))
        if whims and not math.isnan(whim := whims_mps2[step]):
            attentive_from = max(attentive_from, step + 1)
            if needed_mps2 < whims.wakes_at_mps2:
                wanted_accel = min(whim, limits[here] + 3 - speed)
        accel = max(accel + (max(wanted_accel, -6.0) - accel) * STEP_S / 0.3, -speed / STEP_S)

        bend = road_curvature[here] + (road_curvature[here + 1] - road_curvature[here]) * min(s - here, 1.0)
        advance_m = speed * STEP_S * math.cos(error) / (1 - bend * d)
        turn = curvature * speed * STEP_S - bend * advance_m
        s, d = s + advance_m, d + speed * STEP_S * math.sin(error + turn / 2)
        error, speed = error + turn, max(speed + accel * STEP_S, 0.0)
    path_s, path_d, errors, speeds, curvatures, accels = np.array(rows).reshape(-1, 6).T
    return Trip(path_s, path_d, errors, speeds, curvatures, accels, lane_changes, attentive_from)
