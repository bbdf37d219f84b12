import math
from types import SimpleNamespace

import numpy as np
import pytest

from selfdrive_e2e.eval.calibration.calibrator import Calibrator
from selfdrive_e2e.geometry import rotation_from_euler


def feed(calibrator, samples, pitch_deg=3.0, yaw_deg=-3.0, speed_mps=20.0, **changes):
    """Flawless odometry from a camera mounted so. Returns how many samples were taken."""
    travel, taken = rotation_from_euler(np.radians([0, pitch_deg, yaw_deg]))[:, 0], 0
    for _ in range(samples):
        fields = {
            "trans": 20 * travel @ calibrator.calibration.device_from_calib,
            "transStd": [1.0, 0.08, 1.0],
            "rot": [0.5, 0.5, -0.034],
            "wideFromDeviceEuler": [0.01, 0.02, 0.03],
            "roadTransformTrans": [0.0, 0.0, 1.5],
            "roadTransformTransStd": [1.0, 1.0, 0.03],
        }
        taken += calibrator.update(SimpleNamespace(**fields | changes), speed_mps)
    return taken


def angles_deg(calibrator):
    return np.degrees(calibrator.calibration.rpy_rad[1:])


def test_it_moves_after_one_block_and_is_calibrated_after_five():
    calibrator = Calibrator()
    feed(calibrator, 99)
    assert angles_deg(calibrator) == pytest.approx([0, 0])
    feed(calibrator, 400)
    assert calibrator.status == "uncalibrated" and angles_deg(calibrator) == pytest.approx([3, -3], abs=0.005)
    feed(calibrator, 1)
    assert calibrator.status == "calibrated" and calibrator.calibration.height_m == pytest.approx(1.5)
    assert calibrator.calibration.wide_from_device_rad == pytest.approx((0.01, 0.02, 0.03))


@pytest.mark.parametrize("flaw", [{"speed_mps": 6.7}, {"trans": [6.7, 0, 0]}, {"rot": [0, 0, -math.radians(2.01)]}])
def test_slow_or_turning_samples_are_never_taken(flaw):
    assert feed(Calibrator(), 1, **flaw) == 0


@pytest.mark.parametrize("flaw", [{"transStd": [1, 0.09, 1]}, {"roadTransformTransStd": [1, 1, 0.031]}])
def test_vague_samples_are_taken_only_before_calibration_and_never_if_strict(flaw):
    assert feed(Calibrator(), 510, **flaw) == 500
    assert feed(Calibrator(strict=True), 1, **flaw) == 0


def test_a_mount_beyond_the_limits_is_invalid():
    calibrator = Calibrator()
    feed(calibrator, 500, yaw_deg=4.1)
    assert calibrator.status == "invalid"


def test_a_moved_mount_starts_it_again_gradually():
    calibrator = Calibrator()
    feed(calibrator, 500)
    feed(calibrator, 105, yaw_deg=0.0)
    assert calibrator.status == "recalibrating" and angles_deg(calibrator)[1] == pytest.approx(-1.25, abs=0.005)
    feed(calibrator, 495, yaw_deg=0.0)
    assert calibrator.status == "calibrated" and angles_deg(calibrator) == pytest.approx([3, 0], abs=0.005)
