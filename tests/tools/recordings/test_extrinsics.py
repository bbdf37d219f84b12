import math

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from selfdrive_e2e.geometry import VIEW_FROM_DEVICE, Camera, rotation_from_euler
from selfdrive_e2e.recordings.extrinsics.estimate import estimate_extrinsics
from selfdrive_e2e.recordings.extrinsics.expansion import fit_motion
from selfdrive_e2e.recordings.footage import Hints
from selfdrive_e2e.recordings.reader import open_footage
from tests.tools.replay.scenes import CAMERA, frames_of, street, texture, write_video


def extrinsics_of(pictures):
    estimates = estimate_extrinsics([frames_of(pictures)])
    return {
        estimate.method: (math.degrees(estimate.pitch_rad), math.degrees(estimate.yaw_rad)) for estimate in estimates
    }


@pytest.mark.parametrize(
    "scene",
    [{"lines": False}, {"bonnet": True, "lorry": (13, 0)}, {"turn_dps": 1.5}],
    ids=["unmarked", "bonnet and lorry", "bend"],
)
def test_motion_gives_the_true_mounting(scene):
    assert extrinsics_of(street(3.0, -2.0, **scene))["focus_of_expansion"] == pytest.approx((3.0, -2.0), abs=0.3)


def test_mirrored_footage_gives_exactly_the_opposite_yaw():
    pictures = list(street(-2.0, 4.0, count=19))
    estimates, flipped = extrinsics_of(pictures), extrinsics_of(picture[:, ::-1].copy() for picture in pictures)
    assert len(estimates) == 2
    for method, (pitch, yaw) in estimates.items():
        assert flipped[method] == pytest.approx((pitch, -yaw), abs=1e-9)


@given(st.floats(-8, 8), st.floats(-8, 8))
def test_the_fit_sees_through_rotation_and_wrong_tracks(pitch_deg, yaw_deg):
    rng = np.random.default_rng(0)
    device_from_car = rotation_from_euler(np.radians([0, pitch_deg, yaw_deg]))
    points = rng.uniform([-0.5, -0.3, 1], [0.5, 0.3, 1], (200, 3)) * rng.uniform(10, 60, (200, 1))
    half_move = 1.5 * VIEW_FROM_DEVICE @ device_from_car[:, 0]
    half_turn = cv2.Rodrigues(np.array([0.004, 0.01, -0.002]))[0]
    rays = (points + half_move) @ half_turn, (points - half_move) @ half_turn.T
    start, end = (ray[:, :2] / ray[:, 2:] + rng.normal(0, 1e-4, (200, 2)) for ray in rays)
    end[:60] += rng.normal(0, 0.02, (60, 2))
    motion = fit_motion(start, end, Camera.centred(960, 540, 830))
    assert motion.focus == pytest.approx(half_move[:2] / half_move[2], abs=math.radians(0.25))
    assert motion.turn_rad == pytest.approx(0.02, abs=1e-3)


@pytest.mark.parametrize(("pitch_deg", "yaw_deg"), [(0, 0), (5, -3), (-4, 6)])
def test_road_lines_give_the_mounting_in_a_still(pitch_deg, yaw_deg):
    estimates = extrinsics_of(street(pitch_deg, yaw_deg, count=1, speed_mps=0))
    assert estimates == {"vanishing_point": pytest.approx((pitch_deg, yaw_deg), abs=0.25)}


@pytest.mark.parametrize(
    "scene", [{"speed_mps": 0, "lorry": (-3, -1)}, {"speed_mps": -5}], ids=["waiting", "reversing"]
)
def test_other_motion_is_not_taken_for_travel(scene):
    assert extrinsics_of(street(2.0, 1.0, lines=False, count=22, **scene)) == {}


def test_a_lorry_cutting_in_does_not_drag_the_estimate():
    # The lorry hides so much that most such scenes give no extrinsics. Which ones do differs between OpenCV 4 and 5.
    scenes = [street(1.0, 2.0, bonnet=True, lorry=(11, -0.7), seed=seed) for seed in (2, 3)]
    estimates = [estimate for scene in scenes for estimate in extrinsics_of(scene).values()]
    assert estimates and estimates == [pytest.approx((1.0, 2.0), abs=0.6)] * len(estimates)


def test_pictures_with_no_road_give_no_extrinsics():
    shape = (CAMERA.height, CAMERA.width)
    noise = np.random.default_rng(0).integers(0, 256, (13, *shape), np.uint8)
    wall = np.uint8(np.clip(128 + 50 * texture(0)[: shape[0], : shape[1]], 0, 255))
    for pictures in (noise, np.zeros_like(noise), [wall] * 13):
        assert extrinsics_of(pictures) == {}


def test_long_footage_is_searched_past_a_parked_start(tmp_path):
    drive = [cv2.cvtColor(picture, cv2.COLOR_GRAY2BGR) for picture in street(2.0, -3.0, count=40, lines=False)]
    dark_garage = [np.zeros_like(drive[0])] * 480

    def seekable(stream):
        stream.codec_context.gop_size = 10

    path = write_video(tmp_path / "long.mp4", dark_garage + drive, fps=10, prepare=seekable)
    yaw = open_footage(path).assumptions["yaw_deg"]
    assert (yaw.source, yaw.value) == ("focus_of_expansion", pytest.approx(-3.0, abs=0.3))


def test_kitti_extrinsics_match_its_true_poses(samples):
    poses = np.loadtxt(samples / "kitti/poses.txt").reshape(-1, 3, 4)
    travel = np.einsum("nji,nj->i", poses[1:-1, :, :3], poses[2:, :, 3] - poses[:-2, :, 3])
    focal, _, cx, _, _, _, cy = np.loadtxt(samples / "kitti/calib.txt")[0, :7]
    footage = open_footage(samples / "kitti", Hints(focal_px=focal, fps=10))
    frames, vehicle = next(iter(footage))
    ahead = frames.narrow.camera.intrinsics @ VIEW_FROM_DEVICE @ vehicle.calibration.device_from_calib[:, 0]
    true_px = np.array([cx, cy]) + focal * travel[:2] / travel[2]
    assert ahead[:2] / ahead[2] == pytest.approx(true_px, abs=focal * math.radians(0.3))
