import json
from xml.etree import ElementTree

import av
import numpy as np
import pytest

from selfdrive_e2e.bundle import load_bundle
from selfdrive_e2e.cli import main
from selfdrive_e2e.eval.closed_loop import run_suite
from selfdrive_e2e.eval.course import STEERING_DELAY_S, Car
from selfdrive_e2e.eval.scenarios import SUITES, Scenario
from selfdrive_e2e.eval.suites import find_scenario, spread
from selfdrive_e2e.roadgen.road import even_road, smoothstep


def evaluate(tmp_path, bundle, *flags):
    assert main(["eval", "--model", str(bundle), "--json", str(tmp_path / "scores.json"), *map(str, flags)]) == 0
    return json.loads((tmp_path / "scores.json").read_text())


def scores(tmp_path, pilot, bundle):
    suites = ("lane_center", "lane_change")
    results = [evaluate(tmp_path, bundle, "--pilot", pilot, "--suite", suite)[suite] for suite in suites]
    return [(result["passed"], result["total"]) for result in results]


def test_true_state_passes_every_scenario_and_steering_straight_only_those_needing_no_correction(tmp_path, make_bundle):
    assert scores(tmp_path, "true-state", make_bundle()) == [(24, 24), (20, 20)]
    assert scores(tmp_path, "straight", make_bundle()) == [(4, 24), (0, 20)]  # straight roads, starting 0.3 m off


def test_steering_right_moves_the_car_right_after_the_declared_delay():
    car = Car(even_road(np.zeros(200), 3, 3.6), 0.0, 0.0, 20.0)
    for _ in range(40):
        car.steer(0.001)
    assert car.heading_error_rad == pytest.approx(0.001 * 20 * (2 - STEERING_DELAY_S), rel=0.02)
    assert car.d > 0.5


@pytest.mark.parametrize(
    ("start_s", "target_m", "passes"),
    [(3, 3.6, True), (0, 3.6, False), (10.5, 3.6, False), (3, 3.1, False), (3, -3.6, False), (3, 7.2, False)],
)
def test_a_lane_change_must_wait_arrive_in_time_and_stop_there(start_s, target_m, passes):
    scenario = Scenario(0.0, 0.0, 20.0, change_side=1)
    assert scenario.passes(target_m * smoothstep((np.arange(scenario.steps) / 20 - start_s) / 4)) is passes


def test_touching_a_line_fails_even_if_the_car_comes_back():
    scenario, offsets_m = Scenario(0.0, 0.0, 20.0), np.zeros(240)
    assert scenario.passes(offsets_m)
    offsets_m[50] = 0.95
    assert not scenario.passes(offsets_m)


def test_scores_are_the_same_with_workers_and_with_runs_finished_for_a_plot(tmp_path, make_bundle):
    flags = ("--pilot", "straight", "--limit", 4)
    plain = evaluate(tmp_path, make_bundle(), *flags)
    assert [plain[suite]["total"] for suite in ("lane_center", "lane_change", "stress")] == [4, 4, 4]
    assert plain["model"]["sha256"] == load_bundle(make_bundle()).manifest.sha256
    assert plain["model"]["precision"] == "fp32" and plain["wire"] is False
    assert evaluate(tmp_path, make_bundle(), *flags, "--workers", 2, "--plots", tmp_path / "plots") == plain
    for suite in ("lane_center", "lane_change", "stress"):
        curves = ElementTree.parse(tmp_path / "plots" / f"{suite}.svg").findall(".//{*}title")
        assert {curve.text for curve in curves} == set(plain[suite]["scenarios"])


def test_a_swerving_policy_is_stopped_at_the_line_and_its_figures_match_the_geometry(make_bundle):
    lines = np.array([-5.4, -1.8, 1.8, 5.4])[:, None, None] - 0.2  # it always believes it is 0.2 m to the right
    bundle = load_bundle(make_bundle(curvature=0.002, lane_lines=lines))
    (outcome,) = run_suite([Scenario(0.0, 0.3, 20.0)], bundle)
    assert not outcome.passed and outcome.offsets_m[-2] <= 0.9 < outcome.offsets_m[-1]
    assert outcome.position_errors_m[1:] == pytest.approx(0.2 - outcome.offsets_m[:-1], abs=1e-6)
    assert outcome.jerks_mps3.sum() / 20 == pytest.approx(0.002 * 20**2, rel=0.01)


def test_a_video_shows_every_step_of_the_named_scenario(tmp_path, make_bundle):
    name, video = "change left, +0.00 m, 15 m/s", tmp_path / "run.mp4"
    results = evaluate(tmp_path, make_bundle(curvature=0.02), "--video", name.upper(), "--out", video)
    assert list(results["lane_change"]["scenarios"]) == [name]
    with av.open(video) as file:  # 3 m/s^2 takes it three lanes away in 2.7 s, after 0.25 s of delay
        assert sum(1 for _ in file.decode(video=0)) == pytest.approx(59, abs=2)


def test_a_subset_covers_the_suite_and_a_number_finds_one_scenario():
    suite = SUITES["lane_center"]
    few = spread(suite, 6)
    assert len({scenario.curvature for scenario in few}) == 3 and len({scenario.speed_mps for scenario in few}) == 2
    assert spread(suite, 99) == spread(suite, None) == suite
    assert find_scenario("24", ["lane_center"]) == ("lane_center", suite[-1])
    assert find_scenario("stress 7", ["lane_center", "stress"])[1].number == 7


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--workers 0", "--workers"),
        ("--limit 0", "--limit"),
        ("--video 1", "--out"),
        ("--video 1 --out run.txt", ".mp4"),
        ("--video 1 --out run.mp4", "fits 4 scenarios"),
        ("--video 201 --out run.mp4", "no scenario"),
        ("--set-up", "--sim metadrive"),
        ("--sim metadrive --suite stress", "--sim builtin"),
        ("--sim metadrive --suite calibration", "--sim builtin"),
        ("--suite calibration --pilot straight", "nothing steers"),
        ("--wire --pilot frozen", "the daemon steers"),
        ("--wire --suite stress", "no comma device"),
        ("--kitti .", "calib.txt"),
    ],
)
def test_bad_flags_are_refused_with_their_cause(tmp_path, monkeypatch, capsys, make_bundle, flags, cause):
    monkeypatch.chdir(tmp_path)
    assert main(["eval", "--model", str(make_bundle()), *flags.split()]) == 1
    assert cause in capsys.readouterr().err and not list(tmp_path.glob("run.*"))
