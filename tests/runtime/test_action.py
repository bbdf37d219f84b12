import pytest
from hypothesis import given
from hypothesis import strategies as st

from selfdrive_e2e.action import Action, grade_confidence, limit_action

wishes = st.floats(allow_nan=False, allow_infinity=False, width=32)


@given(st.lists(st.tuples(wishes, wishes), min_size=20, max_size=40), st.floats(1.0, 60.0))
def test_no_wish_breaks_the_limits(sequence, speed):
    previous = Action()
    for curvature, accel in sequence:
        action = limit_action(previous, curvature, accel, speed, 0.05)
        assert abs(action.curvature) <= 0.2
        assert abs(action.curvature) * speed**2 <= 3.0 + 1e-9
        assert abs(action.curvature - previous.curvature) * speed**2 / 0.05 <= 5.0 + 1e-9
        assert -3.5 <= action.accel <= 2.0
        previous = action


@pytest.mark.parametrize(("speed", "limit"), [(20.0, 3.0 / 400), (2.0, 0.2)])
@pytest.mark.parametrize("sign", [-1, 1])
def test_the_limits_can_be_reached(speed, limit, sign):
    action = Action()
    for _ in range(13):
        action = limit_action(action, sign, 0.0, speed, 0.05)
    assert action.curvature == pytest.approx(sign * limit)


def test_a_gentle_wish_passes_unchanged():
    assert limit_action(Action(0.001), 0.0012, -1.0, 20.0, 0.05) == Action(0.0012, -1.0, False)


def test_curvature_is_held_at_a_standstill():
    assert limit_action(Action(0.05), -0.1, 0.0, 0.29, 0.05).curvature == 0.05
    assert limit_action(Action(0.05), -0.1, 0.0, 0.31, 0.05).curvature == -0.1


@pytest.mark.parametrize(("speed", "accel", "stop"), [(0.1, -0.5, True), (0.1, 0.5, False), (5.0, -3.0, False)])
def test_it_stops_only_when_at_rest_and_not_moving_off(speed, accel, stop):
    assert limit_action(Action(), 0.0, accel, speed, 0.05).should_stop is stop


@pytest.mark.parametrize(
    ("road_prob", "curvature_std", "speed", "grade"),
    [
        (0.95, 0.001, 10.0, "green"),
        (0.95, 0.001, 25.0, "yellow"),
        (0.95, 0.001, 35.0, "red"),
        (0.7, 0.001, 10.0, "yellow"),
        (0.3, 0.001, 10.0, "red"),
        (0.95, 2.0, 0.0, "red"),
        (0.95, -0.001, 10.0, "red"),
    ],
)
def test_green_needs_a_road_and_a_sure_lateral_acceleration(road_prob, curvature_std, speed, grade):
    assert grade_confidence(road_prob, curvature_std, speed) == grade
