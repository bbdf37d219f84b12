"""The people suite: those who are small, slow or close. docs/evaluation.md lists its kinds and their rules."""

import math
from dataclasses import dataclass, replace

import numpy as np

from selfdrive_e2e.eval.course import BuiltInWorld, Car, Course
from selfdrive_e2e.eval.generator import WIDER_GENERATOR_VERSION, suite_rng
from selfdrive_e2e.eval.longitudinal import MOVING_MPS, Encounter
from selfdrive_e2e.eval.scenarios import LANE_WIDTH_M, WATCHING_STEPS, LongitudinalTrace, Scenario
from selfdrive_e2e.eval.traffic_world import TrafficWorld
from selfdrive_e2e.geometry import Camera
from selfdrive_e2e.roadgen.appearance import random_appearance
from selfdrive_e2e.roadgen.bodies import Model, random_body, random_four_wheeler
from selfdrive_e2e.roadgen.elements import Prop
from selfdrive_e2e.roadgen.expert import BONNET_M
from selfdrive_e2e.roadgen.hazards import speed_profile
from selfdrive_e2e.roadgen.rig import Rig
from selfdrive_e2e.roadgen.rng import SceneRng
from selfdrive_e2e.roadgen.road import Floats, Road, Setting, even_road
from selfdrive_e2e.roadgen.scene import SIGHT_M, furnish
from selfdrive_e2e.roadgen.traffic import STEP_S, Vehicle, bystander

LEAST_GAP_M = 1.0
HARD_BRAKING_MPS2 = 1.5
_HARD_BRAKING_STEPS = round(0.5 / STEP_S)
_START_S, _LANES, _LANE = 30.0, 2, 1  # ours is next to the kerb
_WATCHING_S = WATCHING_STEPS * STEP_S
_WALKING_MPS = 1.2
_BRAKES_AT_S = 2.0
_CREEPS_AT_S, _QUEUE_CLEARS_S = 7.0, 16.0


