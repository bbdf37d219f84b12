"""A generated road that can be steered along: the closed loop's car and cameras."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

from selfdrive_e2e.frames import Frame, FramePair
from selfdrive_e2e.geometry import Camera
from selfdrive_e2e.trainer.world.rig import Rig
from selfdrive_e2e.trainer.world.road import Road
from selfdrive_e2e.trainer.world.scene import Moment, Scene
from selfdrive_e2e.trainer.world.traffic import STEP_S, Vehicle

HALF_TRACK_M = 0.9
_DEAD_STEPS, _LAG_S = 3, 0.1
STEERING_DELAY_S = _DEAD_STEPS * STEP_S + _LAG_S  # what the policy is told, as openpilot would measure it


class Car:
    """A kinematic car at constant speed, in road coordinates, whose steering answers late and gradually."""

    def __init__(self, road: Road, s: float, d: float, speed_mps: float) -> None:
        self.road, self.s, self.d, self.speed_mps = road, s, d, speed_mps
        self.heading_error_rad = 0.0
        self.curvature = self.parallel_curvature()
        self._commands = deque([self.curvature] * _DEAD_STEPS)

    def parallel_curvature(self, ahead_s: float = 0.0) -> float:
        """The curvature that keeps the present offset."""
        bend = float(self.road.at(self.road.curvature, self.s + self.speed_mps * ahead_s))
        return bend / (1 - bend * self.d)

    def offset_m(self, lane: int) -> float:
        return self.d - float(self.road.at(self.road.lanes_d[lane], self.s))

    def steer(self, curvature: float) -> None:
        """Advance one step."""
        self._commands.append(curvature)
        self.curvature += (self._commands.popleft() - self.curvature) * -math.expm1(-STEP_S / _LAG_S)
        distance_m, bend = self.speed_mps * STEP_S, float(self.road.at(self.road.curvature, self.s))
        advance_m = distance_m * math.cos(self.heading_error_rad) / max(1 - bend * self.d, 0.1)
        turn = self.curvature * distance_m - bend * advance_m
        self.s += advance_m
        self.d += distance_m * math.sin(self.heading_error_rad + turn / 2)
        self.heading_error_rad += turn


@dataclass(frozen=True)
class Course:
    scene: Scene
    rig: Rig
    cameras: tuple[Camera, Camera]
    traffic: Sequence[Vehicle] = ()

    def film(self, car: Car, step: int) -> FramePair:
        pose = self.rig.world_from_camera(self.scene.road, car.s, car.d, (0.0, 0.0, car.heading_error_rad))
        vehicles = [vehicle.posed(step, self.scene.look.darkness > 0) for vehicle in self.traffic]
        moment = Moment(car.s, car.speed_mps, vehicles=vehicles, frame=step)
        views = zip(self.cameras, (self.rig.narrow, self.rig.wide), (pose, self.rig.world_from_wide(pose)), strict=True)
        narrow, wide = (
            Frame.from_i420(self.scene.film(camera, sensor, at, moment).i420, camera, step + 1, time_ns(step))
            for camera, sensor, at in views
        )
        return FramePair(narrow, wide)


def time_ns(step: int) -> int:
    return (step + 1) * round(STEP_S * 1e9)
