"""The closed loop in reprojected footage: its geometry, its stretches and its controls."""

import math

import numpy as np
import pytest

from selfdrive_e2e.bundle import load_bundle
from selfdrive_e2e.drives.drive import open_drive, write_drive
from selfdrive_e2e.drives.reprojection import ReprojectiveSimulator
from selfdrive_e2e.eval.closed_loop import cameras_of
from selfdrive_e2e.eval.pilots import PolicyPilot, StraightPilot
from selfdrive_e2e.eval.real.closed_loop import steer_through
from selfdrive_e2e.eval.real.stretches import find_stretches
from selfdrive_e2e.eval.real.truth import Truth
from selfdrive_e2e.eval.real.world import ReprojectedWorld
from selfdrive_e2e.eval.scenarios import SUITES
from selfdrive_e2e.roadgen.scene import Moment
from tests.tools.eval.real.arcs import arc_drive


def stretches(drive):
    return list(find_stretches(drive, Truth.of(drive)))


def world_of(drive, offset_m):
    return ReprojectedWorld(stretches(drive)[0], ReprojectiveSimulator(drive, degrade_depth=False), offset_m)


def camera_track(world, commands):
    for _ in range(40):
        world.hold()
    poses = [world.world_from_camera()]
    for command in commands:
        world.steer(command)
        poses.append(world.world_from_camera())
    return np.array(poses)


@pytest.mark.parametrize("aim", [(0, 0, 0), (0, 0.05, -0.04)])
def test_a_car_that_steers_straight_goes_straight_however_the_road_bends(tmp_path, aim):
    drive = arc_drive(tmp_path / "a", speed=10.0, curvature=lambda t: 0.01 * (t > 2.6), aim=aim)
    poses = camera_track(world_of(drive, 0.5), [0.0] * 50)
    assert poses[-1, 0, 3] - poses[0, 0, 3] > 24
    assert poses[:, 1, 3] == pytest.approx(-500 + 0.5, abs=0.02)
    assert np.abs(poses[:, :3, :3] - drive.arrays["world_from_camera"][0, :3, :3]).max() < 1e-3


def test_a_command_is_limited_to_5_mps3_and_3_mps2_and_acts_a_quarter_second_late(tmp_path):
    poses = camera_track(world_of(arc_drive(tmp_path / "a"), 0.0), [1.0] * 24)
    heading = np.arctan2(poses[:, 1, 0], poses[:, 0, 0])
    # A ramp of 0.6 s is as a step 0.3 s late. Steps of 50 ms lead a ramp, and a lag, by half of one each.
    assert heading[-1] == pytest.approx(3 / 20 * (1.2 - 0.3 - 0.25 + 0.05), rel=0.03)
    assert not heading[:4].any() and heading[4] > 0


def test_following_the_path_passes_a_bend_and_steering_straight_or_the_wrong_way_fails(tmp_path, score):
    drive = arc_drive(tmp_path / "a", curvature=1 / 300).path
    right, left = (score(drive, curvature=side / 300)["rows"]["closed_loop"] for side in (1, -1))
    passed = {who: tally["passed"] for who, tally in right["bends"].items()}
    assert passed == {"policy": 2, "straight": 0, "path": 2}
    assert left["bends"]["policy"] == {"passed": 0, "total": 2} and right["straights"] is None
    assert right["final_offset_m"]["path"]["value"] < 0.1 < 0.4 < right["final_offset_m"]["policy"]["value"]


def test_driving_beyond_openpilots_limits_is_listed_but_not_counted(tmp_path, score):
    results = score(arc_drive(tmp_path / "a", curvature=4.5 / 20**2).path)
    assert results["rows"]["closed_loop"]["bends"] == {"path": {"passed": 0, "total": 2}}
    assert [run["counts"] for run in results["recordings"][0]["runs"]] == [False, False]


def test_frames_further_apart_than_trainings_range_are_still_reprojected(tmp_path, score):
    assert (
        score(arc_drive(tmp_path / "a", speed=50.0).path)["rows"]["closed_loop"]["straights"]["policy"]["passed"] == 2
    )


def test_stretches_last_3_to_8_s_and_start_every_4_s_after_2_s_of_watching(tmp_path):
    found = stretches(arc_drive(tmp_path / "a", seconds=16.0))
    assert [(round(one.start_s, 2), one.steps / 20) for one in found] == [(2, 8), (6, 8), (10, 6)]


def test_a_junction_turn_is_a_stretch_of_its_own(tmp_path):
    drive = arc_drive(tmp_path / "a", seconds=16, speed=6.0, curvature=lambda t: 0.1 * (np.abs(t - 9) < 1.3))
    before, turn, after = stretches(drive)
    assert (before.kind, turn.kind, after.kind) == ("straights", "junction_turns", "straights")
    assert turn.start_s == pytest.approx(7.7 - 1, abs=0.3) and after.start_s == pytest.approx(10.3 + 1, abs=0.3)


@pytest.mark.parametrize(
    "driving",
    [
        {"speed": lambda t: 10.0 * (np.abs(t - 4) > 0.5)},
        {"speed": -6.0},
        {"impulse_side": lambda t: 1.0 * (np.abs(t - 4) < 0.5)},
    ],
)
def test_no_stretch_crosses_a_standstill_reversing_or_a_lane_change(tmp_path, driving):
    assert stretches(arc_drive(tmp_path / "a", **driving)) == []


def test_the_shipped_policy_comes_back_to_the_path_in_a_reprojected_bend(tmp_path):
    """It passes this bend when it is rendered, so a failure here would be the loop's."""
    bundle = load_bundle()
    scenario = next(one for one in SUITES["lane_center"] if "right" in one.name.split(", ")[0] and one.speed_mps == 15)
    course, cameras = scenario.build(cameras_of(bundle), 0).course, cameras_of(bundle)
    along_m = 60 + 3.0 * np.arange(36)
    poses = course.rig.world_from_camera(course.scene.road, along_m, 0 * along_m, (0, 0, 0))
    arrays = {"world_from_camera": poses, "time_s": np.arange(36) / 5, "speed_mps": np.full(36, 15.0)}
    arrays |= {"clip": np.zeros(36, int), "calibration_rpy": np.zeros((36, 3)), "left_hand_traffic": np.zeros(36, bool)}
    for name, camera in zip(("narrow", "wide"), cameras, strict=True):
        places = enumerate(zip(poses, along_m, strict=True))
        shots = [course.scene.render(camera, course.rig.narrow, at, Moment(s, 15.0, frame=n)) for n, (at, s) in places]
        arrays |= {
            name: np.stack([one.i420 for one in shots]),
            f"{name}_depth": np.stack([one.depth_m for one in shots]),
        }
    write_drive(tmp_path / "a", cameras=cameras, rate_hz=5, arrays=arrays, provenance={})
    drive = open_drive(tmp_path / "a")
    for side in (-1, 1):
        offsets_m = steer_through(PolicyPilot(bundle), world_of(drive, side * 0.5), 100)
        assert len(offsets_m) == 100 and abs(offsets_m[-1]) < 0.25
    assert math.isclose(steer_through(StraightPilot(), world_of(drive, 0.5), 100)[-1], -0.9, abs_tol=0.1)
