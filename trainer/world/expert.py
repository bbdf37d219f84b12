"""The driver of generated drives. Like a person, it wanders, cuts corners a little, and drifts and recovers."""

import math
from dataclasses import dataclass

import numpy as np

from selfdrive_e2e.trainer.world.dice import Dice
from selfdrive_e2e.trainer.world.road import Floats, Road
from selfdrive_e2e.trainer.world.traffic import STEP_S, Vehicle

_STEERING_LAG_S = 0.2
_BONNET_M = 1.8  # from the camera to the front bumper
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


def safe_speeds(road: Road, cruise_mps: float, lateral_mps2: float) -> Floats:
    """The speed at each metre that takes every later bend within the lateral acceleration."""
    squared = np.minimum(cruise_mps**2, lateral_mps2 / np.maximum(np.abs(road.curvature), 1e-9))
    braking = 2 * _COMFORTABLE_BRAKING_MPS2 * road.stations_s
    return np.asarray(np.sqrt(np.minimum.accumulate((squared + braking)[::-1])[::-1] - braking))


def _following_accel(speed: float, gap_m: float, lead_speed: float, headway_s: float) -> float:
    """The interaction term of the Intelligent Driver Model."""
    wanted_m = 3.0 + max(0.0, speed * headway_s + speed * (speed - lead_speed) / 3.5)
    return 1.5 * (1 - (wanted_m / max(gap_m, 0.3)) ** 2)


def drive(
    dice: Dice,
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
) -> Trip:
    """Follow `lane` from `start_s`. During `lapse` the driver aims off the centre, and then corrects.

    `stray_m` moves the aim at each step, and `caution` scales the gap that is kept to the lead.
    """
    time_s = np.arange(steps, dtype=np.float64) * STEP_S
    lane_width_m = float(road.lines_d[lane + 1, 0] - road.lines_d[lane, 0])
    # Corners are cut toward the inside, starting a little before the bend.
    cut_m = dice.uniform(0.0, 0.12) * np.tanh(np.roll(road.curvature * speeds_mps**2, -8) / 1.5)
    line_d = (road.lanes_d[lane] + cut_m).tolist()
    aim_m = dice.gauss(0, 0.04) + dice.uniform(0.03, 0.1) * dice.waves(time_s, 7, 25) + stray_m
    for change in lane_changes:
        phase = np.clip((np.arange(steps) - change.impulse_step) / change.steps, 0, 1)
        aim_m += change.side * lane_width_m * phase**3 * (10 - 15 * phase + 6 * phase**2)
    aim_rate = np.gradient(aim_m, STEP_S)
    push_mps2: Floats = np.gradient(aim_rate, STEP_S) + dice.uniform(0.01, 0.05) * dice.waves(time_s, 1, 4)
    if lapse:
        drift_mps2, seconds = dice.sign() * dice.uniform(0.25, 1.3), len(lapse) * STEP_S
        push_mps2[lapse.start : lapse.stop] += drift_mps2 * min(1.0, 1.2 / seconds)
        push_mps2[lapse.start : lapse.stop] += dice.sometimes(0.5, 0, 0.6) * dice.waves(time_s[: len(lapse)], 1.5, 4)

    urgency, headway_s = dice.uniform(0.8, 1.05), dice.uniform(0.8, 1.8)
    road_curvature, limits, end = road.curvature.tolist(), speeds_mps.tolist(), len(line_d) - 2
    s, speed, accel, error = start_s, limits[int(start_s)], 0.0, 0.0
    d, curvature = line_d[int(s)] + float(aim_m[0]), road_curvature[int(s)]
    rows = []
    for step, (aim, rate, push) in enumerate(zip(aim_m.tolist(), aim_rate.tolist(), push_mps2.tolist(), strict=True)):
        rows.append((s, d, error, speed, curvature, accel))
        here, soon = min(int(s), end), min(int(s + speed * _STEERING_LAG_S + 0.5), end)
        # At a crawl, errors are corrected over a distance and not in a time.
        pace = max(speed, 7.0)
        slope_error = (line_d[here + 1] - line_d[here]) + rate / pace - math.sin(error)
        correction = urgency**2 * (line_d[here] + aim - d) + 1.8 * urgency * pace * slope_error
        wanted = road_curvature[soon] / (1 - road_curvature[soon] * d) + (correction + push) / pace**2
        curvature += (wanted - curvature) * STEP_S / _STEERING_LAG_S

        wanted_accel = min(0.8 * (limits[min(int(s + 1.25 * speed), end)] - speed), 1.4)
        if lead is not None and abs(lead.d[step] - d) < 2.4 and lead.s[step] > s:
            gap_m = float(lead.s[step]) - lead.body.length / 2 - s - _BONNET_M
            following = _following_accel(speed, gap_m / caution, float(lead.speed_mps[step]), headway_s)
            wanted_accel = min(wanted_accel, following)
        accel = max(accel + (max(wanted_accel, -6.0) - accel) * STEP_S / 0.3, -speed / STEP_S)

        bend = road_curvature[here] + (road_curvature[here + 1] - road_curvature[here]) * min(s - here, 1.0)
        advance_m = speed * STEP_S * math.cos(error) / (1 - bend * d)
        turn = curvature * speed * STEP_S - bend * advance_m
        s, d = s + advance_m, d + speed * STEP_S * math.sin(error + turn / 2)
        error, speed = error + turn, max(speed + accel * STEP_S, 0.0)
    track = np.array(rows)
    return Trip(track[:, 0], track[:, 1], track[:, 2], track[:, 3], track[:, 4], track[:, 5], lane_changes, lapse.stop)
