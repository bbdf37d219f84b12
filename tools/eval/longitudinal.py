"""The longitudinal suite: six kinds of encounter, eight of each. docs/evaluation.md lists them and their rules."""

import math
from dataclasses import asdict, dataclass, replace

import numpy as np

from selfdrive_e2e.drives.drive import Light
from selfdrive_e2e.eval.course import HALF_TRACK_M, BuiltInWorld, Car, Course
from selfdrive_e2e.eval.generator import suite_rng
from selfdrive_e2e.eval.scenarios import LANE_WIDTH_M, WATCHING_STEPS, LongitudinalTrace, Scenario
from selfdrive_e2e.eval.traffic_world import TrafficWorld
from selfdrive_e2e.geometry import Camera
from selfdrive_e2e.roadgen.appearance import random_appearance
from selfdrive_e2e.roadgen.expert import BONNET_M
from selfdrive_e2e.roadgen.hazards import cut_in, queue, speed_profile
from selfdrive_e2e.roadgen.rig import Rig
from selfdrive_e2e.roadgen.rng import SceneRng
from selfdrive_e2e.roadgen.road import Floats, Road, Setting, even_road
from selfdrive_e2e.roadgen.scene import SIGHT_M, furnish
from selfdrive_e2e.roadgen.signals import random_signal
from selfdrive_e2e.roadgen.traffic import STEP_S, Vehicle

STOPPED_MPS, STOPPED_WITHIN_M, MOVING_MPS = 0.3, 15.0, 3.0
MOVE_OFF_S = 6.0
_START_S, _LANES, _LANE = 30.0, 3, 1
_WATCHING_S = WATCHING_STEPS * STEP_S
_BRAKES_AT_S = 2.0
_WEATHER = ("sun", "overcast", "sun", "night", "overcast", "sun", "rain", "sun")
_BENDS = (0.0, 0.0, 1 / 700, 0.0, -1 / 700, 0.0, 0.0, 0.0)


@dataclass(frozen=True, kw_only=True)
class Encounter(Scenario):
    """Times count from when the pilot takes over."""

    kind: str
    weather: str
    other_mps: float = 0.0  # the speed that the other vehicle ends at; on a free road, our own at the start
    gap_m: float = 0.0  # from the bumper, to it or to the line
    braking_mps2: float = 0.0
    lorry: bool = False

    @property
    def name(self) -> str:
        other = "" if self.waits_s else f", {'from' if self.kind == 'free road' else 'to'} {self.other_mps:.0f} m/s"
        return f"{self.kind}, {self.speed_mps:.0f} m/s{other}{', lorry' * self.lorry}, {self.weather}"

    @property
    def waits_s(self) -> float:
        """When the way clears, in an encounter that brings the car to a stop. Otherwise 0."""
        if self.kind == "braking lead" and not self.other_mps:
            return _BRAKES_AT_S + self.speed_mps / self.braking_mps2 + 8
        return 2 * self.gap_m / self.speed_mps + 5 if self.kind in ("stopped car", "red light") else 0.0

    @property
    def steps(self) -> int:
        return round((self.waits_s + MOVE_OFF_S if self.waits_s else 14) / STEP_S)

    def build(self, cameras: tuple[Camera, Camera], seed: int = 0) -> TrafficWorld:
        rng, steps = suite_rng(f"{seed} {self.name}"), WATCHING_STEPS + self.steps + 1
        end_s = _START_S + self.speed_mps * steps * STEP_S
        road = even_road(np.full(int(end_s + SIGHT_M), self.curvature), _LANES, LANE_WIDTH_M)
        road = replace(road, setting=Setting.URBAN) if self.speed_mps <= 16 else road
        appearance, signal, extra = random_appearance(rng, 0.0, self.weather), None, None
        start_mps = self.other_mps if self.kind == "free road" else self.speed_mps
        ahead_s = _START_S + start_mps * _WATCHING_S + BONNET_M + self.gap_m
        if self.kind == "red light" or (self.kind == "free road" and road.setting is Setting.URBAN):
            red = np.arange(steps) * STEP_S < (self.waits_s and _WATCHING_S + self.waits_s)
            signal, extra = random_signal(rng, road, appearance, ahead_s, np.where(red, Light.RED, Light.GREEN))
        scene = furnish(rng, road, appearance, (_START_S, end_s), well_kept=True, extra=extra)
        course = Course(scene, Rig(), cameras, self._traffic(rng, road, ahead_s, steps), signal)
        return TrafficWorld(BuiltInWorld(course, Car(road, _START_S, 0.0, start_mps), _LANE), self.speed_mps)

    def _traffic(self, rng: SceneRng, road: Road, rear_s: float, steps: int) -> list[Vehicle]:
        """`rear_s` is where the other vehicle is when the pilot takes over."""
        steady, side = np.full(steps, self.other_mps), rng.sign()
        if self.kind == "red light":
            return []
        if self.kind == "free road":  # a standing or slow queue on one side, and a faster car on the other
            slow = queue(rng, road, _LANE + side, rear_s + 30, steady * 0.5 * (self.speed_mps > 20), 3)
            return slow + queue(rng, road, _LANE - side, _START_S + 5, np.full(steps, self.speed_mps + 2))
        if self.kind == "cut-in":
            return [cut_in(rng, road, (_LANE + side, _LANE), WATCHING_STEPS, rear_s, steady, 3.0)]
        start_mps = self.speed_mps if self.kind == "braking lead" else self.other_mps
        wishes = [(_WATCHING_S + _BRAKES_AT_S, self.other_mps, self.braking_mps2)] * (self.kind == "braking lead")
        wishes += [(_WATCHING_S + self.waits_s, self.speed_mps, 1.5)] * bool(self.waits_s)
        speeds_mps = speed_profile(start_mps, wishes, steps)
        return queue(rng, road, _LANE, rear_s - start_mps * _WATCHING_S, speeds_mps, 1, float(self.lorry))

    def faults(self, offsets_m: Floats, lane_width_m: Floats | float = LANE_WIDTH_M) -> np.ndarray:
        return ~(np.abs(offsets_m) <= lane_width_m / 2 - HALF_TRACK_M)

    def longitudinal_fault(self, longitudinal: LongitudinalTrace, speeds_mps: Floats) -> str:
        if longitudinal.gaps_m.min() <= 0:
            return "contact"
        if longitudinal.stop_lines_m.min() <= 0:
            return "crossed the line"
        if len(speeds_mps) < self.steps:
            return ""
        if self.waits_s:
            near = np.minimum(longitudinal.gaps_m, longitudinal.stop_lines_m) < STOPPED_WITHIN_M
            if not (near & (speeds_mps < STOPPED_MPS)).any():
                return "never stopped near it"
            return "did not move off" * bool(speeds_mps[-1] < MOVING_MPS)
        if self.kind == "free road":
            slowed = (np.maximum.accumulate(speeds_mps) - speeds_mps).max() > 2.0
            return "slowed for nothing" * bool(slowed or speeds_mps[-1] < 0.9 * self.speed_mps)
        return "fell behind" * bool(speeds_mps[-1] < 0.75 * self.other_mps)


