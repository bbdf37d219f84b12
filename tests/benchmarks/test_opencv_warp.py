import cv2
import numpy as np
import pytest

from selfdrive_e2e.benchmarks.opencv_warp import OpenCvWarper
from selfdrive_e2e.benchmarks.road_scene import draw_road
from selfdrive_e2e.frames import Frame
from selfdrive_e2e.geometry import Camera, rotation_from_euler
from selfdrive_e2e.preprocess import Warper

NARROW_MODEL = Camera(256, 128, 455.0, 127.5, 23.5)
WIDE_MODEL = Camera(256, 128, 227.5, 127.5, 75.5)
# All keep the model frame inside the picture: at its rim, OpenCV blends with black and we do not.
MOUNTINGS = rotation_from_euler([[0, 0.01, 0], [0.02, 0.02, 0.04], [-0.01, 0.05, -0.03]])


def difference(y, uv, camera, model, device_from_calib, **options):
    ours, theirs = np.zeros((2, 6, model.height // 2, model.width // 2), np.uint8)
    Warper(model).warp(Frame(y, uv[..., 0], uv[..., 1], camera), device_from_calib, ours)
    OpenCvWarper(camera, model, device_from_calib, **options).warp(y, uv, theirs)
    assert ours[:4].std() > 10
    return np.abs(ours.astype(int) - theirs)


@pytest.mark.parametrize(("focal_px", "model"), [(2648.0, NARROW_MODEL), (567.0, WIDE_MODEL)])
def test_opencv_agrees_within_two_levels_on_the_drawn_road(focal_px, model):
    camera = Camera.centred(1928, 1208, focal_px)
    y, uv = draw_road(camera)
    for device_from_calib in MOUNTINGS:
        assert difference(y, uv, camera, model, device_from_calib).max() <= 2
    softer = difference(y, uv, camera, model, MOUNTINGS[1], shrink_first=True)
    assert softer.mean() < 3 < softer.max()  # the same view, but not the same output


@pytest.mark.parametrize("model", [NARROW_MODEL, WIDE_MODEL])
def test_opencv_agrees_within_two_levels_on_a_real_frame(real_data, model):
    picture = cv2.cvtColor(cv2.imread(str(real_data / "comma2k19" / "preview.png")), cv2.COLOR_BGR2YCrCb)
    uv = cv2.resize(picture[..., [2, 1]], None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
    camera = Camera.centred(1164, 874, 910.0)
    assert difference(picture[..., 0].copy(), uv, camera, model, MOUNTINGS[2]).max() <= 2
