"""The drives of the calibration suite: a person drives, with a camera that has just been mounted askew."""

import math
from dataclasses import dataclass, replace

import numpy as np

from selfdrive_e2e.eval.course import Course
from selfdrive_e2e.eval.generator import suite_rng
from selfdrive_e2e.eval.stress import uncropped, unobstructing_traffic
from selfdrive_e2e.frames import FramePair
from selfdrive_e2e.geometry import Calibration, Camera, euler_from_rotation
from selfdrive_e2e.roadgen.appearance import random_appearance
from selfdrive_e2e.roadgen.expert import Trip, drive
from selfdrive_e2e.roadgen.rig import Rig, body_sway, random_rig
from selfdrive_e2e.roadgen.road import Floats, Setting, random_road
from selfdrive_e2e.roadgen.scene import SIGHT_M, Scene, furnish
from selfdrive_e2e.roadgen.traffic import STEP_S, Vehicle

MISALIGNMENT_DEG = 3.0
MAX_STEPS = round(120 / STEP_S)
SPEEDOMETER_ERROR = 0.01  # the deviation of its scale: tyres wear
_START_S = 30.0
_SPEEDS_MPS = {Setting.MOTORWAY: (20, 34), Setting.RURAL: (14, 26), Setting.URBAN: (10, 17)}
# Bends only make a calibrator wait. A road drawn for sqrt(this x speed) turns at about 3 deg/s in its sharpest.
_GENTLE_MPS = 50.0


@dataclass(frozen=True)
class ColdDrive:
    scene: Scene
    rig: Rig
    traffic: list[Vehicle]
    trip: Trip
    world_from_device: Floats  # one pose a step
    speedometer_gain: float

    def render(self, cameras: tuple[Camera, Camera], step: int) -> FramePair:
        course = Course(self.scene, self.rig, cameras, self.traffic)
        return course.render_from(self.world_from_device[step], self.trip.s[step], self.trip.speed_mps[step], step)

    def shown_speed_mps(self, step: int) -> float:
        return float(self.trip.speed_mps[step]) * self.speedometer_gain

    def motion(self, before: int, step: int, calibration: Calibration) -> tuple[Floats, Floats]:
        """The true translation and rotation a second, in the axes that `calibration` gives the model."""
        poses, seconds = self.world_from_device[[before, step]], (step - before) * STEP_S
        axes = poses[:, :3, :3] @ calibration.device_from_calib
        moved_m = (poses[1, :3, 3] - poses[0, :3, 3]) @ axes.mean(axis=0)
        return moved_m / seconds, euler_from_rotation(axes[0].T @ axes[1]) / seconds


@dataclass(frozen=True)
class ColdStart:
    """The number fixes the conditions. Number and seed fix the road, the traffic and the cameras."""

    number: int
    pitch_deg: float
    yaw_deg: float
    setting: Setting
    weather: str
    strict: bool  # the calibrator asks for small deviations from its first sample on

    @property
    def name(self) -> str:
        mount = f"pitch {self.pitch_deg:+.0f}, yaw {self.yaw_deg:+.0f}"
        rules = "strict" if self.strict else "openpilot"
        return f"calibration {self.number}, {mount}, {self.setting.value}, {self.weather}, {rules} rules"

    def build(self, seed: int = 0, steps: int = MAX_STEPS) -> ColdDrive:
        rng = suite_rng(f"{seed} calibration {self.number}")
        speed_mps = rng.uniform(*_SPEEDS_MPS[self.setting])
        end_s = _START_S + speed_mps * steps * STEP_S * 1.05
        road = random_road(rng, self.setting, math.sqrt(_GENTLE_MPS * speed_mps), end_s + SIGHT_M, 10 * speed_mps)
        lane = rng.choice(road.own_lanes)
        trip = drive(rng, road, lane, _START_S, np.full_like(road.curvature, speed_mps), steps)
        appearance = random_appearance(rng, float(road.at(road.heading, _START_S)), self.weather)
        rig = replace(
            uncropped(random_rig(rng, appearance)),
            misalignment_rad=(math.radians(rng.gauss(0, 1)), math.radians(self.pitch_deg), math.radians(self.yaw_deg)),
            wide_from_device_rad=(rng.gauss(0, 0.005), rng.gauss(0, 0.01), rng.gauss(0, 0.01)),
        )
        sway = body_sway(
            rng, np.arange(steps, dtype=np.float64) * STEP_S, trip.speed_mps, trip.curvature, trip.accel_mps2
        )
        poses = rig.world_from_camera(road, trip.s, trip.d, np.column_stack([sway, trip.heading_error_rad]))
        scene = furnish(rng, road, appearance, (_START_S, end_s))
        traffic = unobstructing_traffic(rng, road, lane, trip.s)
        return ColdDrive(scene, rig, traffic, trip, poses, rng.gauss(1, SPEEDOMETER_ERROR))


def _suite() -> list[ColdStart]:
    """Each set of rules meets every weather twice and every mounting twice."""
    mounts = [(pitch * MISALIGNMENT_DEG, yaw * MISALIGNMENT_DEG) for pitch in (1, -1) for yaw in (1, -1)]
    settings, weathers = (Setting.MOTORWAY, Setting.RURAL, Setting.URBAN), ("sun", "overcast", "rain", "night")
    return [
        ColdStart(index + 1, *mounts[(index + index // 4) % 4], settings[index % 3], weathers[index % 4], index >= 8)
        for index in range(16)
    ]


COLD_STARTS = _suite()
