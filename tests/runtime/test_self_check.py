"""What a bundle with `visibility` is held to. Its graph is constant, so a test changes what it says between steps."""

import math
from dataclasses import replace
from types import MappingProxyType

import numpy as np
import pytest

from selfdrive_e2e.backends.onnx_runtime import OnnxRuntimeBackend
from selfdrive_e2e.bundle import load_bundle
from selfdrive_e2e.driver import Driver
from selfdrive_e2e.eval.closed_loop import run_suite
from selfdrive_e2e.eval.scenarios import Scenario
from selfdrive_e2e.frames import Frame, FramePair
from selfdrive_e2e.geometry import Calibration
from selfdrive_e2e.grids import LINE_DISTANCES_M
from selfdrive_e2e.supervisor import Supervisor
from selfdrive_e2e.vehicle import VehicleState
from tests.bundles import NARROW, straight_road

BENCH = Frame.from_i420(bytes([128]) * (64 * 32 * 3 // 2), NARROW)  # a test pattern, which no picture check judges
CAR = VehicleState(20.0)


class Scripted(OnnxRuntimeBackend):
    says = MappingProxyType({})

    def run(self):
        super().run()
        for name, value in self.says.items():
            self.outputs.arrays[name][...] = value


class Car:
    def __init__(self, bundle):
        self.backend, self.step = Scripted(bundle), 0
        self.driver = Driver(bundle, backend=self.backend)
        self.supervisor = Supervisor(self.driver)
        assert self.drive(6)[-1].confidence == "green"

    def drive(self, steps, vehicle=CAR, **says):
        self.backend.says, said = says, []
        for step in range(self.step, self.step + steps):
            frames = FramePair(replace(BENCH, frame_id=step, time_ns=step * 50_000_000))
            said.append(self.supervisor.step(frames, vehicle).prediction)
        self.step += steps
        return said

    def grade(self, vehicle=CAR, **says):
        last = self.drive(30, vehicle, **says)[-1]
        return last.confidence if last.valid else last.reason


@pytest.fixture(scope="module")
def bundle(make_bundle):
    return load_bundle(make_bundle(visibility=1, light_probs=[1, 0, 0, 0], stop_line_m=0, stop_line_m_std=50))


@pytest.fixture
def car(bundle):
    return Car(bundle)


def askew(yaw_deg=0.0, pitch_deg=0.0):
    slopes = np.tan(np.radians([yaw_deg, pitch_deg]))
    lines = straight_road()["lane_lines"] + LINE_DISTANCES_M[:, None] * slopes
    return {"translation_mps": [20, *(20 * slopes)], "lane_lines": lines}


SPOILED = {"curvature": 0.005, "acceleration": -3.0, "leads": [10, 0, 0, 0]}
FAULTS = {
    "cannot see": {"visibility": [0.5, 0.2]},
    "car's speed": {"translation_mps": [0.3, 0, 0]},
    "calibration": askew(pitch_deg=4),
}


@pytest.mark.parametrize("cause", FAULTS)
def test_a_fault_does_no_harm_is_invalid_within_2_s_and_passes(car, cause):
    said = car.drive(60, **FAULTS[cause], **SPOILED)
    valid = [one.valid for one in said]
    assert 10 <= valid.index(False) < 40 and not any(valid[valid.index(False) :])
    assert cause in said[-1].reason
    assert {(one.desired_curvature, one.desired_accel, one.confidence) for one in said} == {(0, 0, "red")}
    assert min(one.outputs["leads"][0, 0, 0] for one in said if one.outputs) == pytest.approx(40)
    assert bool(said[-1].outputs) == (cause != "cannot see")  # calibrationd needs odometry, but not a blind camera's
    assert car.drive(15)[-1].confidence == "green"


@pytest.mark.parametrize("cause", FAULTS)
def test_a_moment_of_it_is_no_fault(car, cause):
    assert all(one.valid for _ in range(4) for one in car.drive(6, **FAULTS[cause]) + car.drive(14))


@pytest.mark.parametrize("visibility", [[1, 0], [0.3, 0.9], [0.7, 0.7]])
def test_it_drives_on_in_yellow_while_one_camera_sees(car, visibility):
    said = car.drive(40, visibility=visibility, curvature=0.001)
    assert {(one.valid, one.confidence) for one in said} == {(True, "yellow")}
    assert said[-1].desired_curvature == pytest.approx(0.001)


def test_blindness_ends_neither_by_stopping_nor_by_barely_seeing(car):
    car.drive(20, visibility=0.1)
    said = car.drive(30, VehicleState(0.0), visibility=0.1, translation_mps=0) + car.drive(30, visibility=0.65)
    assert not any(one.valid for one in said)


@pytest.mark.parametrize(
    ("vehicle", "says", "grade"),
    [
        (VehicleState(28.0), {}, "green"),
        (VehicleState(14.0), {}, "green"),
        (VehicleState(12.0), {}, "yellow"),
        (VehicleState(45.0), {}, "yellow"),
        (VehicleState(72.0), {}, "car's speed"),
        (VehicleState(9.0), {}, "car's speed"),
        (VehicleState(0.0), {}, "car's speed"),
        (VehicleState(42.0, Calibration(height_m=2.4)), {}, "green"),
        (VehicleState(99.0, Calibration(height_m=5.0)), {}, "car's speed"),
        (VehicleState(72.0), {"translation_mps_std": 30}, "green"),
        (VehicleState(0.0), {"translation_mps": [2, 0, 0]}, "green"),
        (VehicleState(None), {}, "green"),
        (VehicleState(-2.0), {}, "red"),
        (CAR, askew(1), "green"),
        (CAR, askew(-2), "yellow"),
        (CAR, askew(-3), "calibration"),
        (CAR, askew(-3) | {"lane_line_probs": 0, "lane_lines": 0}, "calibration"),
        (CAR, askew(-3) | {"lane_line_probs": 0, "translation_mps_std": 1}, "green"),
        (CAR, askew(-3) | {"translation_mps_std": 1, "rotation_rps": [0, 0, 0.2]}, "calibration"),
        (CAR, {"lane_lines": askew(4)["lane_lines"]}, "green"),  # a lane change
        (CAR, {"translation_mps": [20, 2, 0]}, "green"),  # the lines do not agree
        (
            VehicleState(6.0),
            {"translation_mps": [6, 1.2, 0], "rotation_rps": [0, 0, 0.6], "lane_line_probs": 0},
            "green",
        ),
        (VehicleState(20.0, calibrating=True), askew(4, 4), "yellow"),
        (VehicleState(72.0, calibrating=True), {}, "yellow"),
    ],
)
def test_speed_and_calibration_are_checked_against_the_pictures(car, vehicle, says, grade):
    assert grade in car.grade(vehicle, curvature_std=0, **says)


def test_the_speed_check_is_not_shown_the_wheels_own_speed(car, monkeypatch):
    def correct(time_ns, narrow, device_from_calib, speed_mps, outputs):
        outputs["translation_mps"][0] = speed_mps

    monkeypatch.setattr(car.driver._odometer, "correct", correct)
    assert "car's speed" in car.grade(VehicleState(72.0))


def test_a_wrong_speed_that_cuts_the_steering_in_a_bend_is_invalid_within_half_a_second(car):
    car.drive(10, curvature=1.5 / 20**2)
    said = car.drive(10, VehicleState(45.0), curvature=1.5 / 20**2)
    assert said[0].desired_curvature * 20**2 < 0.8 and "car's speed" in said[-1].reason


def test_a_doubt_does_not_outlast_its_evidence(car):
    assert car.drive(3, **askew(4))[-1].confidence == "red"
    assert car.drive(1, VehicleState(3.0), translation_mps=[3, 0, 0])[0].confidence == "green"


NEAR = {"acceleration": -2.0, "leads": [30, 0, 10, 0]}
NO_LEAD = {"acceleration": -2.0, "lead_probs": 0.05}
RED = NO_LEAD | {"light_probs": [0.05, 0, 0.05, 0.9], "stop_line_m": 60, "stop_line_m_std": 5}


@pytest.mark.parametrize(
    ("says", "grade"),
    [
        ({"acceleration_std": 1.0}, "yellow"),
        (NEAR, "green"),
        (NEAR | {"lead_probs": 0.6}, "yellow"),
        (NEAR | {"leads_std": 12}, "yellow"),
        (NEAR | {"leads": [150, 0, 20, 0]}, "yellow"),
        (NO_LEAD, "yellow"),
        (NO_LEAD | {"acceleration": -0.5}, "green"),
        (NO_LEAD | {"plan_orientation_rate": [0, 0, -0.15]}, "green"),
        (RED, "green"),
        (RED | {"light_probs": [0.4, 0, 0, 0.6]}, "yellow"),
        (RED | {"stop_line_m_std": 25}, "yellow"),
    ],
)
def test_braking_is_followed_but_green_only_for_a_sure_cause(car, says, grade):
    (said,) = car.drive(1, **says)
    assert (said.valid, said.confidence, said.desired_accel) == (True, grade, says.get("acceleration", 0))


def test_a_bundle_without_visibility_is_held_to_none_of_this(make_bundle):
    car = Car(load_bundle(make_bundle()))
    assert car.grade(VehicleState(45.0), **askew(math.pi), **NO_LEAD, acceleration_std=2) == "green"


@pytest.mark.parametrize(("visibility", "disengaged"), [(1.0, False), (0.2, True)])
def test_the_closed_loop_shares_the_rules(make_bundle, monkeypatch, visibility, disengaged):
    monkeypatch.setattr(Scenario, "steps", 3)
    (outcome,) = run_suite([Scenario(0.0, 0.0, 20.0)], load_bundle(make_bundle(visibility=visibility)))
    assert (outcome.disengaged, outcome.passed) == (disengaged, not disengaged)
