"""Against a flat, textured road that OpenCV draws from known poses."""

import math

import cv2
import numpy as np
import pytest

from selfdrive_e2e.bundle import load_bundle
from selfdrive_e2e.geometry import VIEW_FROM_DEVICE, Camera, rotation_from_euler
from selfdrive_e2e.odometry import Odometer
from selfdrive_e2e.road_alignment import align_road

CAMERA = Camera(256, 128, 455.0, 127.5, 23.5)
HEIGHT_M, SPEED_MPS, PERIOD_NS = 1.4, 20.0, 50_000_000
TEXEL_M = 0.05
_NOISE = np.random.default_rng(0).normal(size=(256, 1024)).astype(np.float32)
_BLOTCHES = cv2.GaussianBlur(_NOISE, (0, 0), sigmaX=12, sigmaY=3)
ASPHALT = 120 + 15 * _BLOTCHES / _BLOTCHES.std()
GUESS_STD = np.array([0.002, 0.002, 0.002, 0.015, 0.015, 0.03, 0.2])


def render(x_m, mount_deg=(0, 0, 0), camera=CAMERA):
    """Four luma planes. The camera travels along the road's x axis."""
    road_from_texel = np.array([[TEXEL_M, 0, -x_m], [0, TEXEL_M, -6.4], [0, 0, HEIGHT_M]])
    homography = camera.intrinsics @ VIEW_FROM_DEVICE @ rotation_from_euler(np.radians(mount_deg)) @ road_from_texel
    luma = cv2.warpPerspective(ASPHALT, homography, (camera.width, camera.height), borderMode=cv2.BORDER_WRAP)
    return np.stack([luma[0::2, 0::2], luma[1::2, 0::2], luma[0::2, 1::2], luma[1::2, 1::2]]).round().astype(np.uint8)


def guess(pitch_deg, yaw_deg):
    """As wrong as the network often is."""
    return np.array([0, 0, 0, math.radians(yaw_deg + 0.3), -math.radians(pitch_deg - 0.3), 0, math.log(2 / 1.52)])


