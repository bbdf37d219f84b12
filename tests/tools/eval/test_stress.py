from dataclasses import replace

import numpy as np
import pytest

from selfdrive_e2e.eval.closed_loop import Outcome, run_scenario
from selfdrive_e2e.eval.course import Car
from selfdrive_e2e.eval.expert import run_expert
from selfdrive_e2e.eval.pilots import TrueStatePilot
from selfdrive_e2e.eval.scores import stress_scores
from selfdrive_e2e.eval.stress import STRESS
from selfdrive_e2e.roadgen.road import even_road
from tests.bundles import NARROW, WIDE

CAMERAS = NARROW, WIDE


def test_true_state_passes_all_200_inside_the_limits_and_never_needs_to_brake():
    assert len({scenario.name for scenario in STRESS}) == 200
    for scenario in STRESS:
        world = scenario.build(CAMERAS)
        road, s = world.car.road, world.car.s + scenario.speed_mps * np.arange(280) / 20
        outcome = run_scenario(scenario, TrueStatePilot(), world)
        assert outcome.passed and np.abs(outcome.lateral_mps2).max() < 2.5, scenario.name
        for other in world.course.traffic:
            gap_m = (other.rear_s - s)[np.abs(other.d - road.at(road.lanes_d[world.lane], other.s)) < 1.8]
            assert (np.diff(gap_m[gap_m > 0]) > -1e-9).all(), scenario.name


def test_the_rule_follows_the_width_of_the_lane():
    offsets_m = np.full(240, -0.7)
    assert STRESS[0].passes(offsets_m, 3.3) and not STRESS[0].passes(offsets_m, 3.1)
    assert not STRESS[0].passes(offsets_m[:-1], 3.3) and not STRESS[0].passes(offsets_m * np.nan, 3.3)


@pytest.mark.parametrize(("delay_s", "gain"), [(0.1, 1.2), (0.5, 0.8)])
def test_the_car_has_the_delay_that_the_policy_is_told_and_its_gain(delay_s, gain):
    car = Car(even_road(np.zeros(200), 3, 3.6), 0.0, 0.0, 20.0, delay_s=delay_s, gain=gain)
    for _ in range(40):
        car.steer(0.001)
    assert 2 - car.heading_error_rad / (gain * 0.001 * 20) == pytest.approx(delay_s, abs=0.025)


@pytest.mark.parametrize(("bank", "wind_mps2", "side"), [(0.04, 0.0, 1), (0.0, -0.4, -1)])
def test_the_car_drifts_down_a_bank_and_with_the_wind(bank, wind_mps2, side):
    road = replace(even_road(np.zeros(200), 3, 3.6), bank=np.full(200, bank))
    car = Car(road, 0.0, 0.0, 30.0, wind_mps2=np.full(200, wind_mps2))
    for _ in range(60):
        car.steer(0.0)
    assert 0.3 < side * car.d < 0.4 * 3**2 / 2  # less than if the tyres gave no resistance


def test_the_yardstick_is_as_smooth_as_the_generators_own_expert_at_any_delay():
    for delay_s in (0.1, 0.5):
        ours, theirs = [], []
        for scenario in (replace(scenario, delay_s=delay_s) for scenario in STRESS[:12]):
            world = scenario.build(CAMERAS)
            ours.append(run_expert(scenario, world).jerks_mps3[20:])
            theirs.append(np.diff(world.expert.curvature)[19:] * 20 * scenario.speed_mps**2)
        assert np.std(ours) == pytest.approx(np.std(theirs), rel=0.25)


def test_figures_stop_at_the_departure():
    time_s, ones = np.arange(1, 241) / 20, np.ones(240)
    kept = Outcome(STRESS[0], 0.1 * ones, 3.6 * ones, 20 * ones, 0.5 * time_s, 0.2 * ones)
    left = replace(kept, scenario=STRESS[1], offsets_m=np.where(time_s < 6, 0.1, 1.0))
    scores = stress_scores([kept, left], CAMERAS, 0)
    assert (scores["share_passed"], scores["km_per_departure"]) == pytest.approx((0.5, 0.24 + 0.12))
    assert scores["rms_offset_m"] == pytest.approx(np.sqrt((359 * 0.01 + 1) / 360))
    assert scores["jerk_ratio"] == pytest.approx(0.5 / scores["expert_rms_jerk_mps3"])
    assert sum(group["passed"] for group in scores["by_condition"]["weather"].values()) == 1


def test_each_condition_reaches_the_picture():
    plain = replace(STRESS[0], weather="sun", lines="clear", miscalibrated=False, one_camera=False)

    def render(**changes):
        return replace(plain, **changes).build(CAMERAS, seed=1).render(0)

    assert np.array_equal(render().narrow.y, render().narrow.y)
    for changes in ({"weather": "night"}, {"lines": "worn"}, {"lines": "one missing"}, {"miscalibrated": True}):
        assert not np.array_equal(render(**changes).narrow.y, render().narrow.y)
    assert render(one_camera=True).wide is None and render().wide is not None
