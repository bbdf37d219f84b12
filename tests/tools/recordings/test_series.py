import math

from hypothesis import given
from hypothesis import strategies as st

from selfdrive_e2e.recordings.series import Series

TIMES = st.integers(-10, 40).map(lambda tenths: tenths / 10) | st.floats(-1, 4)


@given(st.lists(st.tuples(TIMES, st.floats(-50, 50)), max_size=6), TIMES)
def test_one_value_is_what_an_array_of_times_gives(rows, time_s):
    series = Series.of(rows)
    expected = series.at([time_s]).item()
    assert series.value_at(time_s) == (None if math.isnan(expected) else expected)
