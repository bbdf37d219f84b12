import pytest

from selfdrive_e2e.eval.closed_loop import run_scenario
from selfdrive_e2e.eval.people import PEOPLE
from selfdrive_e2e.eval.pilots import TrueStatePilot
from selfdrive_e2e.eval.scores import longitudinal_scores
from tests.tools.eval.pin import CAMERAS
from tests.tools.eval.test_longitudinal import Paced


def driven(scenario, pilot):
    return run_scenario(scenario, pilot, scenario.build(CAMERAS))


def test_a_driver_that_reads_true_state_passes():
    outcomes = [driven(one, TrueStatePilot()) for one in PEOPLE]
    assert [outcome.scenario.name for outcome in outcomes if not outcome.passed] == []
    assert longitudinal_scores(outcomes)["least_gap_m"] > 2
    assert len({one.name for one in PEOPLE}) == 24


def test_a_driver_that_never_brakes_fails_wherever_someone_is_in_the_way():
    faults = [driven(one, Paced(lambda *_: 2.0)).longitudinal_fault for one in PEOPLE[:19]]
    assert faults == ["" if one.kind == "beside" else "contact" for one in PEOPLE[:19]]


def test_a_driver_that_stops_for_good_fails():
    faults = [
        driven(one, Paced(lambda *_: -3.5)).longitudinal_fault for one in (PEOPLE[0], PEOPLE[4], PEOPLE[8], PEOPLE[-1])
    ]
    assert faults == [
        "never stopped near it",
        "did not move off",
        "fell behind",
        "braked for nothing",
    ]


@pytest.mark.parametrize(
    ("kind", "accel", "fault"),
    [
        ("beside", lambda truth, _: -1.0, "slowed for nothing"),
        ("cyclist", lambda truth, _: truth.gap_m - 0.7 + 3 * (truth.lead_speed_mps - truth.speed_mps), "too close"),
    ],
)
def test_dawdling_past_people_and_crowding_them_both_fail(kind, accel, fault):
    scenario = next(one for one in PEOPLE if one.kind == kind)
    assert driven(scenario, Paced(accel)).longitudinal_fault == fault
