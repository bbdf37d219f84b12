import numpy as np
import pytest

from selfdrive_e2e.lane_change import LaneChange
from selfdrive_e2e.prediction import LaneChangeDirection as Direction
from selfdrive_e2e.prediction import LaneChangeState as State
from selfdrive_e2e.vehicle import VehicleState

LEFT = {"left_blinker": True, "steering_pressed": True, "steering_torque": 1.0}
RIGHT = {"right_blinker": True, "steering_pressed": True, "steering_torque": -1.0}


class Car:
    def __init__(self):
        self.lane_change = LaneChange()
        self.time_ns = 0

    def drive(self, steps, speed=20.0, probability=0.9, **vehicle):
        for _ in range(steps):
            self.time_ns += 50_000_000
            self.lane_change.update(self.time_ns, VehicleState(**vehicle), speed, probability)
        return self.lane_change.state

    def impulses(self):
        out = np.full((40, 2), np.nan, np.float32)
        self.lane_change.write_impulses(self.time_ns, 200_000_000, out)
        return np.argwhere(out).tolist()


@pytest.fixture
def car():
    return Car()


@pytest.mark.parametrize(("inputs", "direction", "column"), [(LEFT, Direction.LEFT, 0), (RIGHT, Direction.RIGHT, 1)])
def test_a_blinker_and_a_nudge_give_one_impulse_that_ages(car, inputs, direction, column):
    assert car.drive(1, **inputs) == State.PRE_LANE_CHANGE
    assert (car.lane_change.direction, car.impulses()) == (direction, [])
    for step in range(170):
        assert car.drive(1, **inputs) == State.STARTING
        assert car.impulses() == ([[39 - step // 4, column]] if step < 160 else [])


@pytest.mark.parametrize(
    ("inputs", "state"),
    [
        (LEFT | {"steering_pressed": False}, State.PRE_LANE_CHANGE),
        (LEFT | {"steering_torque": -1.0}, State.PRE_LANE_CHANGE),
        (LEFT | {"left_blind_spot": True}, State.PRE_LANE_CHANGE),
        (RIGHT | {"right_blind_spot": True}, State.PRE_LANE_CHANGE),
        (LEFT | {"right_blind_spot": True}, State.STARTING),
        (LEFT | {"right_blinker": True}, State.OFF),
        (LEFT | {"left_blinker": False}, State.OFF),
        (LEFT | {"lateral_active": False}, State.OFF),
        (LEFT | {"speed": 8.9}, State.OFF),
        (LEFT | {"speed": 9.0}, State.STARTING),
    ],
)
def test_every_condition_must_hold_to_start(car, inputs, state):
    assert car.drive(5, **inputs) == state


def test_a_blinker_left_on_from_a_slow_turn_does_not_arm_it(car):
    car.drive(5, speed=5.0, **LEFT)
    assert car.drive(5, **LEFT) == State.OFF


def test_cancelling_the_blinker_disarms_it(car):
    car.drive(5, left_blinker=True)
    assert car.drive(1) == State.OFF


@pytest.mark.parametrize(("blinker", "after"), [(False, State.OFF), (True, State.PRE_LANE_CHANGE)])
def test_it_waits_half_a_second_for_the_model_and_finishes_in_one_more(car, blinker, after):
    car.drive(2, **LEFT)
    done = {"probability": 0.01, "left_blinker": blinker}
    assert car.drive(9, **done) == State.STARTING
    assert car.drive(1, **done) == State.FINISHING
    assert car.impulses() == []
    assert car.drive(19, **done) == State.FINISHING
    assert car.drive(1, **done) == after


@pytest.mark.parametrize("probability", [0.03, None])
def test_it_gives_up_after_ten_seconds_and_does_not_start_again(car, probability):
    car.drive(2, **LEFT)
    assert car.drive(199, probability=probability, **LEFT) == State.STARTING
    assert car.drive(1, probability=probability, **LEFT) == State.OFF
    assert car.drive(20, **LEFT) == State.OFF


def test_disengaging_aborts_it(car):
    car.drive(5, **LEFT)
    assert car.drive(1, lateral_active=False, **LEFT) == State.OFF
    assert car.impulses() == []


@pytest.mark.parametrize("obstacle", [{"right_blind_spot": True}, {"lateral_active": False}])
def test_a_refused_request_is_dropped_and_not_saved_for_later(car, obstacle):
    car.lane_change.request(Direction.RIGHT)
    assert car.drive(1, **obstacle) == State.OFF
    assert car.drive(1) == State.OFF


def test_a_request_cannot_reverse_a_lane_change_under_way(car):
    car.drive(10, **LEFT)
    car.lane_change.request(Direction.RIGHT)
    car.drive(1)
    assert car.impulses() == [[37, 0]]
