"""The kept policy that World on Rails taught to brake."""

from pathlib import Path

from selfdrive_e2e.export.bundling import bundle_for_timing
from selfdrive_e2e.trainer.checkpoint import load_policy
from selfdrive_e2e.trainer.eval.closed_loop import run_suite
from selfdrive_e2e.trainer.eval.longitudinal import LONGITUDINAL

KEPT = Path(__file__).parents[3] / "checkpoints" / "small" / "traffic-policy.safetensors"


def test_it_stops_for_a_car_and_a_red_light_and_moves_off_again():
    outcomes = run_suite([LONGITUDINAL[24], LONGITUDINAL[32]], bundle_for_timing(load_policy(KEPT)))
    assert {outcome.scenario.kind: outcome.passed for outcome in outcomes} == {"stopped car": True, "red light": True}
