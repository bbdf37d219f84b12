import json

import pytest

from selfdrive_e2e.bundle import load_bundle
from selfdrive_e2e.cli import main
from selfdrive_e2e.eval.closed_loop import cameras_of, run_scenario, run_suite
from selfdrive_e2e.eval.longitudinal import LONGITUDINAL
from selfdrive_e2e.eval.pilots import TrueStatePilot
from selfdrive_e2e.eval.scores import longitudinal_figures

ONE_OF_EACH = LONGITUDINAL[::8]


class Paced(TrueStatePilot):
    def __init__(self, accel):
        super().__init__()
        self.pace = lambda world: (accel(world.truth(), TrueStatePilot.pace(self, world)[0]), False)


@pytest.fixture(scope="module")
def bundle(make_bundle):
    return load_bundle(make_bundle(acceleration=-4.0))


def faults(bundle, accel):
    return [run_scenario(one, Paced(accel), one.build(cameras_of(bundle))).longitudinal_fault for one in ONE_OF_EACH]


def test_a_driver_that_reads_true_state_passes(bundle, tmp_path):
    flags = ["--suite", "longitudinal", "--pilot", "true-state", "--limit", "12", "--json", str(tmp_path / "out.json")]
    assert main(["eval", "--model", str(bundle.path), *flags]) == 0
    scores = json.loads((tmp_path / "out.json").read_text())["longitudinal"]
    assert scores["passed"] == scores["total"] == 12 and scores["least_gap_m"] > 2 and scores["rms_jerk_mps3"] > 0
    assert len({scenario.name for scenario in LONGITUDINAL}) == 48


def test_each_rule_fails_a_driver_who_breaks_it(bundle):
    assert faults(bundle, lambda *_: 2.0) == ["contact"] * 4 + ["crossed the line", ""]
    timid = [
        "fell behind",
        "never stopped near it",
        "fell behind",
        *["never stopped near it"] * 2,
        "slowed for nothing",
    ]
    assert faults(bundle, lambda *_: -3.5) == timid
    stuck = faults(bundle, lambda truth, careful: careful if truth.speed_mps > 0.5 else -1.0)
    assert [stuck[index] for index in (1, 3, 4)] == ["did not move off"] * 3


def test_a_policys_braking_reaches_the_car_within_the_limit_and_sounds_the_warning(bundle):
    (outcome,) = run_suite(LONGITUDINAL[:1], bundle)
    assert (outcome.speeds_mps[40] - outcome.speeds_mps[20]) == pytest.approx(-3.5, abs=0.05)
    assert longitudinal_figures([outcome])["hard_brake_warnings"] == 1
