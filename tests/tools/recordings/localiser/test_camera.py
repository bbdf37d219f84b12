"""Finding the lens and the aim."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from selfdrive_e2e.bundle import load_bundle
from selfdrive_e2e.driver import Driver
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.geometry import Camera
from selfdrive_e2e.prediction import Confidence
from selfdrive_e2e.recordings.footage import Hints
from selfdrive_e2e.recordings.lens import bent_radius
from selfdrive_e2e.recordings.localiser.aim_finder import find_aim
from selfdrive_e2e.recordings.localiser.lens_finder import FoundLens
from selfdrive_e2e.recordings.localiser.optics import Optics, unit
from selfdrive_e2e.recordings.reader import open_footage
from tests.tools.recordings.localiser.yard import CAMERA, frames, in_colour, yard
from tests.tools.replay.scenes import write_video

LENSES = st.tuples(st.floats(-0.3, 1), st.floats(-0.4, 0.02), st.floats(-0.03, 0.0))
AIMED = {"pitch_deg": 0, "yaw_deg": 0}


def test_a_wide_bent_lens_is_found_from_a_turn_and_straightened(tmp_path):
    wide, turning, warnings = Camera.centred(400, 240, 200.0), ([4.0] * 68, [0.35] * 68), []
    video = write_video(tmp_path / "a.mp4", in_colour(yard(*turning, camera=wide, straightness=0.4)), fps=10)
    footage = open_footage(video, Hints(**AIMED), warnings.append)
    pair, vehicle = next(iter(footage))
    assert (footage.assumptions["focal_px"].source, vehicle.lens_known, warnings) == ("turns", True, [])
    assert pair.narrow.camera.focal_px == pytest.approx(200, rel=0.05)
    pinhole = next(yard(*turning, camera=pair.narrow.camera))
    assert np.corrcoef(pinhole.ravel(), pair.narrow.y.ravel())[0, 1] > 0.8


@pytest.mark.parametrize(
    ("terms", "sigma", "usable"),
    [((0, -0.3, 0), 0.1, True), ((0, 0, 0), 0.2, False), ((2.3, 0, 0), 0.01, False), ((0, 0.2, 0.3), 0.01, False)],
    ids=["barrel", "vague", "telescope", "pincushion"],
)
def test_only_a_lens_that_a_dashcam_could_have_is_used(terms, sigma, usable):
    assert FoundLens(Optics(CAMERA, np.array(terms)), np.full(3, sigma), 5).usable == usable


@pytest.mark.parametrize(("hints", "confidence"), [({}, Confidence.YELLOW), ({"fov_deg": 67.4}, Confidence.GREEN)])
def test_a_guessed_lens_is_warned_of_and_is_never_green(tmp_path, make_bundle, hints, confidence):
    video, warnings = write_video(tmp_path / "a.mp4", in_colour(yard([8.0] * 6, [0.0] * 6)), fps=10), []
    driver = Driver(load_bundle(make_bundle()))
    predictions = [driver.step(*step) for step in open_footage(video, Hints(**AIMED, **hints), warnings.append)]
    assert predictions[-1].confidence == confidence
    assert [warning[:21] for warning in warnings] == ([] if hints else ["THE LENS IS NOT KNOWN"])


@pytest.mark.parametrize(
    ("hints", "focal_px"),
    [
        (Hints(fov_deg=120), 1004 / math.sqrt(3)),
        (Hints(fov_deg=120, fisheye=True), 1004 / (math.pi / 3)),
        (Hints(fov_deg=90, distortion=(-0.2,)), 1004 / 0.8),
    ],
)
def test_a_field_of_view_spans_the_long_side(hints, focal_px):
    assert hints.focal_px_for((2008, 1128)) == hints.focal_px_for((1128, 2008)) == pytest.approx(focal_px, abs=0.05)


@pytest.mark.parametrize(
    "hints", [{"fov_deg": 180}, {"fov_deg": 90, "focal_px": 500}, {"fov_deg": 120, "distortion": (-0.5,)}]
)
def test_an_impossible_field_of_view_is_refused(hints):
    with pytest.raises(InputError, match="--fov-deg"):
        Hints(**hints).focal_px_for((1920, 1080))


@given(LENSES)
def test_opencv_bends_as_the_found_lens_does(terms):
    optics, radii_px = Optics(CAMERA, np.array(terms)), np.array([20.0, 90.0, 150.0])
    radii = [bent_radius(angle, optics.fisheye_coefficients(), fisheye=True) for angle in optics.angles_rad(radii_px)]
    assert optics.focal_px * np.array(radii) == pytest.approx(radii_px, abs=0.1)


@given(LENSES, st.floats(0, 399), st.floats(0, 239))
def test_pixels_per_radian_undoes_a_small_change_of_bearing(terms, x, y):
    optics, pixel, moved = Optics(CAMERA, np.array(terms)), np.array([x, y]), np.array([0.003, -0.002])
    change = unit(optics.bearings(pixel + moved)) - optics.bearings(pixel)
    assert optics.pixels_per_radian(pixel) @ change == pytest.approx(moved, abs=1e-6)


def test_the_aim_is_found_in_a_dim_bend_behind_a_bonnet():
    aim = find_aim([frames(yard([10.0] * 27, [0.07] * 27, rpy_deg=(0, 5, -3), bonnet=True, dim=0.3))])
    assert np.degrees([aim.pitch_rad, aim.yaw_rad]) == pytest.approx([5, -3], abs=0.4)


@pytest.mark.parametrize(("speed_mps", "yaw_rate_rps"), [(0.0, 0.0), (4.0, 0.4)])
def test_no_aim_is_taken_from_a_wait_or_a_junction(speed_mps, yaw_rate_rps):
    assert find_aim([frames(yard([speed_mps] * 26, [yaw_rate_rps] * 26))]) is None
