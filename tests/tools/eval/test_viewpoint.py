"""The Recovery check's signs, against true renders of a car that has really turned or moved."""

import math
from dataclasses import replace

import numpy as np
import pytest

from selfdrive_e2e.eval.course import Car
from selfdrive_e2e.eval.scenarios import Scenario
from selfdrive_e2e.eval.viewpoint import shifted, turned
from selfdrive_e2e.geometry import Calibration, Camera
from selfdrive_e2e.preprocess import Warper
from selfdrive_e2e.roadgen.rig import Rig
from selfdrive_e2e.vehicle import VehicleState

MODEL = Camera(128, 32, 227.5, 63.5, -10.0)  # sees only road
MOUNT_RAD = (0.02, 0.05, -0.03)
VEHICLE = VehicleState(20.0, Calibration(MOUNT_RAD))


def render(offset_m=0.0, heading_rad=0.0):
    course = Scenario(0.0, 0.0, 20.0).build((Camera.centred(320, 192, 300.0), None), seed=1).course
    car = Car(course.scene.road, 30.0, offset_m, 20.0)
    car.heading_error_rad = heading_rad
    return replace(course, rig=Rig(misalignment_rad=MOUNT_RAD)).render(car, 0)


def difference(step, truth):
    seen = np.empty((2, *Warper(MODEL).shape), np.uint8)
    for (frames, vehicle), out in zip((step, (truth, VEHICLE)), seen, strict=True):
        Warper(MODEL).warp(frames.narrow, vehicle.calibration.device_from_calib, out)
    return np.sqrt(np.mean((seen[0].astype(float) - seen[1]) ** 2))


@pytest.mark.parametrize("side", [-1, 1])
@pytest.mark.parametrize(
    ("move", "pose", "amount"), [(turned, "heading_rad", math.radians(2)), (shifted, "offset_m", 0.5)]
)
def test_the_moved_view_is_what_a_moved_car_sees(move, pose, amount, side):
    truth = render(**{pose: side * amount})
    right, *wrong = (
        difference(move(render(), VEHICLE, side * amount * scale), truth) for scale in (1, -1, 0, 0.7, 1.3)
    )
    assert right < 0.4 * min(wrong)
