from dataclasses import replace

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from selfdrive_e2e.drives.vehicle import TICK_S, VehicleModel, Vehicles

COUNT = 16
ZERO = np.zeros(COUNT)
SEEDS, SPEEDS = st.integers(0, 1000), st.floats(1.0, 38.0)


def cars(seed, speed_mps, curvature=0.0, **changes):
    model = replace(VehicleModel.random(np.random.default_rng(seed), COUNT), **changes)
    return Vehicles(model, np.tile([0, 0, 0, speed_mps], (COUNT, 1)), ZERO + curvature)


@settings(max_examples=12, deadline=None)
@given(SEEDS, SPEEDS)
def test_the_inverse_command_gives_the_wanted_curvature_after_the_declared_delay(seed, speed_mps):
    fleet, wanted = cars(seed, speed_mps), min(1.5 / speed_mps**2, 0.05)
    command = fleet.model.command_for(ZERO + wanted, fleet.speed_mps)
    fleet.advance(command, ZERO, 160)
    # A delayed step in curvature is a delayed ramp in course.
    lag_s = 160 * TICK_S - fleet.poses[:, 2] / (wanted * speed_mps)
    np.testing.assert_allclose(lag_s, fleet.model.steering_delay_s(fleet.speed_mps), atol=0.002)


def test_a_settled_car_drives_a_circle_to_the_right():
    fleet = cars(0, 15.0, 1 / 100)
    fleet.advance(fleet.model.command_for(ZERO + 1 / 100, fleet.speed_mps), ZERO, 200)
    np.testing.assert_allclose(np.hypot(fleet.poses[:, 0], fleet.poses[:, 1] - 100), 100, atol=0.01)


def test_gain_wind_and_bank_each_bend_an_uncorrected_path():
    calm = {"steering_gain": ZERO + 1, "wind_mps2": ZERO, "bank_rad": ZERO}
    courses = {}
    for name, value in {"": 0, "steering_gain": 1.2, "wind_mps2": 0.5, "bank_rad": 0.05}.items():
        fleet = cars(1, 25.0, **(calm | ({name: ZERO + value} if name else {})))
        fleet.advance(ZERO + 0.002, ZERO, 100)
        courses[name] = fleet.poses[:, 2]
    np.testing.assert_allclose(courses["steering_gain"], 1.2 * courses[""], rtol=1e-6)
    assert (courses["wind_mps2"] > courses[""]).all() and (courses["bank_rad"] > courses[""]).all()


def test_acceleration_lags_and_a_braking_car_stops_without_reversing():
    fleet = cars(2, 10.0)
    fleet.advance(ZERO, ZERO + 1, 100)
    np.testing.assert_allclose(fleet.speed_mps, 15 - fleet.model.drive_lag_s, atol=0.01)
    fleet.advance(ZERO + 0.01, ZERO - 4, 200)
    stopped = fleet.poses.copy()
    fleet.advance(ZERO + 0.05, ZERO - 4, 20)
    assert not fleet.speed_mps.any()
    np.testing.assert_array_equal(fleet.poses, stopped)
