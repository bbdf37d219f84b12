"""One random scene and one drive through it."""

from dataclasses import dataclass

import numpy as np

from selfdrive_e2e.trainer.world.dice import Dice
from selfdrive_e2e.trainer.world.expert import LaneChange, Trip, drive, safe_speeds
from selfdrive_e2e.trainer.world.hazards import overlap
from selfdrive_e2e.trainer.world.look import random_look
from selfdrive_e2e.trainer.world.no_road import roadless_scene
from selfdrive_e2e.trainer.world.reckless import drive_recklessly
from selfdrive_e2e.trainer.world.rig import Rig, body_sway, random_rig
from selfdrive_e2e.trainer.world.road import Floats, Road, Setting, random_road
from selfdrive_e2e.trainer.world.scene import SIGHT_M, Scene, furnish
from selfdrive_e2e.trainer.world.signals import Signal
from selfdrive_e2e.trainer.world.traffic import STEP_S, Vehicle, random_lead, random_traffic

# The drive starts before filming, so that manoeuvres can be under way, and outlasts it, so that the plan is known.
_LEAD_IN_STEPS, LEAD_OUT_STEPS = 120, 204
START_S = 30.0
_NO_ROAD_SHARE = 0.04
_CRUISE_MPS = {Setting.MOTORWAY: (17, 38), Setting.RURAL: (7, 29), Setting.URBAN: (5, 19)}


@dataclass(frozen=True)
class Episode:
    scene: Scene
    rig: Rig
    trip: Trip
    vehicles: list[Vehicle]
    world_from_camera: Floats  # one pose a step
    filmed: range  # steps
    has_road: bool = True
    signal: Signal | None = None


def random_episode(dice: Dice, filmed_steps: int, *, lane_change: bool = False, expert: bool = True) -> Episode:
    """With `lane_change`, one is certain to be filmed, at least in part, by a camera that is calibrated."""
    filmed = range(_LEAD_IN_STEPS, _LEAD_IN_STEPS + filmed_steps)
    steps = filmed.stop + LEAD_OUT_STEPS
    if expert and not lane_change and dice.chance(_NO_ROAD_SHARE):
        return _roadless_episode(dice, filmed, steps)
    road, trip, lead = _random_trip(dice, filmed, steps, lane_change, expert)
    while expert and lane_change and not trip.lane_changes:
        road, trip, lead = _random_trip(dice, filmed, steps, lane_change, expert)

    vehicles = random_traffic(dice, road, trip.s, trip.d, filmed)
    if lead is not None:
        vehicles = [lead, *(other for other in vehicles if not overlap(lead, other, filmed))]
    look = random_look(dice, float(road.at(road.heading, trip.s[filmed.start])))
    scene = furnish(dice, road, look, (trip.s[filmed.start], trip.s[filmed.stop]))
    return filmed_episode(
        dice, scene, random_rig(dice, look, calibrated=lane_change), trip, vehicles, filmed, has_road=True
    )


def _random_trip(
    dice: Dice, filmed: range, steps: int, lane_change: bool, expert: bool
) -> tuple[Road, Trip, Vehicle | None]:
    """A road, the drive along it, and the lead. It has no lane change if the road or the speed allows none."""
    setting = dice.weighted({Setting.MOTORWAY: 45, Setting.RURAL: 30, Setting.URBAN: 25})
    cruise_mps = dice.uniform(*_CRUISE_MPS[setting]) if dice.chance(0.88) else dice.uniform(2, 17)
    length_m = START_S + cruise_mps * steps * STEP_S * 1.1 + SIGHT_M + 100
    road = random_road(dice, setting, cruise_mps, length_m, START_S + cruise_mps * filmed.start * STEP_S)
    lane = dice.choice(road.own_lanes)
    speeds_mps = safe_speeds(road, cruise_mps, dice.uniform(1.8, 2.9))
    lead = random_lead(dice, road, lane, START_S, speeds_mps, steps) if dice.chance(0.42) else None
    if not expert:
        return road, drive_recklessly(dice, road, lane, START_S, speeds_mps, steps, lead, filmed), lead
    lane_changes = _random_lane_changes(dice, road, lane, filmed, lane_change) if cruise_mps > 9 else ()
    lapse = range(0)
    if dice.chance(0.25 if lane_changes else 0.6):
        end = filmed.start + dice.randint(-15, 28)
        lapse = range(end - dice.randint(12, 70), end)
    trip = drive(dice, road, lane, START_S, speeds_mps, steps, lead=lead, lane_changes=lane_changes, lapse=lapse)
    if lane_changes and trip.speed_mps[filmed.start :].min() < 7:  # too slow to finish one
        trip = drive(dice, road, lane, START_S, speeds_mps, steps, lead=lead, lapse=lapse)
    return road, trip, lead


def _random_lane_changes(dice: Dice, road: Road, lane: int, filmed: range, certain: bool) -> tuple[LaneChange, ...]:
    changes = []
    step = filmed.start + (dice.randint(-40, min(50, len(filmed) - 1)) if certain else dice.randint(-100, 60))
    while step < filmed.stop + 20:
        sides = [side for side in (-1, 1) if lane + side in road.own_lanes]
        if sides and (certain or dice.chance(0.35)):
            changes.append(LaneChange(dice.choice(sides), step, round(dice.uniform(4.5, 6.0) / STEP_S)))
            lane += changes[-1].side
        step += dice.randint(200, 400)
    return tuple(changes)


def _roadless_episode(dice: Dice, filmed: range, steps: int) -> Episode:
    speed_mps, still = dice.sometimes(0.4, 0.2, 4), np.zeros(steps)
    s = START_S + speed_mps * STEP_S * np.arange(steps, dtype=np.float64)
    scene = roadless_scene(dice, random_look(dice, 0.0), float(s[filmed.stop]))
    trip = Trip(s, still, still, still + speed_mps, still, still)
    return filmed_episode(dice, scene, random_rig(dice, scene.look), trip, [], filmed, has_road=False)


def filmed_episode(
    dice: Dice, scene: Scene, rig: Rig, trip: Trip, vehicles: list[Vehicle], filmed: range, *, has_road: bool
) -> Episode:
    sway = body_sway(
        dice, np.arange(len(trip.s), dtype=np.float64) * STEP_S, trip.speed_mps, trip.curvature, trip.accel_mps2
    )
    poses = rig.world_from_camera(scene.road, trip.s, trip.d, np.column_stack([sway, trip.heading_error_rad]))
    return Episode(scene, rig, trip, vehicles, poses, filmed, has_road)
