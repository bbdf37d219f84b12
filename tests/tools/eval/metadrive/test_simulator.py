"""These run MetaDrive itself, on diagnosis maps."""

import numpy as np
import pytest

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.eval.closed_loop import run_scenario
from selfdrive_e2e.eval.metadrive.car import STEERING_DELAY_S
from selfdrive_e2e.eval.metadrive.maps import choose_map
from selfdrive_e2e.eval.metadrive.simulator import MetaDrive
from selfdrive_e2e.eval.pilots import StraightPilot, TrueStatePilot
from selfdrive_e2e.eval.scenarios import Scenario
from selfdrive_e2e.geometry import DEFAULT_HEIGHT_M, Camera
from selfdrive_e2e.roadgen.traffic import STEP_S

SEED = 1
CAMERAS = Camera(256, 128, 455.0, 127.5, 23.5), Camera(320, 160, 240.0, 140.0, 75.5)
BEND, CHANGE = Scenario(-1 / 300, 0.6, 25.0), Scenario(0.0, -0.5, 15.0, change_side=1)


@pytest.fixture(scope="module")
def metadrive():
    try:
        simulator = MetaDrive(CAMERAS, SEED)
    except InputError as error:
        pytest.skip(str(error))
    with simulator:
        yield simulator


def test_no_diagnosis_map_is_a_scored_one():
    scored = choose_map(1 / 300, 0)
    assert (scored.curvature, scored.lane_width_m) == (1 / 300, 3.6)
    for road in (choose_map(1 / 300, seed) for seed in range(1, 100)):
        assert 0 < road.curvature != scored.curvature and road.lane_width_m != scored.lane_width_m
        assert 0 < road.lane < road.lanes - 1


@pytest.mark.parametrize("scenario", [BEND, CHANGE], ids=lambda scenario: scenario.name)
def test_true_state_passes_where_steering_straight_fails(metadrive, scenario):
    outcome = run_scenario(scenario, TrueStatePilot(), metadrive.start(scenario))
    assert outcome.passed
    assert outcome.offsets_m[0] == pytest.approx(scenario.offset_m, abs=0.01)
    assert outcome.speeds_mps == pytest.approx(scenario.speed_mps, abs=0.1)
    assert not run_scenario(scenario, StraightPilot(), metadrive.start(scenario)).passed


@pytest.mark.parametrize("speed_mps", [15.0, 25.0])
def test_the_car_turns_as_much_as_commanded_and_as_late_as_declared(metadrive, speed_mps):
    world, command, response = metadrive.start(Scenario(0.0, 0.0, speed_mps)), 1.5 / speed_mps**2, [0.0]
    for _ in range(25):
        world.steer(command)
        response.append(world.truth().curvature / command)
    assert response[-1] == pytest.approx(1, abs=0.01)
    mean_delay_s = (np.sum(1 - np.array(response)) - 0.5) * STEP_S
    assert mean_delay_s == pytest.approx(STEERING_DELAY_S, abs=0.02)
    assert world.truth().offset_m > 0.3


@pytest.mark.parametrize("scenario", [BEND, CHANGE], ids=lambda scenario: scenario.name)
def test_paint_lies_where_a_pinhole_camera_puts_the_true_lines(metadrive, scenario):
    world, road = metadrive.start(scenario), choose_map(scenario.curvature, SEED)
    rendered = []
    for step in range(12):  # the brightest of several frames joins the dashes up
        rendered.append(world.render(step))
        world.hold()
    state = world.car.state
    for camera, name in zip(CAMERAS, ("narrow", "wide"), strict=True):
        luma = np.max([getattr(frames, name).y for frames in rendered], axis=0).astype(float)
        for near_m in (10, 14, 20):
            row = round(camera.cy + camera.focal_px * DEFAULT_HEIGHT_M / near_m)
            x_m = camera.focal_px * DEFAULT_HEIGHT_M / (row - camera.cy)
            centre_m = road.curvature * x_m**2 / 2 - state.offset_m - x_m * state.heading_error_rad
            for line_m in (centre_m - road.lane_width_m / 2, centre_m + road.lane_width_m / 2):
                expected_px = camera.cx + camera.focal_px * line_m / x_m
                columns = np.arange(max(round(expected_px) - 10, 0), min(round(expected_px) + 11, camera.width))
                paint = np.maximum(luma[row, columns] - luma[row, columns].min() - 25, 0)
                assert np.average(columns, weights=paint) == pytest.approx(expected_px, abs=1.0)


def test_the_sky_is_blue_and_a_scenario_does_not_depend_on_the_one_before(metadrive):
    first = metadrive.start(CHANGE).render(0).wide
    assert first.u[:8].mean() > 135 > 125 > first.v[:8].mean()
    run_scenario(BEND, StraightPilot(), metadrive.start(BEND), finish=True)  # ends off the road
    np.testing.assert_array_equal(metadrive.start(CHANGE).render(0).wide.y, first.y)