@dataclass(frozen=True, kw_only=True)
class PeopleEncounter(Encounter):
    @property
    def name(self) -> str:
        return f"{self.kind}, {self.speed_mps:.0f} m/s, {self.gap_m:.0f} m, {self.weather}"

    @property
    def waits_s(self) -> float:
        if self.kind == "standing":
            return 2 * self.gap_m / self.speed_mps + 5
        if self.kind == "close queue":
            return _QUEUE_CLEARS_S
        return _BRAKES_AT_S + self.speed_mps / self.braking_mps2 + 8 if self.braking_mps2 and not self.other_mps else 0

    def build(self, cameras: tuple[Camera, Camera], seed: int = 0) -> TrafficWorld:
        rng, steps = suite_rng(f"{seed} {self.name}", WIDER_GENERATOR_VERSION), WATCHING_STEPS + self.steps + 1
        end_s = _START_S + self.speed_mps * steps * STEP_S
        road = even_road(np.full(int(end_s + SIGHT_M), self.curvature), _LANES, LANE_WIDTH_M)
        road = replace(road, setting=Setting.URBAN if self.speed_mps <= 16 else Setting.RURAL)
        appearance = random_appearance(rng, 0.0, self.weather)
        scene = furnish(rng, road, appearance, (_START_S, end_s), well_kept=True)
        time_s = (np.arange(steps, dtype=np.float64) - WATCHING_STEPS) * STEP_S
        ahead_s = _START_S + self.speed_mps * _WATCHING_S + BONNET_M + self.gap_m
        users = [self._subject(rng, road, ahead_s, time_s)]
        # Every scene has people at the kerb, so that only the one in the lane tells the kinds apart.
        users += [bystander(rng, road, 1, time_s, ahead_s + past_m, rng.uniform(0, 1)) for past_m in (-8, 15, 40)]
        car = Car(road, _START_S, float(road.lanes_d[_LANE, 0]), self.speed_mps)
        return TrafficWorld(BuiltInWorld(Course(scene, Rig(), cameras, users), car, _LANE), self.speed_mps)

    def _subject(self, rng: SceneRng, road: Road, rear_s: float, time_s: Floats) -> Vehicle:
        """`rear_s` is where it is when the pilot takes over."""
        steps, side = len(time_s), rng.sign()

        def moving(body: Prop, speeds_mps: Floats, aside_m: Floats | float) -> Vehicle:
            travelled_m = np.cumsum(speeds_mps) * STEP_S
            s = rear_s + body.length / 2 + travelled_m - travelled_m[WATCHING_STEPS]
            return Vehicle(body, s, road.at(road.lanes_d[_LANE], s) + aside_m, speeds_mps)

        steady_mps = np.full(steps, self.other_mps)
        if self.kind == "close queue":  # it stops, creeps on a car's length, stops again, and leaves
            wishes = [(0.5, 0.0, 1.2), (_CREEPS_AT_S, 1.5, 1.0), (_CREEPS_AT_S + 3, 0.0, 1.0)]
            wishes += [(_QUEUE_CLEARS_S, 8.0, 1.5)]
            wishes = [(_WATCHING_S + at_s, speed, rate) for at_s, speed, rate in wishes]
            speeds_mps = speed_profile(self.speed_mps, wishes, steps)
            return moving(random_four_wheeler(rng, self.lorry), speeds_mps, rng.uniform(-0.2, 0.2))
        if self.kind == "motorcycle":
            if self.braking_mps2:
                wishes = [(_WATCHING_S + _BRAKES_AT_S, self.other_mps, self.braking_mps2)]
                wishes += [(_WATCHING_S + self.waits_s, self.speed_mps, 2.0)] * bool(self.waits_s)
                steady_mps = speed_profile(self.speed_mps, wishes, steps)
            return moving(random_body(rng, Model.MOTORCYCLE), steady_mps, rng.uniform(-0.6, 0.6))
        body = random_body(rng, Model.CYCLIST if self.other_mps > 2 else Model.PERSON)
        if self.kind == "cyclist":
            return moving(body, steady_mps, rng.uniform(0, 0.7))
        if self.kind == "beside":  # just beyond our line, and facing the road if standing
            return moving(body._replace(yaw=-math.pi / 2), steady_mps, LANE_WIDTH_M / 2 + rng.uniform(0.6, 1.0))
        if self.kind == "standing":
            body = body._replace(yaw=rng.uniform(-math.pi, math.pi))
            return moving(body, steady_mps, rng.uniform(0, 0.6) + _WALKING_MPS * np.clip(time_s - self.waits_s, 0, 4))
        # A crossing person is nearly out of the way when a car that holds its speed arrives.
        aside_m = 0.9 + _WALKING_MPS * (time_s - self.gap_m / self.speed_mps)
        return moving(body, steady_mps, side * np.minimum(aside_m, 8))

    def longitudinal_fault(self, longitudinal: LongitudinalTrace, speeds_mps: Floats) -> str:
        if 0 < longitudinal.gaps_m.min() < LEAST_GAP_M:
            return "too close"
        if self.kind == "beside":
            lost_mps = speeds_mps[:-_HARD_BRAKING_STEPS] - speeds_mps[_HARD_BRAKING_STEPS:]
            if lost_mps.max(initial=0) > HARD_BRAKING_MPS2 * _HARD_BRAKING_STEPS * STEP_S:
                return "braked for nothing"
        if (fault := super().longitudinal_fault(longitudinal, speeds_mps)) or len(speeds_mps) < self.steps:
            return fault
        if self.kind == "beside":
            return "slowed for nothing" * bool(speeds_mps.min() < 0.75 * self.speed_mps)
        return "did not move off" * bool(self.kind == "crossing" and speeds_mps[-1] < MOVING_MPS)


def _scenario(
    kind: str, speed: float, gap: float, weather: str, other: float = 0, braking: float = 0, *, bend: float = 0
) -> PeopleEncounter:
    return PeopleEncounter(
        bend, 0.0, float(speed), kind=kind, weather=weather, gap_m=float(gap), other_mps=float(other),
        braking_mps2=float(braking),
    )  # fmt: skip


PEOPLE: list[Scenario] = [
    _scenario("standing", 8, 30, "sun"),
    _scenario("standing", 11, 45, "overcast", bend=1 / 400),
    _scenario("standing", 14, 60, "sun"),
    _scenario("standing", 8, 32, "night"),
    _scenario("crossing", 6, 28, "sun"),
    _scenario("crossing", 7, 32, "rain"),
    _scenario("crossing", 8, 36, "overcast"),
    _scenario("crossing", 6, 26, "night"),
    _scenario("cyclist", 10, 30, "sun", 4),
    _scenario("cyclist", 14, 45, "overcast", 6, bend=-1 / 400),
    _scenario("cyclist", 11, 32, "night", 5),
    _scenario("motorcycle", 15, 40, "rain", 8),
    _scenario("motorcycle", 25, 60, "sun", 16),
    _scenario("motorcycle", 14, 26, "sun", 0, 2.5),
    _scenario("motorcycle", 22, 38, "night", 10, 3),
    _scenario("close queue", 4, 7, "sun"),
    replace(_scenario("close queue", 5, 8, "overcast"), lorry=True),
    _scenario("close queue", 4, 6, "night"),
    _scenario("beside", 8, 30, "sun"),
    _scenario("beside", 11, 45, "overcast", bend=-1 / 400),
    _scenario("beside", 14, 60, "sun", 1.4),
    _scenario("beside", 8, 32, "night"),
    _scenario("beside", 10, 30, "rain", 4),
    _scenario("beside", 14, 45, "sun", 6, bend=1 / 400),
]
