"""The stress suite: random roads, bad light, bad paint and an imperfect car. docs/evaluation.md lists the draws."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from selfdrive_e2e.eval.course import HALF_TRACK_M, BuiltInWorld, Car, Course
from selfdrive_e2e.eval.generator import suite_rng
from selfdrive_e2e.eval.scenarios import LANE_WIDTH_M, WATCHING_STEPS, Scenario
from selfdrive_e2e.geometry import Camera
from selfdrive_e2e.roadgen.appearance import Appearance, random_appearance
from selfdrive_e2e.roadgen.elements import Mark, MarkKind, Scenery
from selfdrive_e2e.roadgen.expert import Trip, drive
from selfdrive_e2e.roadgen.markings import Painter
from selfdrive_e2e.roadgen.overhead import add_overhead
from selfdrive_e2e.roadgen.rig import Rig, Sensor, random_rig
from selfdrive_e2e.roadgen.rng import SceneRng
from selfdrive_e2e.roadgen.road import FIRST_LINE, Floats, Road, Setting, random_road
from selfdrive_e2e.roadgen.roadside import Roadside
from selfdrive_e2e.roadgen.scene import SIGHT_M, Scene
from selfdrive_e2e.roadgen.traffic import STEP_S, Vehicle, random_traffic

MAX_BEND_MPS2 = 2.0  # weak steering makes this a command of 2.5, and leaves 0.5 of openpilot's 3 for corrections
MIN_LANE_WIDTH_M = 3.0  # leaves 0.6 m on each side of the wheels
_START_S = 30.0
_MAX_WIND_MPS2, _MAX_GUST_MPS2 = 0.4, 0.15
_GAP_S = 2.0
_WEATHER = {"sun": 25, "overcast": 15, "night": 20, "rain": 20, "glare": 20}
_LINES = {"clear": 40, "worn": 30, "one missing": 15, "gap": 15}
_SPEEDS_MPS = {Setting.MOTORWAY: (17, 35), Setting.RURAL: (8, 29), Setting.URBAN: (8, 19)}


@dataclass(frozen=True)
class StressWorld(BuiltInWorld):
    expert: Trip  # how the generator's expert drives the scored part, in its own ideal car


@dataclass(frozen=True, kw_only=True)
class StressScenario(Scenario):
    """The number fixes the conditions. The road and the start, like the scenery, are drawn from number and seed."""

    curvature: float = 0.0
    offset_m: float = 0.0
    speed_mps: float
    number: int
    setting: Setting
    weather: str
    lines: str
    delay_s: float
    gain: float
    miscalibrated: bool
    one_camera: bool

    @property
    def name(self) -> str:
        flaws = ["miscalibrated"] * self.miscalibrated + ["one camera"] * self.one_camera
        car = f"{self.speed_mps:.0f} m/s, delay {self.delay_s:.2f} s, gain {self.gain:.2f}"
        return ", ".join(
            [f"stress {self.number}", self.setting.value, self.weather, f"lines {self.lines}", car, *flaws]
        )

    @property
    def conditions(self) -> dict[str, str]:
        """The groups that results are broken down by."""
        return {
            "weather": self.weather,
            "lines": self.lines,
            "speed": ("08-17 m/s", "17-26 m/s", "26-35 m/s")[(self.speed_mps >= 17) + (self.speed_mps >= 26)],
            "delay": ("0.10-0.20 s", "0.25-0.35 s", "0.40-0.50 s")[(self.delay_s > 0.22) + (self.delay_s > 0.37)],
            "gain": ("0.8-0.9", "0.9-1.1", "1.1-1.2")[(self.gain >= 0.9) + (self.gain > 1.1)],
            "cameras": "one" if self.one_camera else "two",
            "calibration": "1 deg off" if self.miscalibrated else "true",
        }

    def faults(self, offsets_m: Floats, lane_width_m: Floats | float = LANE_WIDTH_M) -> NDArray[np.bool_]:
        return ~(np.abs(offsets_m) <= lane_width_m / 2 - HALF_TRACK_M)

    def build(self, cameras: tuple[Camera, Camera], seed: int = 0) -> StressWorld:
        rng = suite_rng(f"{seed} stress {self.number}")
        s = _START_S + self.speed_mps * STEP_S * np.arange(WATCHING_STEPS + self.steps, dtype=np.float64)
        engaged_s, end_s = float(s[WATCHING_STEPS]), float(s[-1]) + 2 * self.speed_mps
        road, lane = self._road(rng, end_s)
        centre_d = road.lanes_d[lane]
        expert = drive(rng, road, lane, engaged_s, np.full_like(road.curvature, self.speed_mps), self.steps)
        gusts = rng.waves(road.stations_s / self.speed_mps, 3, 10)
        wind_mps2 = rng.uniform(-_MAX_WIND_MPS2, _MAX_WIND_MPS2) + rng.uniform(0, _MAX_GUST_MPS2) * gusts
        d = float(road.at(centre_d, _START_S) + expert.d[0] - road.at(centre_d, engaged_s))
        car = Car(road, _START_S, d, self.speed_mps, delay_s=self.delay_s, gain=self.gain, wind_mps2=wind_mps2)

        appearance = self._appearance(rng, float(road.at(road.heading, s.mean())))
        scene = self._scene(rng, road, appearance, lane, (engaged_s, end_s))
        lenses = (_dashcam(cameras[0]), None) if self.one_camera else cameras
        return StressWorld(
            Course(scene, self._rig(rng, appearance), lenses, unobstructing_traffic(rng, road, lane, s)),
            car,
            lane,
            expert,
        )

    def _road(self, rng: SceneRng, end_s: float) -> tuple[Road, int]:
        """The first road drawn that can be driven at this constant speed, in a lane that is wide enough."""
        driven = slice(int(end_s))
        while True:
            road = random_road(rng, self.setting, self.speed_mps, end_s + SIGHT_M, end_s / 2)
            lane = rng.choice(road.own_lanes)
            bend = road.curvature / (1 - road.curvature * road.lanes_d[lane])
            gentle = np.abs(bend[driven]).max() * self.speed_mps**2 <= MAX_BEND_MPS2
            if gentle and np.diff(road.lines_d, axis=0)[lane, driven].min() >= MIN_LANE_WIDTH_M:
                return road, lane

    def _appearance(self, rng: SceneRng, heading_rad: float) -> Appearance:
        if self.weather != "glare":
            return random_appearance(rng, heading_rad, self.weather)
        while True:
            appearance = random_appearance(rng, heading_rad, "sun")
            ahead = appearance.sun_direction[0] * math.cos(heading_rad) + appearance.sun_direction[1] * math.sin(
                heading_rad
            )
            if appearance.sun_glare >= 0.5 and ahead >= math.cos(math.radians(20)):
                return appearance

    def _scene(
        self, rng: SceneRng, road: Road, appearance: Appearance, lane: int, scored: tuple[float, float]
    ) -> Scene:
        span, scenery = (0.0, float(road.stations_s[-1])), Scenery()
        for side in (-1, 1):
            Roadside(rng, road, appearance, side, scenery).furnish(span)
        add_overhead(rng, road, span, scenery)
        painter = Painter(rng, road, appearance, span, well_kept=True)
        marks, painted = painter.marks, painter.painted
        if self.lines == "worn":
            wear = rng.uniform(0.35, 0.6)
            marks = [mark._replace(wear=wear) if mark.kind == MarkKind.PAINT else mark for mark in marks]
        elif self.lines == "one missing":
            line = lane + rng.randint(0, 1)
            marks, painted[line] = [mark for mark in marks if mark.track != FIRST_LINE + line], False
        elif self.lines == "gap":
            start = scored[0] + rng.uniform(1, 6) * self.speed_mps
            end = start + _GAP_S * self.speed_mps
            marks = [piece for mark in marks for piece in _outside(mark, start, end)]
            painted[:, int(start) : int(end)] = False
        scenery.marks += marks
        return Scene(road, appearance, scenery, painted)

    def _rig(self, rng: SceneRng, appearance: Appearance) -> Rig:
        """The generator's camera flaws, with this scenario's calibration error and an uncropped view."""
        rig, direction = uncropped(random_rig(rng, appearance)), rng.uniform(0, math.tau)
        error_rad = math.radians(1) * self.miscalibrated
        misalignment_rad = 0.0, error_rad * math.cos(direction), error_rad * math.sin(direction)
        return replace(rig, misalignment_rad=misalignment_rad)


def uncropped(rig: Rig) -> Rig:
    """The same flaws, on cameras whose view has no edge."""
    whole = Sensor()
    narrow, wide = (
        replace(sensor, half_width_tan=whole.half_width_tan, up_tan=whole.up_tan, down_tan=whole.down_tan)
        for sensor in (rig.narrow, rig.wide)
    )
    return replace(rig, narrow=narrow, wide=wide)


def _dashcam(narrow: Camera) -> Camera:
    """A lone camera with a 52 degree lens, nearly as sharp as the model's narrow one."""
    width = narrow.width * 13 // 8
    return Camera.centred(width, width // 2, width / 2 / math.tan(math.radians(26)))


def _outside(mark: Mark, start: float, end: float) -> list[Mark]:
    """What is left of a mark when the lane lines between `start` and `end` are gone."""
    if mark.track < FIRST_LINE or mark.s1 <= start or mark.s0 >= end:
        return [mark]
    return [piece for piece in (mark._replace(s1=start), mark._replace(s0=end)) if piece.s0 < piece.s1]


def unobstructing_traffic(rng: SceneRng, road: Road, lane: int, s: Floats) -> list[Vehicle]:
    """Speed is not under the policy's control here, so nothing slower is ever ahead in its lane."""
    speed_mps = (s[1] - s[0]) / STEP_S

    def obstructs(vehicle: Vehicle) -> bool:
        in_lane = np.abs(vehicle.d - road.at(road.lanes_d[lane], vehicle.s)) < 2.3
        return bool((in_lane & (vehicle.s > s) & (vehicle.speed_mps < speed_mps)).any())

    vehicles = random_traffic(rng, road, s, road.at(road.lanes_d[lane], s), range(len(s)))
    return [vehicle for vehicle in vehicles if not obstructs(vehicle)]


def _scenario(number: int) -> StressScenario:
    rng = suite_rng(f"stress conditions {number}")
    setting = rng.weighted({Setting.MOTORWAY: 50, Setting.RURAL: 30, Setting.URBAN: 20})
    return StressScenario(
        number=number,
        setting=setting,
        speed_mps=rng.uniform(*_SPEEDS_MPS[setting]),
        weather=rng.weighted(_WEATHER),
        lines=rng.weighted(_LINES),
        delay_s=round(rng.randint(2, 10) * STEP_S, 2),
        gain=rng.uniform(0.8, 1.2),
        miscalibrated=rng.chance(1 / 3),
        one_camera=rng.chance(1 / 4),
    )


STRESS: list[Scenario] = [_scenario(number) for number in range(1, 201)]
