"""Encounters that are set up at the first rendered frame, and not played out from their start.

Our speed and acceleration there are drawn first, and what is ahead is drawn apart from them. So a short clip falls on
the moment that matters, and nothing but the picture tells what the lead is doing.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from selfdrive_e2e.drives.drive import Light
from selfdrive_e2e.roadgen.appearance import Appearance, random_appearance
from selfdrive_e2e.roadgen.elements import Scenery
from selfdrive_e2e.roadgen.episode import LEAD_OUT_STEPS, START_S, Episode, rendered_episode
from selfdrive_e2e.roadgen.expert import BONNET_M, Trip, Whims, drive, safe_speeds
from selfdrive_e2e.roadgen.hazards import overlap, queue
from selfdrive_e2e.roadgen.reckless import straying
from selfdrive_e2e.roadgen.rig import random_rig
from selfdrive_e2e.roadgen.rng import SceneRng
from selfdrive_e2e.roadgen.road import Floats, Road, Setting, random_road
from selfdrive_e2e.roadgen.scene import SIGHT_M, furnish
from selfdrive_e2e.roadgen.signals import Signal
from selfdrive_e2e.roadgen.traffic import STEP_S, Vehicle, random_traffic

NOW = 40  # the first rendered step
_PEDAL_S = NOW * STEP_S - 0.3  # how long our acceleration has acted by then
_LONGEST_LAPSE_STEPS = 60
_RAMP_S = 0.3  # for another driver's pedal to go down
_LEAST_GAP_M = 0.5
_TOP_MPS = 39.0


@dataclass
class Stage:
    """Times count from the first rendered frame, and distances from the camera then."""

    rng: SceneRng
    road: Road
    lane: int
    appearance: Appearance
    time_s: Floats  # of each step
    clip_s: float
    own_s: float
    own_mps: float
    heedless_s: float  # for so long our driver keeps the pedal where it is, whatever happens
    caution: float
    users: list[Vehicle] = field(default_factory=list)
    heeded: list[Vehicle] = field(default_factory=list)  # what our driver brakes for, and only that
    empty_lanes: set[int] = field(default_factory=set)  # of ordinary traffic
    signal: Signal | None = None
    scenery: Scenery | None = None

    @property
    def neighbours(self) -> list[int]:
        return [other for other in (self.lane - 1, self.lane + 1) if other in self.road.own_lanes]

    @property
    def nearest_m(self) -> float:
        """How near a standing thing can be. A heedless driver is not rendered hitting it, but may do so afterwards."""
        stopping_m = BONNET_M + 1.5 + 0.4 * self.own_mps + self.own_mps**2 / 11
        if self.heedless_s < self.clip_s:
            return stopping_m + self.own_mps * self.heedless_s
        return max(0.55 * stopping_m, BONNET_M + 1.5 + self.own_mps * self.clip_s)

    def speeds(self, now_mps: float, accel_mps2: float = 0.0, start_s: float = 0.0, seconds: float = np.inf) -> Floats:
        """Steady but for one spell of acceleration, which may have started already."""
        since_s = self.time_s - start_s
        pedal = np.clip(np.minimum(since_s, seconds + _RAMP_S - since_s) / _RAMP_S, 0, 1)
        gained_mps = np.cumsum(pedal) * (accel_mps2 * STEP_S)
        return np.asarray(np.maximum(now_mps + gained_mps - gained_mps[NOW], 0))

    def moving_off(self, start_s: float, top_mps: float | None = None) -> Floats:
        top_mps = self.rng.uniform(7, 15) if top_mps is None else top_mps
        return np.asarray(np.clip(self.rng.uniform(0.7, 2.4) * (self.time_s - start_s), 0, top_mps))

    def path_s(self, distance_m: float, speeds_mps: Floats) -> Floats:
        travelled_m = np.cumsum(speeds_mps) * STEP_S
        return np.asarray(self.own_s + distance_m + travelled_m - travelled_m[NOW])

    def add(self, lane: int, *users: Vehicle) -> None:
        """The first is the hindmost."""
        self.users += users
        self.heeded += users[:1] * (lane == self.lane)
        self.empty_lanes.add(lane)

    def add_queue(
        self, lane: int, rear_m: float, speeds_mps: Floats, count: int = 1, lorry_share: float = 0.17
    ) -> None:
        rear_s = self.own_s + rear_m - speeds_mps[: NOW + 1].sum() * STEP_S
        self.add(lane, *queue(self.rng, self.road, lane, rear_s, speeds_mps, count, lorry_share))


@dataclass(frozen=True)
class Script:
    own_mps: Callable[[SceneRng], float]
    cast: Callable[[Stage], None]
    visibility_m: float = 0.0  # thicker fog would hide what is labelled
    heedless_share: float = 0.4  # of clips; the others have a plan to imitate, but our braking gives the lead away


def staged_episode(rng: SceneRng, script: Script, rendered_steps: int, *, expert: bool) -> Episode:
    rendered = range(NOW, NOW + rendered_steps)
    while not (rehearsed := _rehearsal(rng, script, rendered, expert)):
        pass
    stage, trip = rehearsed
    road, appearance = stage.road, stage.appearance
    around = random_traffic(rng, road, trip.s, trip.d, rendered, empty_lanes={stage.lane, *stage.empty_lanes})
    users = stage.users + [one for one in around if not any(overlap(one, cast, rendered) for cast in stage.users)]
    scene = furnish(rng, road, appearance, (trip.s[rendered.start], trip.s[rendered.stop]), extra=stage.scenery)
    rig = random_rig(rng, appearance, calibrated=True)
    return replace(rendered_episode(rng, scene, rig, trip, users, rendered, has_road=True), signal=stage.signal)


def encounter_road(rng: SceneRng, cruise_mps: float, steps: int, lanes: int) -> Road:
    """Drawn for a higher speed than is driven, so that bends seldom set the pace."""
    weights = {Setting.MOTORWAY: 6 if cruise_mps > 19 else 2, Setting.RURAL: 3, Setting.URBAN: 5 * (cruise_mps < 19)}
    length_m = START_S + (cruise_mps + 6) * steps * STEP_S + SIGHT_M + 100
    while True:
        road = random_road(rng, rng.weighted(weights), cruise_mps * rng.uniform(1, 1.5) + 3, length_m, 150)
        if len(road.own_lanes) >= lanes:
            return road


def _rehearsal(rng: SceneRng, script: Script, rendered: range, expert: bool) -> tuple[Stage, Trip] | None:
    """None if what is staged cannot be seen, or an expert comes to grief."""
    steps, own_mps = rendered.stop + LEAD_OUT_STEPS, script.own_mps(rng)
    accel_mps2 = rng.weighted({0.0: 4, -rng.uniform(0.5, 5.5): 4, rng.uniform(0.3, 1.5): 2})
    accel_mps2 *= min(0.2 + own_mps / 16, 1.0)
    start_mps = min(max(own_mps - accel_mps2 * _PEDAL_S, 0.0), _TOP_MPS)
    cruise_mps = max(start_mps, own_mps * rng.uniform(1, 1.15), rng.uniform(7, 15))
    road = encounter_road(rng, cruise_mps, steps, lanes=1)
    speeds_mps = safe_speeds(road, cruise_mps, rng.uniform(2.2, 2.9))
    slowing = speeds_mps[int(START_S) : int(START_S + 3 * cruise_mps)].min() / cruise_mps  # for a bend
    own_mps, start_mps = slowing * own_mps, slowing * start_mps
    accel_mps2 = (own_mps - start_mps) / _PEDAL_S
    own_s = START_S + start_mps * NOW * STEP_S + accel_mps2 * _PEDAL_S**2 / 2

    longest = min(len(rendered), _LONGEST_LAPSE_STEPS)
    heedless = longest if rng.chance(script.heedless_share) else rng.choice((0, 0, rng.randint(0, longest)))
    heedless = heedless if expert else len(rendered)
    heading_rad = float(road.at(road.heading, own_s))
    while (appearance := random_appearance(rng, heading_rad)).visibility_m < script.visibility_m:
        pass
    time_s = (np.arange(steps, dtype=np.float64) - NOW) * STEP_S
    lane, caution = rng.choice(road.own_lanes), rng.log_uniform(0.9, 1.8)
    stage = Stage(
        rng, road, lane, appearance, time_s, len(rendered) * STEP_S, own_s, own_mps, heedless * STEP_S, caution
    )
    script.cast(stage)
    if stage.users and _out_of_sight(stage, stage.users[0]):
        return None

    whims = Whims(np.where(np.arange(steps) < NOW + heedless, accel_mps2, np.nan), np.inf)
    end = NOW + rng.randint(-15, 28)
    lapse = range(max(end - rng.randint(12, 70), 0), end) if own_mps > 9 and rng.chance(0.3) else range(0)
    stray_m = 0.0 if expert else straying(rng, np.array([own_mps]), steps, rendered) * rng.chance(0.6)
    trip = drive(
        rng, road, lane, START_S, speeds_mps, steps, start_mps=start_mps,
        lapse=lapse, stray_m=stray_m, caution=stage.caution, others=stage.heeded, signal=stage.signal, whims=whims,
    )  # fmt: skip
    if not expert:
        return stage, replace(trip, attentive_from=steps)
    return None if _goes_wrong(stage, trip, rendered) else (stage, trip)


def _out_of_sight(stage: Stage, subject: Vehicle) -> bool:
    """Round a bend or over a crest. A label for what no picture shows would teach braking for nothing."""
    road, share = stage.road, np.linspace(0, 1, 9)
    s = stage.own_s + share * (subject.rear_s[NOW] - stage.own_s)
    lane_d = road.at(road.lanes_d[stage.lane], s)
    lane, heading = road.point(s, lane_d), road.at(road.heading, s)
    off_m = lane[0] + share[:, None] * (lane[-1] - lane[0]) - lane  # from the lane to the line of sight
    sight_d = lane_d + off_m[:, 1] * np.cos(heading) - off_m[:, 0] * np.sin(heading)
    beyond_m = np.maximum(road.at(road.edges_d[0], s) - sight_d, sight_d - road.at(road.edges_d[1], s))
    return bool(beyond_m.max() > 1.0 or off_m[:, 2].max() > 0.7)


def _goes_wrong(stage: Stage, trip: Trip, rendered: range) -> bool:
    """Whether it hits something or runs the light, while rendered or in a plan that a frame is labelled with."""
    shown = slice(rendered.start, None if trip.attentive_from < rendered.stop else rendered.stop)
    bumper_s = trip.s + BONNET_M
    wrong = [
        (one.rear_s - bumper_s < _LEAST_GAP_M) & (one.s > trip.s) & (np.abs(one.d - trip.d) < 2) for one in stage.heeded
    ]
    if stage.signal:
        wrong.append((bumper_s > stage.signal.line_s) & (stage.signal.lights == Light.RED))
    return any(steps[shown].any() for steps in wrong)
