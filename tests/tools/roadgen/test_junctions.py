from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from selfdrive_e2e.drives.drive import Light, Surface, Turn
from selfdrive_e2e.geometry import Camera
from selfdrive_e2e.roadgen.appearance import random_appearance
from selfdrive_e2e.roadgen.elements import PropKind
from selfdrive_e2e.roadgen.generate import DriveSpec, render_episode
from selfdrive_e2e.roadgen.junction_episode import junction_episode
from selfdrive_e2e.roadgen.labels import Labeller
from selfdrive_e2e.roadgen.layout import ground_reach_m
from selfdrive_e2e.roadgen.ramps import ramp_episode
from selfdrive_e2e.roadgen.rig import Rig, Sensor
from selfdrive_e2e.roadgen.rng import SceneRng
from selfdrive_e2e.roadgen.road import even_road
from selfdrive_e2e.roadgen.scene import Moment, furnish
from selfdrive_e2e.roadgen.shots import shots_at
from selfdrive_e2e.roadgen.signals import random_signal
from selfdrive_e2e.roadgen.traffic import STEP_S
from selfdrive_e2e.roadgen.world_log import WorldLogger

WIDE = Camera(128, 64, 113.75, 63.5, 37.5)
NARROW = Camera(128, 64, 227.5, 63.5, 11.5)


def draws(seed):
    return SceneRng(f"test {seed}", 2)


@pytest.fixture(scope="module")
def turns():
    return [junction_episode(draws(seed), 160, turn=True) for seed in range(12)]


@pytest.fixture(scope="module")
def crossings():
    return [junction_episode(draws(seed), 8, turn=False) for seed in range(20)]


def shot_at(episode, step):
    moment = Moment(episode.trip.s[step], lane=Labeller(episode).lane(step), frame=step)
    return episode.scene.render(WIDE, Sensor(), episode.world_from_camera[step], moment)


def test_a_turn_is_a_right_angle_and_its_motion_labels_add_up_to_it(turns):
    sides = set()
    for episode in turns:
        labeller, turning = Labeller(episode), episode.turning
        steps = range(max(turning.under_way.start - 80, 4), turning.under_way.stop + 16, 4)
        motions = [labeller._motion(step) for step in steps]
        yaw_rps, sideways_mps = np.array([(one["rotation_rps"][2], one["translation_mps"][1]) for one in motions]).T
        assert abs(yaw_rps.sum()) * 4 * STEP_S == pytest.approx(np.pi / 2, abs=0.1)
        assert 0.15 < np.abs(yaw_rps).max() < 0.85 and np.ptp(sideways_mps) < 0.3
        sides.add(np.sign(yaw_rps.sum()))
    assert sides == {-1, 1}


def test_through_a_turn_the_ground_has_its_exact_depth_and_the_path_is_paved(turns):
    rows, columns = np.mgrid[: WIDE.height, : WIDE.width]
    rays = np.stack([np.ones(rows.shape), (columns - WIDE.cx) / WIDE.focal_px, (rows - WIDE.cy) / WIDE.focal_px], -1)
    for episode in turns:
        under_way = episode.turning.under_way
        for step in np.linspace(under_way.start, min(under_way.stop, episode.rendered.stop), 3).astype(int):
            shot, pose = shot_at(episode, step), episode.world_from_camera[step]
            down = rays @ pose[2, :3]
            share = (shot.depth_m * down / -pose[2, 3])[down > 0.1]  # of the way to the level ground
            assert share.max() < 1.03  # at an object's edge, depth is taken a quarter of a pixel higher
            assert np.mean(np.abs(share - 1) < 0.002) > 0.3
            x, y, z = (episode.scene.road.point(episode.trip.s[step] + 7, 0.0) - pose[:3, 3]) @ pose[:3, :3]
            column, row = int(WIDE.cx + WIDE.focal_px * y / x) // 4, int(WIDE.cy + WIDE.focal_px * z / x) // 4
            if 0 <= column < WIDE.width // 4 and row < WIDE.height // 4:
                assert shot.surface[row, column] == Surface.EGO_LANE


