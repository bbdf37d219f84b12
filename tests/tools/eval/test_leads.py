import json

import numpy as np
import pytest

from selfdrive_e2e.bundle import load_bundle
from selfdrive_e2e.cli import main
from selfdrive_e2e.eval.closed_loop import cameras_of, run_scenario, run_suite
from selfdrive_e2e.eval.leads import Lead, lead_figures
from selfdrive_e2e.eval.longitudinal import LEADS, LONGITUDINAL, LeadEncounter
from selfdrive_e2e.eval.pilots import TrueStatePilot
from selfdrive_e2e.eval.scores import longitudinal_figures, suite_scores
from selfdrive_e2e.roadgen.expert import BONNET_M

BRAKING = [one for one in LEADS if one.kind == "braking lead"]


class Misjudging(TrueStatePilot):
    def __init__(self, misjudge):
        super().__init__()
        self.leads = lambda world: [misjudge(lead) for lead in TrueStatePilot.leads(self, world) if lead]


@pytest.fixture(scope="module")
def bundle(make_bundle):
    """It always asks for hard braking, and always reports a lead 40 m ahead at its own plan's speed."""
    return load_bundle(make_bundle(acceleration=-4.0))


def drive(bundle, scenario, misjudge=lambda lead: lead):
    return run_scenario(scenario, Misjudging(misjudge), scenario.build(cameras_of(bundle), 1))


def test_given_the_true_lead_the_car_passes_and_every_error_is_zero(bundle, tmp_path):
    flags = ["--suite", "leads", "--pilot", "true-state", "--limit", "5", "--json", str(tmp_path / "out.json")]
    assert main(["eval", "--model", str(bundle.path), *flags]) == 0
    scores = json.loads((tmp_path / "out.json").read_text())["leads"]
    assert (scores["passed"], scores["total"], scores["contacts"], scores["alerts"]) == (5, 5, 0, 0)
    lead = scores["lead"]
    assert lead["distance_error_m"] == lead["speed_error_mps"] == lead["accel_error_mps2"] == lead["missed_share"] == 0
    assert -3 <= lead["braking_true_mps2"] <= -1.9


def test_the_scenes_are_the_longitudinal_suites_without_its_lights():
    assert [one.name for one in LEADS] == [one.name for one in LONGITUDINAL if one.kind != "red light"]
    assert len(LEADS) == 40 and not set(LEADS) & set(LONGITUDINAL)


def test_a_lead_that_never_seems_to_slow_is_hit_and_the_impact_is_measured(bundle):
    scenario = BRAKING[2]
    outcome = drive(bundle, scenario, lambda lead: Lead(lead.distance_m, scenario.speed_mps, 0.0))
    scores = suite_scores([outcome]) | longitudinal_figures([outcome])
    assert outcome.longitudinal_fault == "contact" and scores["contacts"] == 1
    closing_mps = (outcome.longitudinal.gaps_m[-2] - outcome.longitudinal.gaps_m[-1]) / 0.05
    assert scores["worst_impact_mps"] == pytest.approx(closing_mps, abs=0.3)
    assert scores["lead"]["braking_seen_mps2"] == 0 and scores["lead"]["braking_speed_bias_mps"] > 3


def test_without_the_leads_acceleration_the_car_brakes_late_and_the_driver_is_warned(bundle):
    outcome = drive(bundle, BRAKING[4], lambda lead: lead._replace(accel_mps2=0))
    assert outcome.alerts == ["fcw"] and not outcome.passed


class Brief(LeadEncounter):
    steps = 20


@pytest.mark.parametrize("wire", [False, True])
def test_the_car_follows_the_published_lead_and_not_the_action(bundle, wire):
    if wire:
        pytest.importorskip("msgq", reason="msgq runs only on Linux")
    scenario = Brief(**vars(LEADS[0]))
    (outcome,) = run_suite([scenario], bundle, seed=1, wire=wire)
    assert outcome.speeds_mps == pytest.approx(12.0, abs=0.1)
    assert outcome.alerts == ["fcw"] and longitudinal_figures([outcome])["hard_brake_warnings"] == 1
    # The lead's 20 m/s is the plan's too, so radard takes it to be as fast as the car.
    assert outcome.longitudinal.seen_leads == pytest.approx(np.tile([40.0, 12.0, 0.0], (20, 1)))
    assert outcome.longitudinal.true_leads[0] == pytest.approx([scenario.gap_m + BONNET_M, 6.0, 0.0], abs=0.5)


@pytest.mark.parametrize(
    ("number", "least_gap_m", "last_speed_mps"), [(2, 21.4, 10.2), (9, 4.6, 5.7), (13, 21.8, 10.1), (18, 7.6, 13.3)]
)
def test_given_the_true_lead_the_car_drives_as_openpilot_did(bundle, number, least_gap_m, last_speed_mps):
    """The figures are from `eval --openpilot DIR --pilot true-state --suite longitudinal --seed 1`, with 0.11.1."""
    outcome = drive(bundle, LEADS[number])
    assert outcome.longitudinal.gaps_m.min() == pytest.approx(least_gap_m, abs=0.5) and not outcome.alerts
    assert outcome.speeds_mps[-1] == pytest.approx(last_speed_mps, abs=0.2)


def test_the_shipped_policy_follows_a_slower_lead_and_ranges_it():
    (outcome,) = run_suite(LEADS[:1], load_bundle(), seed=1)
    lead = longitudinal_figures([outcome])["lead"]
    assert outcome.passed and lead["missed_share"] < 0.02
    assert lead["distance_error_m"] < 2 and lead["speed_error_mps"] < 1.5


def test_missed_and_false_leads_are_counted_apart_from_the_errors():
    none = [np.nan] * 3
    true = np.array([[30, 10, -2], [30, 10, 0], [50, 10, 0], [150, 10, 0], none, none])
    seen = np.array([[33, 12, -0.5], [29, 10, 0.5], none, none, [20, 5, 0], none])
    assert lead_figures(true, seen) == pytest.approx(
        {
            "missed_share": 1 / 3,
            "false_share": 1 / 2,
            "distance_error_m": 2,
            "speed_error_mps": 1,
            "accel_error_mps2": 1,
            "braking_true_mps2": -2,
            "braking_seen_mps2": -0.5,
            "braking_speed_bias_mps": 2,
        }
    )
    assert set(lead_figures(true[:0], seen[:0]).values()) == {None}
