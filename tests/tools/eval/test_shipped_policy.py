"""The shipped bundle, on footage that it was never trained on and in closed loop."""

import csv
import json
import shutil
from itertools import islice

import av
import numpy as np
import pytest

from selfdrive_e2e.bundle import load_bundle
from selfdrive_e2e.cli import main
from selfdrive_e2e.driver import Driver
from selfdrive_e2e.eval.closed_loop import run_suite
from selfdrive_e2e.eval.longitudinal import LONGITUDINAL
from selfdrive_e2e.eval.real_footage import blank_footage, check_highway, check_no_road, check_recovery
from selfdrive_e2e.eval.scenarios import Scenario
from selfdrive_e2e.recordings.footage import Hints
from selfdrive_e2e.recordings.reader import open_footage


@pytest.fixture(scope="module")
def shipped():
    return load_bundle(None)


def test_every_check_holds_on_the_highway_clip_and_the_parked_route(samples, tmp_path):
    clip, scores = samples / "highway" / "solidWhiteRight.mp4", tmp_path / "scores.json"
    flags = ["--highway", clip, "--no-road", samples / "parked-route", "--json", scores]
    assert main(["eval", *map(str, flags)]) == 0
    checks = json.loads(scores.read_text())["footage"]
    assert [check["passed"] for check in checks.values()] == [True] * 11, checks


def test_each_check_fails_a_policy_that_deserves_it(make_bundle, samples):
    highway = list(islice(open_footage(samples / "highway/solidWhiteRight.mp4", Hints()), 40))
    swerving = load_bundle(make_bundle(curvature=0.004, lane_line_probs=0.4))
    assert [check.passed for check in check_highway(swerving, highway)] == [False, False, False]
    assert [check.passed for check in check_recovery(swerving, highway[:24])] == [False] * 4
    assert not check_no_road(swerving, "black", blank_footage("black")).passed
    assert check_no_road(load_bundle(make_bundle()), "a guessed lens", highway).result["green_steps"] > 0


@pytest.mark.parametrize("kind", ["black", "white", "noise"])
def test_blank_frames_show_no_road(shipped, kind):
    assert check_no_road(shipped, kind, blank_footage(kind)).passed


def test_replay_of_a_car_facing_a_wall_reports_no_lane(samples, tmp_path):
    assert main(["replay", str(samples / "parked-route"), "--out", str(tmp_path), "--no-video"]) == 0
    with (tmp_path / "predictions.csv").open() as table:
        probs = [row[side] for row in csv.DictReader(table) for side in ("left_lane_prob", "right_lane_prob")]
    assert len(probs) > (2000 if samples.real else 100) and max(float(prob) for prob in probs if prob) < 0.3


def test_it_holds_a_bend_and_changes_lane_but_not_with_a_frozen_picture(shipped):
    scenarios = [Scenario(-1 / 300, -0.6, 25.0), Scenario(0.0, 0.0, 25.0, change_side=1)]
    other_way = [Scenario(1 / 300, -0.3, 15.0), Scenario(0.0, 0.0, 25.0, change_side=-1)]
    assert [outcome.passed for outcome in run_suite(scenarios + other_way, shipped)] == [True] * 4
    assert [outcome.passed for outcome in run_suite(scenarios, shipped, "frozen")] == [False, False]


def test_it_stops_for_a_car_and_a_red_light_and_does_not_slow_on_a_free_road(shipped):
    outcomes = run_suite([LONGITUDINAL[24], LONGITUDINAL[32], LONGITUDINAL[41]], shipped)
    assert [outcome.scenario.kind for outcome in outcomes if outcome.passed] == [
        "stopped car",
        "red light",
        "free road",
    ]


def test_the_demo_drives_through_the_daemon_and_writes_a_video(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path), "--seconds", "3"]) == 0
    assert "60 steps through the daemon" in capsys.readouterr().out
    with av.open(tmp_path / "demo.mp4") as video:
        assert sum(1 for _ in video.decode(video=0)) == 60


def test_the_demo_fails_when_the_car_leaves_its_lane(tmp_path, make_bundle, capsys):
    assert main(["demo", "--out", str(tmp_path), "--seconds", "1.5", "--model", str(make_bundle(curvature=0.005))]) == 1
    assert "outside its lane" in capsys.readouterr().out


def test_a_lead_is_where_the_radar_has_it_and_parked_cars_are_not_leads(shipped, samples, tmp_path):
    def leads(path, **hints):
        driver = Driver(shipped)
        outputs = [p.outputs for step in open_footage(path, Hints(**hints)) if (p := driver.step(*step)).valid]
        return np.array([(one["lead_probs"][0], one["leads"][0, 0, 0]) for one in outputs]).T

    for number in range(6):
        shutil.copy(samples / "comma2k19" / "preview.png", tmp_path / f"{number}.png")
    radar_m, aside_m = np.load(samples / "comma2k19/processed_log/CAN/radar/value")[:16, :2].T
    probs, distances_m = leads(tmp_path, focal_px=910, speed_mps=8)
    # The radar is in the bumper.
    assert probs.min() > 0.5 and distances_m == pytest.approx(radar_m[np.abs(aside_m) < 1].min() + 1.5, rel=0.25)
    focal_px = np.loadtxt(samples / "kitti/calib.txt")[0, 0]
    assert leads(samples / "kitti" / "image_0", focal_px=focal_px, fps=10, speed_mps=12, height_m=1.65)[0].max() < 0.5
