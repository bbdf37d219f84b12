"""One random scene and one drive through it."""

from dataclasses import dataclass, field

import numpy as np

from selfdrive_e2e.roadgen.appearance import random_appearance
from selfdrive_e2e.roadgen.expert import LaneChange, Trip, drive, safe_speeds
from selfdrive_e2e.roadgen.hazards import overlap
from selfdrive_e2e.roadgen.no_road import roadless_scene
from selfdrive_e2e.roadgen.reckless import drive_recklessly
from selfdrive_e2e.roadgen.rig import Rig, body_sway, random_rig
from selfdrive_e2e.roadgen.rng import SceneRng
from selfdrive_e2e.roadgen.road import Floats, Road, Setting, random_road
from selfdrive_e2e.roadgen.scene import SIGHT_M, Lines, Scene, furnish
from selfdrive_e2e.roadgen.signals import Signal
from selfdrive_e2e.roadgen.traffic import STEP_S, Vehicle, random_lead, random_traffic

# The drive starts before rendering, so that manoeuvres can be under way, and outlasts it, so that the plan is known.
_LEAD_IN_STEPS, LEAD_OUT_STEPS = 120, 204
START_S = 30.0
MAX_STOP_LINE_M = 90.0  # a light further off than this is not labelled
_NO_ROAD_SHARE = 0.04
_CRUISE_MPS = {Setting.MOTORWAY: (17, 38), Setting.RURAL: (7, 29), Setting.URBAN: (5, 19)}


@dataclass(frozen=True)
class Turning:
    """A turn at a junction. Until it is under way, the labels must not give it away."""

    intended_from: int  # step
    under_way: range
    start_s: float
    straight_on: Lines  # the street that the car arrives on
    lane: int  # of that street


@dataclass(frozen=True)
class Episode:
    scene: Scene
    rig: Rig
    trip: Trip
    vehicles: list[Vehicle]
    world_from_camera: Floats  # one pose a step
    rendered: range  # steps
    has_road: bool = True
    signal: Signal | None = None
    turning: Turning | None = None
    version: int = 1  # of the generator
    lamp_in_view: set[int] = field(default_factory=set)  # steps; only a picture can tell, so `shots_at` fills it

    def hides_light(self, step: int) -> bool:
        """Whether a light governs the car, and no camera has shown one of its lamps."""
        if self.version < 2 or self.signal is None or step in self.lamp_in_view:
            return False
        return bool(0 < self.signal.line_s - self.trip.s[step] < MAX_STOP_LINE_M)

    def conceals_turn(self, step: int) -> bool:
        return self.turning is not None and step < self.turning.under_way.start


def random_episode(rng: SceneRng, rendered_steps: int, *, lane_change: bool = False, expert: bool = True) -> Episode:
    """With `lane_change`, one is certain to be rendered, at least in part, by a camera that is calibrated."""
    rendered = range(_LEAD_IN_STEPS, _LEAD_IN_STEPS + rendered_steps)
    steps = rendered.stop + LEAD_OUT_STEPS
    if expert and not lane_change and rng.chance(_NO_ROAD_SHARE):
        return _roadless_episode(rng, rendered, steps)
    road, trip, lead = _random_trip(rng, rendered, steps, lane_change, expert)
    while expert and lane_change and not trip.lane_changes:
        road, trip, lead = _random_trip(rng, rendered, steps, lane_change, expert)

    vehicles = random_traffic(rng, road, trip.s, trip.d, rendered)
    if lead is not None:
        vehicles = [lead, *(other for other in vehicles if not overlap(lead, other, rendered))]
    appearance = random_appearance(rng, float(road.at(road.heading, trip.s[rendered.start])))
    scene = furnish(rng, road, appearance, (trip.s[rendered.start], trip.s[rendered.stop]))
    return rendered_episode(
        rng, scene, random_rig(rng, appearance, calibrated=lane_change), trip, vehicles, rendered, has_road=True
    )


def _random_trip(
    rng: SceneRng, rendered: range, steps: int, lane_change: bool, expert: bool
) -> tuple[Road, Trip, Vehicle | None]:
    """A road, the drive along it, and the lead. It has no lane change if the road or the speed allows none."""
    setting = rng.weighted({Setting.MOTORWAY: 45, Setting.RURAL: 30, Setting.URBAN: 25})
    cruise_mps = rng.uniform(*_CRUISE_MPS[setting]) if rng.chance(0.88) else rng.uniform(2, 17)
    length_m = START_S + cruise_mps * steps * STEP_S * 1.1 + SIGHT_M + 100
    road = random_road(rng, setting, cruise_mps, length_m, START_S + cruise_mps * rendered.start * STEP_S)
    lane = rng.choice(road.own_lanes)
    speeds_mps = safe_speeds(road, cruise_mps, rng.uniform(1.8, 2.9))
    lead = random_lead(rng, road, lane, START_S, speeds_mps, steps) if rng.chance(0.42) else None
    if not expert:
        return road, drive_recklessly(rng, road, lane, START_S, speeds_mps, steps, lead, rendered), lead
    lane_changes = _random_lane_changes(rng, road, lane, rendered, lane_change) if cruise_mps > 9 else ()
    lapse = range(0)
    if rng.chance(0.25 if lane_changes else 0.6):
        end = rendered.start + rng.randint(-15, 28)
        lapse = range(end - rng.randint(12, 70), end)
    trip = drive(rng, road, lane, START_S, speeds_mps, steps, lead=lead, lane_changes=lane_changes, lapse=lapse)
    if lane_changes and trip.speed_mps[rendered.start :].min() < 7:  # too slow to finish one
        trip = drive(rng, road, lane, START_S, speeds_mps, steps, lead=lead, lapse=lapse)
    return road, trip, lead


def _random_lane_changes(
    rng: SceneRng, road: Road, lane: int, rendered: range, certain: bool
) -> tuple[LaneChange, ...]:
    changes = []
    step = rendered.start + (rng.randint(-40, min(50, len(rendered) - 1)) if certain else rng.randint(-100, 60))
    while step < rendered.stop + 20:
        sides = [side for side in (-1, 1) if lane + side in road.own_lanes]
        if sides and (certain or rng.chance(0.35)):
            changes.append(LaneChange(rng.choice(sides), step, round(rng.uniform(4.5, 6.0) / STEP_S)))
            lane += changes[-1].side
        step += rng.randint(200, 400)
    return tuple(changes)


def _roadless_episode(rng: SceneRng, rendered: range, steps: int) -> Episode:
    speed_mps, still = rng.sometimes(0.4, 0.2, 4), np.zeros(steps)
    s = START_S + speed_mps * STEP_S * np.arange(steps, dtype=np.float64)
    scene = roadless_scene(rng, random_appearance(rng, 0.0), float(s[rendered.stop]))
    trip = Trip(s, still, still, still + speed_mps, still, still)
    return rendered_episode(rng, scene, random_rig(rng, scene.appearance), trip, [], rendered, has_road=False)


def rendered_episode(
    rng: SceneRng, scene: Scene, rig: Rig, trip: Trip, vehicles: list[Vehicle], rendered: range, *, has_road: bool
) -> Episode:
    sway = body_sway(
        rng, np.arange(len(trip.s), dtype=np.float64) * STEP_S, trip.speed_mps, trip.curvature, trip.accel_mps2
    )
    poses = rig.world_from_camera(scene.road, trip.s, trip.d, np.column_stack([sway, trip.heading_error_rad]))
    return Episode(scene, rig, trip, vehicles, poses, rendered, has_road, version=rng.version)
