import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from selfdrive_e2e.history import TimeRing


@given(st.lists(st.integers(25, 300), min_size=1, max_size=120), st.integers(0, 1000))
def test_the_ring_answers_like_a_search_of_everything_ever_pushed(intervals, age):
    ring = TimeRing((1,), np.int64, span_ns=1000, period_ns=50)
    times = np.cumsum(intervals).tolist()
    for time in times:
        ring.push(time, np.array([time]))
    wanted = times[-1] - age
    closest = min(times, key=lambda time: abs(time - wanted))

    found = ring.nearest(wanted)
    if abs(closest - wanted) > 75 or wanted < times[0] - 25:
        assert found is None
    else:
        assert (found[0], found[1].item()) == (closest, closest)


def test_a_fast_source_does_not_shorten_the_span():
    ring = TimeRing((1,), np.int64, span_ns=1000, period_ns=50)
    for time in range(3001):
        ring.push(time, np.array([time]))
    assert ring.nearest(2000)[1] == 2000