def test_nothing_gives_a_turn_away_before_it_is_under_way(turns):
    for episode in turns:
        labeller, logger, under_way = Labeller(episode), WorldLogger(episode), episode.turning.under_way
        before, begun, after = (labeller.labels(step) for step in (under_way[0] - 1, under_way[0], under_way.stop))
        assert [one["turn"] for one in (before, begun, after)] == [Turn.INTENDED, Turn.UNDER_WAY, Turn.NONE]
        assert all(np.isnan(before[name]).all() for name in ("plan", "future_curvature", "future_acceleration"))
        assert np.isnan(logger.log(under_way[0] - 1, 1)["lane_curvature"]).all()
        assert np.isfinite(begun["plan"]).all() and np.isfinite(logger.log(under_way[0], 1)["lane_state"]).all()
        assert 10 < abs(np.degrees(np.arctan2(*episode.world_from_camera[under_way[0], 1::-1, 0]))) < 16
        approach = labeller.labels(int(np.searchsorted(episode.trip.s, episode.turning.start_s - 1)))
        assert np.nanmax(np.abs(approach["lane_lines"][1:3, :13, 0])) < 3.6  # straight on, for 27 m
        assert not labeller.labels(under_way[len(under_way) // 3])["lane_line_probs"].any()
        assert (begun["lane_change"] == 0).all()


def test_traffic_and_scenery_keep_out_of_the_cars_way(turns, crossings):
    for episode in turns + crossings:
        scene, steps = episode.scene, np.array(episode.rendered)
        ego, table = episode.world_from_camera[steps, :2, 3], scene.stations

        def place(s, d, table=table):
            x, y, heading = (np.interp(s, np.arange(len(table)), table[:, column]) for column in (0, 1, 3))
            return np.stack([x - d * np.sin(heading), y + d * np.cos(heading)], axis=-1)

        for other in scene.others:
            assert np.linalg.norm(place(other.s[steps], other.d[steps]) - ego, axis=1).min() > 1.8
        standing = [prop for prop in scene.scenery.props if prop.base < 1 and prop.height > 0.3]
        places = place(*np.array([(prop.s, prop.d) for prop in standing]).T)
        assert np.linalg.norm(places[:, None] - ego[::4], axis=-1).min() > 1.3
    assert sum(len(episode.scene.others) for episode in turns + crossings) > 30


def test_the_light_is_known_only_when_a_camera_shows_it(crossings):
    waiting = [one for one in crossings if one.signal and one.trip.speed_mps[one.rendered.start] < 0.1]
    blinkered, seen = Sensor(up_tan=0.01), []
    for episode in waiting:
        step = episode.rendered.start
        for rig in (Rig(), Rig(narrow=blinkered, wide=blinkered)):
            one = replace(episode, rig=rig, lamp_in_view=set())
            labeller = Labeller(one)
            marked = any(np.isin(shot.surface, (8, 9)).any() for shot in shots_at(one, labeller, (NARROW, WIDE), step))
            labels, log = labeller.labels(step), WorldLogger(one).log(step, labeller.lane(step))
            assert np.isfinite(labels["light"]) == marked == np.isfinite(log["lane_state"]).all()
            assert 1.8 < labels["stop_line_m"] < 8
            seen.append(float(labels["light"]))
    assert {Light.RED, Light.GREEN} <= set(seen[::2]) and np.isnan(seen[1::2]).all()


def test_a_signals_cross_street_is_cleared_and_stops_the_paint():
    road = even_road(np.zeros(500), 2, 3.5)
    for seed in range(4):
        rng = draws(seed)
        appearance = random_appearance(rng, 0.0)
        _, works = random_signal(rng, road, appearance, 100.0, np.full(10, Light.RED))
        scene = furnish(rng, road, appearance, (50, 60), well_kept=True, extra=works)
        assert scene.painted[:, 60:90].all() and not scene.painted[:, 101:112].any()
        for mouth in works.mouths:
            inside = [one for one in scene.scenery.props if mouth.span[0] < one.s < mouth.span[1]]
            assert all(one.kind in (PropKind.CAR, PropKind.LORRY) for one in inside if one.d * mouth.side > 5)


def test_ramps_are_tight_and_driven_in_lane_within_the_limit():
    radii_m = []
    for seed in range(8):
        episode = ramp_episode(draws(seed), 8)
        trip, road, steps = episode.trip, episode.scene.road, slice(episode.trip.attentive_from + 60, None)
        radii_m.append(1 / np.abs(road.curvature).max())
        assert np.abs(trip.curvature * trip.speed_mps**2)[steps].max() < 3.4 and np.abs(trip.d[steps]).max() < 0.9
    assert 30 <= min(radii_m) < 60 and 90 < max(radii_m) < 175


def test_the_ground_of_a_hairpins_legs_stops_between_them():
    road = even_road(np.concatenate([np.zeros(200), np.full(126, 1 / 40), np.zeros(200)]), 1, 3.6)
    left_m, right_m = ground_reach_m(road)[:, 100]
    assert left_m == pytest.approx(150) and 35 < right_m < 40


def test_the_ground_has_no_crack_where_version_1_has_one():
    rng, road, camera = draws(0), even_road(np.zeros(500), 3, 3.6), Camera(256, 128, 230.0, 127.5, 40.5)
    scene = furnish(rng, road, random_appearance(rng, 0.0), (50, 50))
    shot = scene.render(camera, Sensor(), Rig(1.75).world_from_camera(road, 50.0, 0.0, (0, 0, 0)), Moment(50.0))
    np.testing.assert_allclose(shot.depth_m[81, 100:156], 230 * 1.75 / 40.5, rtol=1e-3)


def test_in_a_drive_a_known_light_has_a_lamp_inside_the_recorded_window(crossings):
    spec, sensor = DriveSpec((NARROW, WIDE), 0, 1, 1, False), Sensor(half_width_tan=0.5, window_slant=(0.04, 0.1))
    waiting = [one for one in crossings if one.signal and one.trip.speed_mps[one.rendered.start] < 0.1]
    known = []
    for episode, up_tan in product(waiting[:3], np.linspace(0.02, 0.32, 12)):
        rig = Rig(narrow=replace(sensor, up_tan=up_tan), wide=replace(sensor, up_tan=up_tan))
        row = next(render_episode(replace(episode, rig=rig, lamp_in_view=set()), spec, 0))
        known.append(np.isfinite(row["light"]))
        assert np.isin(row["surface"], (Surface.STOP_LAMP, Surface.GO_LAMP)).any() or not known[-1]
    assert any(known) and not all(known)
