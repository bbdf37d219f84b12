import numpy as np
import pytest

from selfdrive_e2e.drives.drive import Surface
from selfdrive_e2e.geometry import VIEW_FROM_DEVICE, rotation_from_euler
from selfdrive_e2e.grids import LINE_DISTANCES_M
from selfdrive_e2e.roadgen.episode import random_episode
from selfdrive_e2e.roadgen.expert import LaneChange, drive, safe_speeds
from selfdrive_e2e.roadgen.labels import Labeller
from selfdrive_e2e.roadgen.rig import Rig, Sensor
from selfdrive_e2e.roadgen.rng import SceneRng
from selfdrive_e2e.roadgen.road import MIN_RADIUS_M, Setting, even_road, random_road
from selfdrive_e2e.roadgen.scene import Moment
from selfdrive_e2e.roadgen.traffic import STEP_S
from selfdrive_e2e.trainer.presets import SMALL


@pytest.fixture(scope="module")
def episodes():
    return [episode for seed in range(60) if (episode := random_episode(SceneRng(f"test {seed}"), 48)).has_road]


def test_a_right_bend_is_a_circle_toward_positive_y():
    road = even_road(np.full(200, 1 / 100), 1, 3.6)
    points = road.point(np.arange(150.0), 2.0)
    np.testing.assert_allclose(np.hypot(points[:, 0], points[:, 1] - 100), 98, atol=0.01)


def test_roads_span_hairpins_to_motorways_on_both_traffic_sides():
    roads = [random_road(SceneRng(seed), list(Setting)[seed % 3], 5 + seed % 30, 800, 100) for seed in range(200)]
    radii_m = [1 / max(np.abs(road.curvature).max(), 1e-9) for road in roads]
    assert MIN_RADIUS_M <= min(radii_m) < 25 and max(radii_m) > 2000
    assert {len(road.directions) for road in roads} == {1, 2, 3, 4, 5}
    two_way = [road for road in roads if -1 in road.directions]
    assert {(road.left_hand_traffic, road.directions[0]) for road in two_way} == {(False, -1), (True, 1)}


def test_the_expert_wanders_within_its_lane_and_hits_nothing(episodes):
    spreads = []
    for episode in episodes:
        trip, road = episode.trip, episode.scene.road
        for vehicle in episode.vehicles:
            touching = (np.abs(vehicle.d - trip.d) < 1.8) & (np.abs(vehicle.s - trip.s) < vehicle.body.length / 2 + 1.8)
            assert not touching[episode.rendered.start :].any()
        if not trip.lane_changes and not trip.attentive_from:
            offsets_m = trip.d - road.at(road.lanes_d[road.lane_at(trip.s[0], trip.d[0])], trip.s)
            assert np.abs(offsets_m).max() < 0.6
            spreads.append(offsets_m.std())
    assert np.median(spreads) > 0.03


def test_the_expert_cuts_corners_and_changes_to_the_lane_that_was_asked():
    road = even_road(np.full(900, 1 / 250), 3, 3.6)
    speeds = safe_speeds(road, 30, 2.0)
    assert speeds[0] == pytest.approx(np.sqrt(2.0 * 250))
    trips = [
        drive(SceneRng(seed), road, 1, 10, speeds, 400, lane_changes=(LaneChange(-1, 200, 100),)) for seed in range(8)
    ]
    assert 0.05 < np.mean([trip.d[:200] for trip in trips]) < 0.3
    assert all(abs(trip.d[-1] + 3.6) < 0.5 for trip in trips)


def test_lane_labels_bound_the_lane_in_the_picture(episodes):
    hits = []
    for episode in episodes:
        labeller, step = Labeller(episode), episode.rendered.start
        moment = Moment(episode.trip.s[step], lane=labeller.lane(step))
        surface = episode.scene.render(SMALL.wide, Sensor(), episode.world_from_camera[step], moment).surface
        left, right = labeller.labels(step)["lane_lines"][1:3, 7]
        for share, inside in ((-0.12, False), (0.12, True), (0.88, True), (1.12, False)):
            pixel = SMALL.wide.intrinsics @ VIEW_FROM_DEVICE @ [LINE_DISTANCES_M[7], *(left + share * (right - left))]
            column, row = (pixel[:2] / pixel[2] // 4).astype(int)
            if 0 <= column < 64 and 0 <= row < 32:
                hits.append((surface[row, column] == Surface.EGO_LANE) == inside)
    assert len(hits) > 150 and np.mean(hits) > 0.97


def test_motion_plan_and_action_labels_agree_with_each_other(episodes):
    for episode in episodes:
        step, trip = episode.rendered.stop - 4, episode.trip
        labels, speed_mps = Labeller(episode).labels(step), trip.speed_mps[step - 2]
        body_motion = rotation_from_euler(labels["misalignment_rad"]).T @ labels["translation_mps"]
        np.testing.assert_allclose(body_motion, [speed_mps, 0, 0], atol=0.02 * speed_mps + 0.1)
        assert labels["rotation_rps"][2] == pytest.approx(trip.curvature[step - 2] * speed_mps, abs=0.02)
        turned_rad = (labels["future_curvature"][:20] * trip.speed_mps[step : step + 20]).sum() * STEP_S
        assert labels["plan"][10, 11] == pytest.approx(turned_rad, abs=0.015)  # yaw at 0.98 s
        np.testing.assert_allclose(labels["plan"][0, :3], 0, atol=1e-9)


def test_drifting_is_never_a_demonstration(episodes):
    drifting = [episode for episode in episodes if episode.trip.attentive_from > episode.rendered.start]
    assert drifting
    for episode in drifting:
        before, after = (Labeller(episode).labels(episode.trip.attentive_from + shift) for shift in (-1, 0))
        assert np.isnan(before["future_curvature"]).all() and np.isfinite(before["lane_lines"][1:3, 5]).all()
        assert np.isfinite(after["future_curvature"]).all()


def test_misalignment_is_the_calibration_that_would_undo_it():
    road, rig = even_road(np.zeros(50), 1, 3.6), Rig(misalignment_rad=(0.01, 0.04, -0.03))
    world_from_device = rig.world_from_camera(road, 10.0, 0.0, (0, 0, 0))[:3, :3]
    np.testing.assert_allclose(world_from_device @ rotation_from_euler(rig.misalignment_rad), np.eye(3), atol=1e-12)
