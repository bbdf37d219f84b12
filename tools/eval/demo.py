"""Drive a generated road in closed loop through the real daemon, and record a video of it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from selfdrive_e2e.eval.course import HALF_TRACK_M, STEERING_DELAY_S, Car, Course
from selfdrive_e2e.firmware_shims.car_side import connected_car
from selfdrive_e2e.firmware_shims.read_back import prediction_from_events
from selfdrive_e2e.geometry import Camera
from selfdrive_e2e.replay import VideoWriter, draw_overlay
from selfdrive_e2e.roadgen.appearance import random_appearance
from selfdrive_e2e.roadgen.rig import Rig
from selfdrive_e2e.roadgen.rng import SceneRng
from selfdrive_e2e.roadgen.road import Road, even_road, smoothstep
from selfdrive_e2e.roadgen.scene import SIGHT_M, furnish
from selfdrive_e2e.roadgen.traffic import STEP_S, Vehicle, random_vehicle
from selfdrive_e2e.vehicle import VehicleState

_CAMERAS = Camera.centred(854, 480, 820.0), Camera.centred(480, 300, 340.0)
_SPEED_MPS, _START_S, _START_OFFSET_M = 23.0, 30.0, 0.4
_LANE_WIDTH_M, _START_LANE = 3.6, 1
# The driver signals left and then nudges the wheel, which is how openpilot starts a lane change.
_BLINKER_S, _NUDGE_S, _CHANGED_BY_S = (8.0, 11.0), (8.6, 9.0), 17.0


@dataclass(frozen=True)
class DemoStep:
    time_s: float
    valid: bool
    offset_m: float | None  # from the centre of the lane that the car should be in; None while it changes lane

    @property
    def departed(self) -> bool:
        return self.offset_m is not None and abs(self.offset_m) > _LANE_WIDTH_M / 2 - HALF_TRACK_M


def run_demo(video_path: Path, model: Path | None, seconds: float, seed: int) -> Iterator[DemoStep]:
    """The video is complete once the iterator is."""
    steps = round(seconds / STEP_S)
    course = _course(SceneRng(f"demo {seed}"), steps)
    car = Car(course.scene.road, _START_S, _START_OFFSET_M, _SPEED_MPS)
    cruising = VehicleState(speed_mps=_SPEED_MPS, lateral_delay_s=STEERING_DELAY_S)
    with connected_car(model) as wire, VideoWriter(video_path) as video:
        for step in range(steps):
            time_s = step * STEP_S
            signalling, nudging = (start <= time_s < end for start, end in (_BLINKER_S, _NUDGE_S))
            vehicle = replace(
                cruising, left_blinker=signalling, steering_pressed=nudging, steering_torque=float(nudging)
            )
            frames = course.render(car, step)
            reply = wire.step(frames, vehicle)
            prediction = prediction_from_events(reply.event("modelV2"), reply.event("cameraOdometry"))
            car.steer(prediction.desired_curvature if prediction.valid else car.curvature)
            video.write(draw_overlay(frames.narrow, prediction, vehicle, caption="generated road, closed loop"))
            lane = _START_LANE if time_s < _NUDGE_S[0] else _START_LANE - 1 if time_s >= _CHANGED_BY_S else None
            yield DemoStep(time_s, prediction.valid, None if lane is None else car.offset_m(lane))


def _course(rng: SceneRng, steps: int) -> Course:
    end_s = _START_S + _SPEED_MPS * steps * STEP_S
    s = np.arange(int(end_s + SIGHT_M), dtype=np.float64)
    bends = rng.sign() * np.sin((s - _START_S) * 2 * np.pi / rng.uniform(450, 700)) / rng.uniform(380, 550)
    road = even_road(bends * smoothstep((s - _START_S) / 80), 3, _LANE_WIDTH_M)
    scene = furnish(rng, road, random_appearance(rng, 0.0, "sun"), (_START_S, end_s), well_kept=True)
    # Speed is not under the policy's control here, so no vehicle in its lanes is slower than it.
    traffic = [_cruising(rng, road, steps, *car) for car in ((1, 38, 0.0), (2, 25, -2.5), (2, 70, -2.5), (0, 55, 1.0))]
    return Course(scene, Rig(), _CAMERAS, traffic)


def _cruising(rng: SceneRng, road: Road, steps: int, lane: int, ahead_m: float, faster_mps: float) -> Vehicle:
    speed_mps = np.full(steps, _SPEED_MPS + faster_mps)
    s = _START_S + ahead_m + np.cumsum(speed_mps) * STEP_S
    return Vehicle(random_vehicle(rng), s, road.at(road.lanes_d[lane], s), speed_mps)
