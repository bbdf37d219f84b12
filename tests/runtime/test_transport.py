import pytest
from hypothesis import given
from hypothesis import strategies as st

from selfdrive_e2e.frames import Frame
from selfdrive_e2e.geometry import Camera
from selfdrive_e2e.transport import Exposure, Pairer


def pairer_with(narrow_ms=(), wide_ms=(), pairer=None):
    pairer = pairer or Pairer()
    pairer.expects_wide = True
    for times_ms, wide in ((narrow_ms, False), (wide_ms, True)):
        for time_ms in times_ms:
            frame = Frame.from_i420(bytes(6), Camera.centred(2, 2, 1), time_ns=time_ms * 10**6)
            pairer.add(Exposure(frame, 0), wide=wide)
    return pairer


def take_ms(pairer):
    capture = pairer.take()
    return capture and (capture.narrow.frame.time_ns // 10**6, capture.wide.frame.time_ns // 10**6)


def test_the_newest_match_wins_and_older_ones_are_never_handed_out():
    pairer = pairer_with([0, 50, 100], [1, 51])
    assert [take_ms(pairer), take_ms(pairer)] == [(50, 51), None]
    assert pairer.waits_for_wide
    assert pairer.silence() == "no frames from the wide camera"
    assert take_ms(pairer_with([], [101], pairer)) == (100, 101)


def test_a_clock_that_restarts_is_followed():
    pairer = pairer_with([9000, 0], [9050, 0])
    assert [take_ms(pairer), take_ms(pairer)] == [(0, 0), None]


def test_one_camera_needs_no_partner():
    pairer = pairer_with([0, 50])
    pairer.expects_wide = False
    capture = pairer.take()
    assert (capture.narrow.frame.time_ns, capture.wide, pairer.take()) == (50 * 10**6, None, None)


@pytest.mark.parametrize(
    ("narrow_ms", "wide_ms", "cause"),
    [
        ([0], [], "from the wide camera"),
        ([0], [50, 100, 150, 200], "from the narrow camera"),
        ([], [], "from the cameras"),
        ([0], [900], "out of sync"),
    ],
)
def test_silence_names_the_camera_at_fault(narrow_ms, wide_ms, cause):
    pairer = pairer_with(narrow_ms, wide_ms)
    assert pairer.take() is None
    assert cause in pairer.silence()


@given(st.lists(st.tuples(st.booleans(), st.booleans()), max_size=30), st.integers(0, 2), st.integers(-10, 10))
def test_exactly_the_moments_that_both_cameras_delivered_are_paired(delivered, wide_lag, skew_ms):
    pairer, paired = Pairer(), []
    for tick in range(len(delivered) + wide_lag):
        late = tick - wide_lag
        narrow = [50 * tick] if tick < len(delivered) and delivered[tick][0] else []
        wide = [50 * late + skew_ms] if late >= 0 and delivered[late][1] else []
        paired.append(take_ms(pairer_with(narrow, wide, pairer)))
    expected = [(50 * tick, 50 * tick + skew_ms) for tick, both in enumerate(delivered) if all(both)]
    assert list(filter(None, paired)) == expected
