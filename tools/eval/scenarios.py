"""The paper's two closed-loop suites and their pass rules."""

import itertools
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from selfdrive_e2e.eval.course import HALF_TRACK_M, BuiltInWorld, Car, Course
from selfdrive_e2e.eval.generator import suite_rng
from selfdrive_e2e.eval.world import World
from selfdrive_e2e.geometry import Camera
from selfdrive_e2e.roadgen.appearance import random_appearance
from selfdrive_e2e.roadgen.rig import Rig
from selfdrive_e2e.roadgen.road import Floats, even_road
from selfdrive_e2e.roadgen.scene import SIGHT_M, furnish
from selfdrive_e2e.roadgen.traffic import STEP_S

LANE_WIDTH_M = 3.6
LANES, START_LANE = 5, 2  # so that a lane change can overshoot into a third lane
IMPULSE_STEP = round(3 / STEP_S)
WATCHING_STEPS = 40  # the car holds its offset while the pilot's history fills, as before a driver engages
_SETTLED_STEPS = round(3 / STEP_S)
_START_S = 30.0


@dataclass(frozen=True)
class LongitudinalTrace:
    """Of a run in which the pilot set the speed, with one entry for each step."""

    gaps_m: Floats
    stop_lines_m: Floats
    hard_braking: Floats  # 1 while the policy warns that it wants more braking than openpilot can give
    true_leads: Floats  # (steps, 3): distance from the camera, speed and acceleration; NaN without one
    seen_leads: Floats  # the same of the pilot's first lead


@dataclass(frozen=True)
class Scenario:
    curvature: float
    offset_m: float
    speed_mps: float
    change_side: int = 0  # -1 left, +1 right
    brakes_on_leads: ClassVar[bool] = False  # and not on the acceleration that the pilot asks for

    @property
    def name(self) -> str:
        shape = ("left bend", "straight", "right bend")[int(np.sign(self.curvature)) + 1]
        task = f"change {'left' if self.change_side < 0 else 'right'}" if self.change_side else shape
        return f"{task}, {self.offset_m:+.2f} m, {self.speed_mps:.0f} m/s"

    @property
    def steps(self) -> int:
        return IMPULSE_STEP + round(10 / STEP_S) + _SETTLED_STEPS if self.change_side else round(12 / STEP_S)

    def build(self, cameras: tuple[Camera, Camera], seed: int = 0) -> World:
        """Each scenario has its own daylight scenery."""
        rng, end_s = suite_rng(f"{seed} {self.name}"), _START_S + self.speed_mps * (self.steps * STEP_S + 3)
        road = even_road(np.full(int(end_s + SIGHT_M), self.curvature), LANES, LANE_WIDTH_M)
        appearance = random_appearance(rng, 0.0, rng.choice(("sun", "overcast")))
        course = Course(furnish(rng, road, appearance, (_START_S, end_s), well_kept=True), Rig(), cameras)
        return BuiltInWorld(course, Car(road, _START_S, self.offset_m, self.speed_mps), START_LANE)

    def faults(self, offsets_m: Floats, lane_width_m: Floats | float = LANE_WIDTH_M) -> NDArray[np.bool_]:
        """The steps so far that fail the scenario whatever follows. Offsets are from the starting lane's centre."""
        step, in_lane_m = np.arange(len(offsets_m)), lane_width_m / 2 - HALF_TRACK_M
        if not self.change_side:
            return ~(np.abs(offsets_m) <= np.where(step < self.steps - _SETTLED_STEPS, in_lane_m, 0.3))
        toward_m = self.change_side * offsets_m
        return ~((toward_m >= -in_lane_m) & (toward_m <= in_lane_m + lane_width_m * (step >= IMPULSE_STEP)))

    def longitudinal_fault(self, longitudinal: LongitudinalTrace, speeds_mps: Floats) -> str:
        """What was wrong with the speed so far, if anything. Most scenarios hold it for the pilot."""
        return ""

    def passes(self, offsets_m: Floats, lane_width_m: Floats | float = LANE_WIDTH_M) -> bool:
        if len(offsets_m) < self.steps or self.faults(offsets_m, lane_width_m).any():
            return False
        if not self.change_side:
            return True
        centred = np.abs(self.change_side * offsets_m - lane_width_m)[IMPULSE_STEP:] <= 0.4
        return bool(sliding_window_view(centred, _SETTLED_STEPS).all(axis=1).any())


_SPEEDS_MPS = (15.0, 25.0)
SUITES = {
    "lane_center": [
        Scenario(*values) for values in itertools.product((0, -1 / 300, 1 / 300), (-0.6, -0.3, 0.3, 0.6), _SPEEDS_MPS)
    ],
    "lane_change": [
        Scenario(0.0, offset_m, speed_mps, side)
        for side, offset_m, speed_mps in itertools.product((-1, 1), (-0.5, -0.25, 0.0, 0.25, 0.5), _SPEEDS_MPS)
    ],
}
