"""The anchor, slid back along a painted road, against the picture that a camera there would take."""

import numpy as np
import pytest
import torch

from selfdrive_e2e.geometry import rotation_from_euler
from selfdrive_e2e.trainer.data.planes import planes_from_i420
from selfdrive_e2e.trainer.presets import SMALL
from selfdrive_e2e.trainer.world_model.conditions import frame_inputs
from selfdrive_e2e.trainer.world_model.footage import Shots
from selfdrive_e2e.trainer.world_model.sliding import Slider
from selfdrive_e2e.trainer.world_model.warp import PlaneWarp

CAMERAS = (SMALL.narrow, SMALL.wide)
HEIGHT_M, STEP_M = 1.3, 4.0


def shot_at(radius_m, along_m, aside_m, yaw_rad=0.0):
    """On a circular road, which bends to the right if `radius_m` is positive."""
    turn = along_m / radius_m
    x, y = (radius_m - aside_m) * np.sin(turn), radius_m - (radius_m - aside_m) * np.cos(turn)
    pose = np.eye(4)
    pose[:3, :3], pose[:2, 3] = rotation_from_euler(np.array([0, 0, turn + yaw_rad])), (x, y)
    planar, ground = np.array([x, y, turn + yaw_rad, STEP_M / 0.2]), np.array([0, 0, 1 / HEIGHT_M])
    return Shots(np.zeros((2, 4, 1, 1)), np.array(True), np.stack([pose, pose]), ground, planar)


def filmed(radius_m, shot):
    """Planes (1, 2, 6, h, w) of a solid line 1.8 m to the right, a dashed one to the left, and a solid one beyond."""
    pictures = np.full((2, 192, 256), 128, np.uint8)
    for picture, camera, pose in zip(pictures, CAMERAS, shot.world_from_camera, strict=True):
        rows, columns = np.mgrid[:128, :256]
        ahead = HEIGHT_M * camera.focal_px / np.maximum(rows - camera.cy, 0.01)
        points = np.stack([ahead, ahead * (columns - camera.cx) / camera.focal_px], -1) @ pose[:2, :2].T + pose[:2, 3]
        x, y = points[..., 0], radius_m - points[..., 1]
        aside, along = radius_m - np.sign(radius_m) * np.hypot(x, y), radius_m * np.arctan(x / y)
        painted = (abs(aside - 1.8) < 0.1) | (abs(aside + 5.4) < 0.1) | ((abs(aside + 1.8) < 0.1) & (along % 12 < 3))
        picture[:128] = np.where(painted & (ahead < 100), 220, 70)
    return planes_from_i420(torch.from_numpy(pictures))[None]


def slid(radius_m, before, now, anchor, blind=False):
    slider, planes = Slider(), PlaneWarp(CAMERAS)
    arrays = frame_inputs(
        Shots.stack([Shots.stack([before, now])]), Shots.stack([Shots.stack(anchor)]), np.ones((1, 1))
    )
    warps, levels, routes = (torch.from_numpy(arrays[name])[:, 0] for name in ("warps", "levels", "routes"))
    source = filmed(radius_m, anchor[0])
    slide = slider.match(planes, planes(filmed(radius_m, before) * (not blind), warps[:, 0]), source, levels, routes)
    return slide, planes.fetch(source, slider.sources(planes, slide, levels, routes[:, 0])[0])


def likeness(first, second):
    """Of the narrow camera's road, from 7 to 25 m ahead."""
    return np.corrcoef(*(planes[0, 0, :4, 24:54].mean(0).flatten() for planes in (first, second)))[0, 1]


@pytest.mark.parametrize("seed", range(12))
def test_the_lines_and_dashes_land_where_the_car_would_see_them(seed):
    rng = np.random.default_rng(seed)
    radius_m, far_m = rng.choice([-1, 1]) / rng.uniform(1e-4, 3e-3), rng.uniform(30, 130)
    aside_m, yaw_rad, anchor_aside_m = rng.uniform(-0.9, 0.9), rng.uniform(-0.02, 0.02), rng.uniform(-0.3, 0.3)
    before, now = (shot_at(radius_m, along, aside_m + yaw_rad * along, yaw_rad) for along in (-STEP_M, 0))
    anchor = [shot_at(radius_m, far_m + STEP_M * step, anchor_aside_m) for step in range(6)]
    slide, planes = slid(radius_m, before, now, anchor)
    expected_m = anchor_aside_m - aside_m - 15 * yaw_rad + 15**2 / radius_m / 2
    assert float(slide.road.y_m(torch.tensor(15.0))) == pytest.approx(expected_m, abs=0.12)
    assert (float(slide.phase_m) + far_m + 6) % 12 - 6 == pytest.approx(0, abs=1.0)
    assert likeness(planes, filmed(radius_m, now)) > 0.7


def test_an_anchor_in_the_next_lane_shows_the_road_from_this_one():
    anchor = [shot_at(1e5, 60 + STEP_M * step, -3.0 - 0.12 * step, -0.03) for step in range(6)]
    slide, _ = slid(1e5, shot_at(1e5, -STEP_M, 0), shot_at(1e5, 0, 0), anchor)
    assert float(slide.anchor_road.heading_rad) == pytest.approx(0.03, abs=0.006)
    assert float(slide.road.y_m(torch.tensor(15.0))) == pytest.approx(-3.0, abs=0.15)


def test_with_no_lines_to_match_the_road_leads_to_the_anchor():
    anchor = [shot_at(400, 20 + STEP_M * step, 0) for step in range(6)]
    slide, planes = slid(400, shot_at(400, -STEP_M, 0.5), shot_at(400, 0, 0.5), anchor, blind=True)
    assert float(slide.road.y_m(torch.tensor(20.0))) == pytest.approx(20**2 / 800 - 0.5, abs=0.15)
    assert planes.isfinite().all() and abs(float(slide.agreement)) < 0.05
