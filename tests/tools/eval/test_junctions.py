import numpy as np
import pytest

from selfdrive_e2e.drives.drive import Light
from selfdrive_e2e.eval.closed_loop import run_scenario
from selfdrive_e2e.eval.junctions import JUNCTIONS
from selfdrive_e2e.eval.pilots import StraightPilot, TrueStatePilot
from selfdrive_e2e.eval.scores import junction_scores
from selfdrive_e2e.trainer.presets import SMALL

CAMERAS = SMALL.narrow, SMALL.wide
LIGHTS = [one for one in JUNCTIONS if one.kind == "first in line"]


class Pedal(TrueStatePilot):
    def __init__(self, accel_mps2):
        super().__init__()
        self.pace = lambda _: (accel_mps2, False)


def run(scenario, pilot):
    return run_scenario(scenario, pilot, scenario.build(CAMERAS))


def test_a_driver_that_reads_true_state_passes_all():
    kinds = junction_scores([run(one, TrueStatePilot()) for one in JUNCTIONS])["by_condition"]["kind"]
    passed = {kind: tally["passed"] for kind, tally in kinds.items()}
    assert passed == {"crossing": 4, "first in line": 6, "turn": 8, "ramp": 6}
    assert len({one.name for one in JUNCTIONS}) == len(JUNCTIONS) == 24


def test_steering_straight_fails_every_turn_and_ramp():
    assert [run(one, StraightPilot()).passed for one in JUNCTIONS if one.side] == [False] * 14


@pytest.mark.parametrize(("accel_mps2", "fault"), [(0.3, "crossed the line"), (-1.0, "did not move off")])
def test_the_light_must_be_obeyed_both_ways(accel_mps2, fault):
    assert run(LIGHTS[0], Pedal(accel_mps2)).longitudinal_fault == fault


@pytest.mark.parametrize("scenario", LIGHTS, ids=lambda one: one.name)
def test_a_lamp_is_in_the_wide_cameras_view_from_the_line(scenario):
    world = scenario.build(CAMERAS)
    car, signal, camera = world.car, world._steered.course.signal, SMALL.wide
    x, y, z = (signal.governing[Light.RED] - car.road.point(car.s, car.d, 1.22)).T
    assert ((np.abs(y / x) * camera.focal_px < camera.cx) & (-z / x * camera.focal_px < camera.cy)).any()
