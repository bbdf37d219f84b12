import json

import numpy as np
import pytest

from selfdrive_e2e.cli import main
from selfdrive_e2e.trainer.eval.course import STEERING_DELAY_S, Car
from selfdrive_e2e.trainer.eval.scenarios import Scenario
from selfdrive_e2e.trainer.world.road import even_road, smoothstep


def scores(tmp_path, pilot, bundle):
    assert main(["eval", "--pilot", pilot, "--model", str(bundle), "--json", str(tmp_path / "scores.json")]) == 0
    results = json.loads((tmp_path / "scores.json").read_text())
    return [(results[suite]["passed"], results[suite]["total"]) for suite in ("lane_center", "lane_change")]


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
