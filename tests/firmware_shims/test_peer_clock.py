import numpy as np
import pytest

from selfdrive_e2e.firmware_shims.peer_clock import PeerClock

MS, HOUR = 10**6, 3600 * 10**9
START = 100 * HOUR


def errors_ms(clock, peer_from_local, sent, delays):
    """Send at each of our times, and give the estimate's error after each arrival."""
    errors = []
    for sent_ns, arrival_ns in zip(sent, np.maximum.accumulate(np.add(sent, delays)).tolist(), strict=True):
        clock.observe(peer_from_local(sent_ns), arrival_ns)
        errors.append((arrival_ns + clock.offset_ns - peer_from_local(arrival_ns)) / MS)
    return np.array(errors)


def at_100_hz(start_ns, count):
    return list(range(start_ns, start_ns + count * 10 * MS, 10 * MS))


@pytest.mark.parametrize("offset_ns", [0, 50 * HOUR, -99 * HOUR])
@pytest.mark.parametrize("drift", [0, 500e-6, -500e-6])
def test_a_clock_ahead_behind_or_drifting_is_followed_through_jitter(offset_ns, drift):
    delays = MS + np.random.default_rng(1).exponential(8 * MS, 6000).astype(int)
    peer = lambda ns: ns + offset_ns + round((ns - START) * drift)  # noqa: E731
    errors = errors_ms(PeerClock(), peer, at_100_hz(START, 6000), delays)
    assert errors.max() < 0  # never ahead: a message cannot be stamped before it was sent
    assert errors[100:].min() > -5


@pytest.mark.parametrize(
    ("jump_ns", "pause_ns"),
    [(-99 * HOUR, 0), (HOUR, 0), (-HOUR, HOUR), (-400 * MS, 400 * MS)],
    ids=["rebooted", "set forward", "slept", "paused"],
)
def test_a_jump_is_followed_from_its_first_message(jump_ns, pause_ns):
    clock = PeerClock()
    errors_ms(clock, lambda ns: ns, at_100_hz(START, 100), MS)
    errors = errors_ms(clock, lambda ns: ns + jump_ns, at_100_hz(START + 1000 * MS + pause_ns, 5), MS)
    assert errors == pytest.approx(-1)


def test_a_queue_that_builds_up_is_not_taken_for_the_peers_time():
    delays = np.arange(200) * 5 * MS  # to 1 s
    assert errors_ms(PeerClock(), lambda ns: ns, at_100_hz(START, 200), delays).min() > -4


def test_a_stall_is_forgotten_once_its_backlog_has_arrived():
    delays = np.zeros(300, int)
    delays[100] = 1000 * MS
    assert errors_ms(PeerClock(), lambda ns: ns, at_100_hz(START, 300), delays)[200:] == pytest.approx(0)
