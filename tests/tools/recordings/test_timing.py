import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from selfdrive_e2e.recordings.timing import STEP_NS, Shot, resample


def resampled(times_ms, period_ms):
    shots = (Shot(number, round(time_ms * 10**6), None) for number, time_ms in enumerate(times_ms))
    return [(step, shot.number) for step, shot in resample(shots, round(period_ms * 10**6))]


@given(st.lists(st.floats(3, 400), min_size=1, max_size=40))
def test_every_step_gets_the_nearest_picture(gaps_ms):
    times_ms = np.cumsum([0, *gaps_ms])
    steps = resampled(times_ms, 40)
    assert [step for step, _ in steps] == list(range(len(steps)))
    assert abs(len(steps) * 50 - times_ms[-1]) <= 100
    for step, number in steps:
        distances_ms = np.abs(times_ms - step * STEP_NS / 1e6)
        assert distances_ms[number] <= distances_ms.min() + 2.3


def test_a_rounded_clock_does_not_vary_the_spacing_of_past_frames():
    numbers = np.array([number for _, number in resampled(np.round(np.arange(300) * 1000 / 30), 1000 / 30)])
    assert set(numbers[4:] - numbers[:-4]) == {6}


def test_a_hole_is_not_filled_with_a_frozen_picture():
    assert resampled([0, 50, 3_600_000, 3_600_050], 50) == [(0, 0), (1, 1), (72000, 2), (72001, 3)]
