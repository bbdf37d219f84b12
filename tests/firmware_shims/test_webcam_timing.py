import numpy as np
import pytest

from selfdrive_e2e.firmware_shims.webcam_timing import Cadence, Partner


def stamps(fps, count, jitter_ms=4.0, start_ms=0.0, seed=0):
    jitter = np.random.default_rng(seed).uniform(-jitter_ms, jitter_ms, count)
    return np.round(1e12 + 1e6 * (start_ms + np.arange(count) * 1000 / fps + jitter)).astype(int).tolist()


def steps(times_ns, fps, lost=()):
    """For each step, the number of its frame."""
    cadence = Cadence(fps, 20.0)
    chosen = [(cadence.step_number(time_ns), n) for n, time_ns in enumerate(times_ns) if n not in lost]
    return {step: n for step, n in chosen if step is not None}


@pytest.mark.parametrize(("nominal", "true"), [(20, 20), (25, 25), (30, 30), (30, 29.97), (30, 30.3), (60, 59.94)])
def test_no_step_is_skipped_and_the_past_frame_is_always_one_that_was_used(nominal, true):
    chosen = steps(stamps(true, 60 * nominal, jitter_ms=150 / nominal), nominal)
    assert list(chosen) == list(range(1200))
    assert {chosen[step] - chosen[step - 4] for step in range(4, 1200)} == {nominal // 5}


def test_a_lost_frame_is_a_dropped_step_only_if_it_would_have_been_used():
    times_ns = stamps(30, 300)
    whole = steps(times_ns, 30)
    unused = next(n for n in range(100, 110) if n not in whole.values())
    assert steps(times_ns, 30, lost={unused, whole[150]}) == {step: n for step, n in whole.items() if step != 150}


@pytest.mark.parametrize("true_fps", [7.5, 15, 19, 24, 36])
def test_steps_keep_counting_true_time_when_the_camera_leaves_its_rate(true_fps):
    times_ns = stamps(true_fps, round(30 * true_fps))  # as auto-exposure does in the dark
    chosen = steps(times_ns, 30)
    assert max(chosen) == pytest.approx(600, rel=0.025)
    assert len(chosen) <= len(times_ns)


def test_steps_count_on_through_a_pause_and_never_go_back():
    times_ns = stamps(30, 30, 0) + stamps(30, 30, 0, start_ms=3010) + stamps(30, 30, 0)
    chosen = steps(times_ns, 30)
    assert chosen[60] == 30
    assert list(chosen) == [*range(20), *range(60, 100)]


@pytest.mark.parametrize("start_ms", [0, 8, 16.7, -16.7, 25])
@pytest.mark.parametrize(("wide_fps", "most_swaps"), [(30, 1), (30.03, 3)])
def test_two_free_cameras_pair_closely_and_keep_their_partners(start_ms, wide_fps, most_swaps):
    narrow, wide = stamps(30, 1800, 1.0), np.array(stamps(wide_fps, 1900, 1.0, start_ms - 100, seed=1))
    partner, partners = Partner(), []
    for time_ns in narrow:
        arrived = int(np.searchsorted(wide, time_ns))
        while (index := partner.choose(time_ns, wide[arrived - 2 : arrived].tolist(), 1e9 / 30)) is None:
            arrived += 1
        partners.append(arrived - 2 + index)
    assert np.abs(wide[partners] - narrow).max() <= 20e6
    assert np.count_nonzero(np.diff(partners) != 1) <= most_swaps


def test_a_frame_from_another_moment_is_no_partner():
    assert Partner().choose(10**9, [10**9 - 33_000_000, 10**9 + 33_000_000], 1e9 / 30) is None