@pytest.mark.parametrize("camera", [CAMERA, Camera(512, 256, 910.0, 255.5, 47.5)])
@pytest.mark.parametrize(("pitch_deg", "yaw_deg"), [(3, -3), (-3, 3)])
def test_alignment_finds_direction_and_height_in_spite_of_a_bonnet(camera, pitch_deg, yaw_deg):
    past, present = (render(x_m, (1, pitch_deg, yaw_deg), camera) for x_m in (0, 2))
    bonnet = np.s_[:, -camera.height // 16 :]
    present[bonnet] = past[bonnet]
    found = align_road(camera, present, past, guess(pitch_deg, yaw_deg), GUESS_STD)
    assert np.degrees(np.arctan(found.motion[3:5])) == pytest.approx([yaw_deg, -pitch_deg], abs=0.12)
    assert 2 / math.exp(found.motion[6]) == pytest.approx(HEIGHT_M, abs=0.025)


def test_alignment_corrects_a_turn_that_the_guess_missed():
    found = align_road(CAMERA, render(2, (0, 0.05, -0.1)), render(0, (0, -0.05, 0.1)), guess(0, 0), GUESS_STD)
    assert np.degrees(found.motion[1:3]) == pytest.approx([-0.1, 0.2], abs=0.03)


@pytest.mark.parametrize("kind", ["flat", "noise", "frozen", "elsewhere"])
def test_alignment_fails_on_pictures_that_show_no_such_motion(kind):
    noise = np.random.default_rng(1).integers(0, 256, (2, 4, 64, 128), np.uint8)
    pairs = {"flat": noise * 0, "noise": noise, "frozen": (render(0), render(0)), "elsewhere": (render(17), render(0))}
    assert align_road(CAMERA, *pairs[kind], guess(0, 0), GUESS_STD) is None


def network(yaw_deg=0.0, **changes):
    outputs = {
        "translation_mps": [17.0, 17 * math.tan(math.radians(yaw_deg + 0.3)), 0.05],
        "translation_mps_std": [3.0, 0.1, 0.1],
        "rotation_rps": [0.0] * 3,
        "rotation_rps_std": [0.005] * 3,
        "camera_height_m": [1.3],
        "camera_height_m_std": [0.1],
    }
    return {name: np.array(values, np.float32) for name, values in (outputs | changes).items()}


def untouched(outputs, yaw_deg=0.0, **changes):
    return {name for name, values in network(yaw_deg, **changes).items() if np.array_equal(outputs[name], values)}


class Car:
    def __init__(self):
        self.odometer, self.steps = Odometer(load_bundle().manifest), 0

    def drive(self, seconds, mount_deg=0.0, calibration_deg=0.0, *, blind=False, speed_mps=SPEED_MPS, **changes):
        """The last step's outputs. Angles are yaws."""
        device_from_calib = rotation_from_euler((0, 0, math.radians(calibration_deg)))
        for _ in range(round(seconds * 20)):
            self.steps += 1
            picture = (
                np.zeros((4, 64, 128), np.uint8) if blind else render(self.steps, (0, 0, mount_deg - calibration_deg))
            )
            outputs = network(mount_deg - calibration_deg, **changes)
            self.odometer.correct(self.steps * PERIOD_NS, picture, device_from_calib, speed_mps, outputs)
            self.odometer.measure()
        return outputs


def direction_deg(outputs):
    """The yaw of the direction of travel, and its deviation, as calibrationd reads them."""
    forward_mps, right_mps, _ = outputs["translation_mps"]
    return np.degrees(np.arctan2([right_mps, outputs["translation_mps_std"][1]], forward_mps))


@pytest.fixture
def car():
    return Car()


def test_a_second_of_road_passes_openpilots_gates_and_outlasts_a_new_calibration(car):
    assert untouched(car.drive(0.5, 3.0), 3.0) == set(network())
    for outputs, left_deg in ((car.drive(1, 3.0), 3.0), (car.drive(0.05, 3.0, 2.0), 1.0)):
        yaw_deg, std_deg = direction_deg(outputs)
        assert abs(yaw_deg - left_deg) < 0.08 and std_deg < 0.25
        assert outputs["translation_mps"][0] == pytest.approx(SPEED_MPS, rel=0.002)
        assert outputs["camera_height_m"] == pytest.approx(HEIGHT_M, abs=0.015)
        assert 0.01 * HEIGHT_M < outputs["camera_height_m_std"] < 0.03  # never surer than a speedometer


def test_a_moved_mount_hands_the_direction_to_the_network_until_it_is_measured_again(car):
    car.drive(6)
    assert "translation_mps" in untouched(car.drive(0.4, 3.0), 3.0)
    yaw_deg, std_deg = direction_deg(car.drive(6.5, 3.0))
    assert abs(yaw_deg - 3) < 0.08 and std_deg < 0.25


def test_what_was_measured_expires_or_is_forgotten(car):
    car.drive(1.5)
    assert "translation_mps" in untouched(car.drive(0.05, speed_mps=None))
    assert set(network()) - untouched(car.drive(2.2, blind=True)) == {"camera_height_m", "camera_height_m_std"}
    assert untouched(car.drive(8, blind=True)) == set(network())
    assert "camera_height_m" not in untouched(car.drive(1.5))
    car.odometer.forget()
    assert untouched(car.drive(0.05)) == set(network())


def test_slipping_wheels_are_not_published_as_a_sure_speed(car):
    car.drive(3)
    outputs = car.drive(1, speed_mps=1.15 * SPEED_MPS)
    assert outputs["translation_mps_std"][0] > 1 and outputs["camera_height_m_std"] > 0.03


def test_a_turn_widens_the_sideways_deviation(car):
    straight_deg = direction_deg(car.drive(1.5))[1]
    assert direction_deg(car.drive(0.05, rotation_rps=[0, 0, 0.04]))[1] > max(straight_deg, 0.22)


@pytest.mark.parametrize("name", list(network()))
@pytest.mark.parametrize("value", [0.0, 3e38])
def test_absurd_network_outputs_stay_finite(car, name, value):
    outputs = car.drive(1.1, **{name: np.full_like(network()[name], value)})
    assert all(np.isfinite(values).all() for values in outputs.values())
