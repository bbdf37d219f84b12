import math

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.geometry import Calibration, Camera, camera_from_model, euler_from_rotation, rotation_from_euler

eulers = st.tuples(st.floats(-3.1, 3.1), st.floats(-1.5, 1.5), st.floats(-3.1, 3.1))
CAMERA = Camera.centred(1928, 1208, 2648.0)
MODEL = Camera(256, 128, 455.0, 127.5, 23.5)


@given(eulers)
def test_rotation_is_roll_then_pitch_then_yaw(rpy):
    roll, pitch, yaw = (cv2.Rodrigues(axis * angle)[0] for axis, angle in zip(np.eye(3), rpy, strict=True))
    np.testing.assert_allclose(rotation_from_euler(rpy), yaw @ pitch @ roll, atol=1e-12)


@given(st.lists(eulers, min_size=1, max_size=4))
def test_euler_angles_survive_a_round_trip_in_batches(rpys):
    np.testing.assert_allclose(euler_from_rotation(rotation_from_euler([rpys])), [rpys], atol=1e-9)


@given(st.floats(-0.2, 0.2), st.floats(-0.2, 0.2))
def test_the_road_vanishes_up_for_positive_pitch_and_right_for_positive_yaw(pitch, yaw):
    rotation = Calibration(rpy_rad=(0.0, pitch, yaw)).device_from_calib
    x, y, w = camera_from_model(CAMERA, MODEL, rotation) @ [MODEL.cx, MODEL.cy, 1.0]
    assert x / w == pytest.approx(963.5 + 2648 * math.tan(yaw))
    assert y / w == pytest.approx(603.5 - 2648 * math.tan(pitch) / math.cos(yaw))


@pytest.mark.parametrize(
    "numbers", [(0, 8, 1, 0, 0), (8, 10**6, 1, 0, 0), (8, 8, 0, 0, 0), (8, 8, math.nan, 0, 0), (8, 8, 1, math.inf, 0)]
)
def test_an_impossible_camera_is_refused(numbers):
    with pytest.raises(InputError):
        Camera(*numbers)
