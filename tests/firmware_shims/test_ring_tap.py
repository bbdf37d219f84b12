from contextlib import closing

import pytest

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.releases import DEFAULT_RELEASE
from selfdrive_e2e.firmware_shims.ring_tap import RingTap
from tests.firmware_shims.trees import own_rings

msgq = pytest.importorskip("msgq", reason="msgq runs only on Linux")

RING_BYTES = 4096


@pytest.fixture
def ring(monkeypatch):
    with own_rings(monkeypatch):
        path = DEFAULT_RELEASE.ring_path("ring")
        path.parent.mkdir()
        yield path


def message(number):
    return bytes([number % 251]) * (1 + number * 37 % 300)


def test_a_tap_reads_what_a_subscriber_does_over_many_laps(ring):
    with closing(RingTap(ring)) as tap:
        assert tap.read() == []
        publisher = msgq.pub_sock("ring", RING_BYTES)
        subscriber = msgq.sub_sock("ring", segment_size=RING_BYTES)
        for number in range(0, 1000, 5):
            burst = [message(number + offset) for offset in range(number % 4)]
            for data in burst:
                publisher.send(data)
            assert tap.read() == msgq.drain_sock_raw(subscriber) == burst


def test_a_tap_reads_the_ring_of_a_fork_with_more_reader_slots(ring, tmp_path):
    publisher = msgq.pub_sock("ring", RING_BYTES)
    with closing(RingTap(tmp_path / "wider", RING_BYTES)) as tap:
        publisher.send(b"hello")
        content = ring.read_bytes()
        (tmp_path / "wider").write_bytes(content[:-RING_BYTES].ljust(24 + 64 * 24, b"\0") + content[-RING_BYTES:])
        assert tap.read() == [b"hello"]


def test_a_tap_starts_at_the_present_and_leaves_the_ring_as_it_was(ring):
    publisher = msgq.pub_sock("ring", RING_BYTES)
    publisher.send(b"past")
    with closing(RingTap(ring)) as tap:
        publisher.send(b"present")
        before = ring.read_bytes()
        assert tap.read() == [b"present"]
    assert ring.read_bytes() == before
    assert before[:8] == bytes(8)  # the count of readers


@pytest.mark.parametrize("missed", [30, 36, 37, 100])
def test_a_tap_that_may_have_been_overtaken_gives_nothing_stale_and_recovers(ring, missed):
    publisher = msgq.pub_sock("ring", RING_BYTES)
    with closing(RingTap(ring)) as tap:
        for number in range(missed):
            publisher.send(bytes([number]) * 100)
        assert tap.read() == []
        publisher.send(b"next")
        assert tap.read() == [b"next"]


def test_a_tap_outlives_a_ring_that_is_emptied_or_replaced(ring):
    msgq.pub_sock("ring", RING_BYTES).send(b"first")
    with closing(RingTap(ring)) as tap:
        ring.write_bytes(b"")
        assert tap.read() == []
        ring.unlink()
        msgq.pub_sock("ring", RING_BYTES).send(b"second")
        assert tap.read() == [b"second"]


def test_rings_of_another_build_of_msgq_are_refused_untouched(ring):
    from selfdrive_e2e.firmware_shims.msgq_transport import MsgqBus

    foreign = bytes(250 * 1024 + 8 * (3 + 3 * 7))  # seven reader slots
    ring.with_name("carState").write_bytes(foreign)
    with pytest.raises(InputError, match="carState was made by another build of msgq"):
        MsgqBus(["modelV2"], ["carState"])
    assert [path.read_bytes() for path in ring.parent.iterdir()] == [foreign]
