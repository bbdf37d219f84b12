from collections import Counter

import numpy as np
import pytest

from selfdrive_e2e.bundle import load_bundle
from selfdrive_e2e.eval.calibration.drives import COLD_STARTS
from selfdrive_e2e.eval.calibration.run import ColdOutcome, open_policy, run_cold_start
from selfdrive_e2e.eval.calibration.scores import calibration_scores
from selfdrive_e2e.geometry import Calibration


def test_the_daemons_odometry_gives_a_strict_calibrator_a_true_first_block():
    pytest.importorskip("msgq", reason="msgq runs only on Linux")
    start, bundle = COLD_STARTS[12], load_bundle()
    with open_policy(bundle, wire=True) as step:
        outcome = run_cold_start(start, bundle, step, seed=1, steps=135)
    assert start.strict and outcome.error_deg < 0.3 and not outcome.passed  # that takes five blocks
    assert outcome.found.height_m == pytest.approx(outcome.truth.height_m, abs=0.05)
    deviations = calibration_scores([outcome])["deviations"]
    assert min(deviations[name]["within_2_std"] for name in ("translation_z_mps", "rotation_y_rps")) > 0.7


def test_a_policy_that_sees_no_misalignment_stays_as_far_off_as_it_was_mounted(make_bundle):
    bundle = load_bundle(make_bundle(translation_mps=[20.0, 0.0, 0.0], translation_mps_std=0.01))
    with open_policy(bundle, wire=False) as step:
        outcome = run_cold_start(COLD_STARTS[0], bundle, step, seed=1, steps=10)
    assert outcome.error_deg == pytest.approx(np.hypot(3, 3), abs=0.01)
    assert calibration_scores([outcome])["deviations"]["translation_y_mps"]["within_2_std"] == 0


def test_each_drive_counts_equally_and_only_calibrated_ones_have_an_error():
    def outcome(number, error_deg, seconds, errors):
        found = Calibration((0.1, np.radians(error_deg), 0.0))
        gates = [{"speed": True, "height_std": abs(error) < 1} for error in errors]
        rows = [np.full(10, error) for error in errors]
        return ColdOutcome(COLD_STARTS[number], Calibration(), found, seconds, gates, rows, [np.ones(10)] * len(rows))

    scores = calibration_scores([outcome(0, 0.2, 30, [0.5]), outcome(1, 0.4, 50, [-1.5, 3]), outcome(8, 0, None, [])])
    assert [scores[name] for name in ("passed", "calibrated", "total", "median_seconds")] == [1, 2, 3, 40]
    assert scores["max_error_deg"] == pytest.approx(0.4) and scores["by_rules"]["strict"]["max_error_deg"] is None
    assert scores["gates"] == {"speed": 1, "height_std": 0.5, "all": 0.5}
    assert list(scores["deviations"]["height_m"].values()) == [1.375, 1, 0.5, 0.75]


def test_both_sets_of_rules_meet_all_four_signs():
    assert list(Counter((start.strict, start.pitch_deg, start.yaw_deg) for start in COLD_STARTS).values()) == [2] * 8