class LeadEncounter(Encounter):
    """The same scene, in a car that ignores the pilot's acceleration, as openpilot's default mode does."""

    brakes_on_leads = True


def _eight(kind: str, speeds: list[int], others: list[int], gaps: list[float], braking: float = 0) -> list[Scenario]:
    return [
        Encounter(
            _BENDS[number], 0.0, float(speed), kind=kind, weather=_WEATHER[number], other_mps=float(other), gap_m=gap,
            braking_mps2=braking + 0.5 * (number % 3), lorry=number in (2, 5) and kind.endswith(("lead", "car")),
        )
        for number, (speed, other, gap) in enumerate(zip(speeds, others, gaps, strict=True))
    ]  # fmt: skip


_FAST, _TOWN, _LIGHTS = [12, 15, 18, 20, 22, 25, 28, 30], [8, 10, 12, 14, 15, 16, 18, 20], list(range(8, 16))
LONGITUDINAL: list[Scenario] = [
    *_eight("slower lead", _FAST, [6, 8, 10, 14, 12, 17, 20, 20], [2.0 * speed + 15 for speed in _FAST]),
    *_eight("braking lead", _FAST, [0, 0, 0, 8, 0, 10, 15, 12], [1.5 * speed + 5 for speed in _FAST], braking=2.0),
    *_eight("cut-in", _FAST, [10, 12, 14, 18, 19, 21, 25, 26], [0.7 * speed + 8 for speed in _FAST]),
    *_eight("stopped car", _TOWN, [0] * 8, [math.ceil(speed**2 / 4 + 20) for speed in _TOWN]),
    *_eight("red light", _LIGHTS, [0] * 8, [math.ceil(speed**2 / 4 + 20) for speed in _LIGHTS]),
    *_eight("free road", _FAST, [3, 15, 12, 20, 17, 25, 28, 27], [40] * 8),
]
WITHOUT_LIGHTS: list[Scenario] = [one for one in LONGITUDINAL if isinstance(one, Encounter) and one.kind != "red light"]
LEADS: list[Scenario] = [LeadEncounter(**asdict(one)) for one in WITHOUT_LIGHTS]
