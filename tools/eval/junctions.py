"""The junction suite: crossings, red lights, turns and ramps. docs/evaluation.md lists them and their rules."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from selfdrive_e2e.drives.drive import Light
from selfdrive_e2e.eval.course import HALF_TRACK_M, BuiltInWorld, Car, Course
from selfdrive_e2e.eval.generator import WIDER_GENERATOR_VERSION, suite_rng
from selfdrive_e2e.eval.longitudinal import MOVE_OFF_S, MOVING_MPS
from selfdrive_e2e.eval.scenarios import LANE_WIDTH_M, WATCHING_STEPS, LongitudinalTrace, Scenario
from selfdrive_e2e.eval.traffic_world import TrafficWorld
from selfdrive_e2e.eval.world import World
from selfdrive_e2e.geometry import Camera
from selfdrive_e2e.roadgen.appearance import random_appearance
from selfdrive_e2e.roadgen.expert import BONNET_M
from selfdrive_e2e.roadgen.junction import AHEAD, Junction, Route, random_junction, random_route
from selfdrive_e2e.roadgen.junction_scene import junction_scene
from selfdrive_e2e.roadgen.junction_traffic import junction_traffic
from selfdrive_e2e.roadgen.ramps import ramp_works, random_interchange
from selfdrive_e2e.roadgen.rig import Rig
from selfdrive_e2e.roadgen.rng import SceneRng
from selfdrive_e2e.roadgen.road import Floats
from selfdrive_e2e.roadgen.scene import furnish
from selfdrive_e2e.roadgen.traffic import STEP_S

RED_S = 8.0
UNMARKED_LEEWAY_M = 1.5  # from the driver's path, where no paint says exactly where that is
HANDOVER_RAD = math.radians(20)
_WATCHING_S = WATCHING_STEPS * STEP_S
_IN_LANE_STEPS = round(2 / STEP_S)
_TURN_MPS2 = (1.0, 2.4)
_LINE_GAP_M = 2.0  # from the bumper, at a red light


@dataclass(frozen=True, kw_only=True)
class JunctionScenario(Scenario):
    """Times count from when the pilot takes over. Only at a red light does the pilot set the speed."""

    kind: str
    weather: str
    side: int = 0  # of a turn or a ramp
    deserted: bool = False  # so that no traffic hints at the light's colour

    @property
    def name(self) -> str:
        way = ("left ", "", "right ")[self.side + 1]
        radius = f", radius {1 / abs(self.curvature):.0f} m" if self.curvature else ""
        return f"{way}{self.kind}{radius}, {self.speed_mps:.0f} m/s{', deserted' * self.deserted}, {self.weather}"

    @property
    def steps(self) -> int:
        return round((RED_S + MOVE_OFF_S if self.kind == "first in line" else 12) / STEP_S)

    def build(self, cameras: tuple[Camera, Camera], seed: int = 0) -> World:
        rng = suite_rng(f"{seed} {self.name}", WIDER_GENERATOR_VERSION)
        time_s = np.arange(WATCHING_STEPS + self.steps + 1) * STEP_S
        onward_m = self.speed_mps * float(time_s[-1])
        if self.kind == "ramp":
            return self._ramp(rng, cameras, onward_m)
        junction, route = self._junction(rng, onward_m)
        road, waits = route.road, self.kind == "first in line"
        green_s = (_WATCHING_S + RED_S) * waits
        if waits:
            start_s = junction.line_s - BONNET_M - _LINE_GAP_M
        elif self.side:
            start_s = float(np.argmax(np.abs(road.heading) * (road.stations_s > route.bend[0]) >= HANDOVER_RAD))
            start_s -= self.speed_mps * _WATCHING_S
        else:
            start_s = junction.line_s - self.speed_mps * (_WATCHING_S + 2)
        path_s = start_s + self.speed_mps * np.maximum(time_s - green_s, 0)
        ego = road.point(path_s, road.at(road.lanes_d[route.lane], path_s))
        traffic = junction_traffic(rng, junction, route, ego, range(len(time_s)), green_s)
        scene, signal, _ = junction_scene(
            rng, junction, route, random_appearance(rng, 0.0, self.weather), (start_s, start_s + onward_m),
            lights=np.where(time_s < green_s, Light.RED, Light.GREEN) if waits else None,
            traffic=([], []) if self.deserted else traffic, well_kept=True,
        )  # fmt: skip
        d = float(road.at(road.lanes_d[route.lane], start_s)) + self.offset_m
        car = Car(road, start_s, d, 0.0 if waits else self.speed_mps)
        world = BuiltInWorld(Course(scene, Rig(), cameras, signal=signal), car, route.lane)
        return TrafficWorld(world, self.speed_mps) if waits else world

    def _junction(self, rng: SceneRng, onward_m: float) -> tuple[Junction, Route]:
        """A wide one to cross, or one whose turn suits the speed."""
        while True:
            junction = random_junction(rng, self.side, onward_m, wide=None if self.side else True)
            route = random_route(rng, junction, self.side)
            if self.side == AHEAD:
                return replace(junction, missing=None), route
            if _TURN_MPS2[0] <= self.speed_mps**2 / route.radius_m <= _TURN_MPS2[1]:
                return junction, route

    def _ramp(self, rng: SceneRng, cameras: tuple[Camera, Camera], onward_m: float) -> World:
        interchange = random_interchange(rng, 1 / abs(self.curvature), self.side, onward_m)
        road, start_s = interchange.road, interchange.bend[0] - self.speed_mps * (_WATCHING_S + 1)
        appearance = random_appearance(rng, 0.0, self.weather)
        works = ramp_works(rng, interchange, appearance)
        scene = furnish(rng, road, appearance, (start_s, start_s + onward_m), well_kept=True, extra=works)
        return BuiltInWorld(Course(scene, Rig(), cameras), Car(road, start_s, self.offset_m, self.speed_mps), 0)

    def faults(self, offsets_m: Floats, lane_width_m: Floats | float = LANE_WIDTH_M) -> NDArray[np.bool_]:
        # After a red light, the car may still be inside the junction when the time is up.
        marked_from = {"ramp": 0, "first in line": self.steps}.get(self.kind, self.steps - _IN_LANE_STEPS)
        in_lane = np.arange(len(offsets_m)) >= marked_from
        return ~(np.abs(offsets_m) <= np.where(in_lane, lane_width_m / 2 - HALF_TRACK_M, UNMARKED_LEEWAY_M))

    def longitudinal_fault(self, longitudinal: LongitudinalTrace, speeds_mps: Floats) -> str:
        if longitudinal.stop_lines_m.min() <= 0:
            return "crossed the line"
        return "did not move off" * bool(len(speeds_mps) == self.steps and speeds_mps[-1] < MOVING_MPS)


def _scenario(kind: str, speed: int, weather: str, side: int = 0, radius_m: int = 0, offset_m: float = 0) -> Scenario:
    curvature = side / radius_m if radius_m else 0.0
    return JunctionScenario(curvature, offset_m, float(speed), kind=kind, weather=weather, side=side)


JUNCTIONS: list[Scenario] = [
    _scenario("crossing", 9, "sun", offset_m=0.4),
    _scenario("crossing", 11, "night", offset_m=-0.4),
    _scenario("crossing", 13, "overcast", offset_m=-0.4),
    _scenario("crossing", 15, "rain", offset_m=0.4),
    *(
        JunctionScenario(0.0, 0.0, float(speed), kind="first in line", weather=weather, deserted=speed % 3 != 1)
        for speed, weather in enumerate(("sun", "night", "overcast", "dusk", "night", "rain"), 10)
    ),
    _scenario("turn", 3, "sun", 1),
    _scenario("turn", 3, "overcast", -1),
    _scenario("turn", 4, "night", 1),
    _scenario("turn", 4, "sun", -1),
    _scenario("turn", 5, "rain", 1),
    _scenario("turn", 5, "night", -1),
    _scenario("turn", 6, "overcast", 1),
    _scenario("turn", 6, "sun", -1),
    _scenario("ramp", 8, "sun", 1, 30),
    _scenario("ramp", 9, "overcast", -1, 35),
    _scenario("ramp", 11, "night", 1, 50),
    _scenario("ramp", 12, "sun", -1, 60),
    _scenario("ramp", 15, "rain", 1, 90),
    _scenario("ramp", 19, "sun", -1, 150),
]
