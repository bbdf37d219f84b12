import numpy as np
import pytest
import zstandard
from hypothesis import given
from hypothesis import strategies as st

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.schema import encode_event
from selfdrive_e2e.recordings import log_file
from selfdrive_e2e.recordings.log_file import read_messages
from selfdrive_e2e.recordings.segment_log import read_segment_log
from tests.tools.replay.routes import PACKERS, START_NS, log_events

# The long list makes a message of several Cap'n Proto segments.
EVENTS = [*log_events(), encode_event("cameraOdometry", 1, {"trans": [1.0] * 9000}), *log_events(1)]
LOG = b"".join(EVENTS)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("log") / "rlog.bz2"


@pytest.mark.parametrize("pack", PACKERS.values(), ids=PACKERS)
def test_compression_is_known_by_content(path, pack):
    path.write_bytes(pack(LOG[:1001]) + pack(LOG[1001:]))
    assert list(read_messages(path, pytest.fail)) == EVENTS


@given(st.integers(0, len(LOG)))
def test_a_cut_off_log_keeps_exactly_its_whole_messages(path, size):
    path.write_bytes(LOG[:size])
    ends = np.cumsum([0, *map(len, EVENTS)])
    warnings = []
    assert list(read_messages(path, warnings.append)) == EVENTS[: np.sum(ends <= size) - 1]
    assert bool(warnings) == (size not in ends)


@pytest.mark.parametrize("packer", ["bz2", "zst"])
def test_a_cut_off_compressed_log_is_reported(path, packer):
    path.write_bytes(PACKERS[packer](LOG) + PACKERS[packer](LOG)[:-20])
    warnings = []
    assert list(read_messages(path, warnings.append))[: len(EVENTS)] == EVENTS
    assert "cut short" in warnings[0]


@given(st.lists(st.tuples(st.integers(0, 2000), st.integers(0, 255)), min_size=1, max_size=8))
def test_damage_costs_no_earlier_message(path, changes):
    tail = bytearray(b"".join(log_events(1)))
    for place, value in changes:
        tail[place] = value
    path.write_bytes(b"".join(log_events()) + tail)
    kept = {message for _, message in read_segment_log(path, lambda _: None).events}
    assert len(kept & set(log_events())) == 14


def test_a_log_that_expands_past_the_limit_is_refused(path, monkeypatch):
    monkeypatch.setattr(log_file, "MAX_LOG_BYTES", 2**20)
    path.write_bytes(zstandard.compress(LOG * 100))
    with pytest.raises(InputError, match="more than the 1 MiB"):
        list(read_messages(path, pytest.fail))


def test_a_message_that_is_unpacked_in_many_pieces_is_whole(path):
    message = encode_event("cameraOdometry", 1, {"trans": np.arange(50_000.0).tolist()})
    path.write_bytes(b"".join(zstandard.compress(message[at : at + 333]) for at in range(0, len(message), 333)))
    assert list(read_messages(path, pytest.fail)) == [message]


@pytest.mark.parametrize(
    ("service", "time_ns", "fields"),
    [
        ("roadEncodeIdx", 1, {"segmentId": 12, "frameId": 2**32 - 1}),
        ("roadEncodeIdx", 1, {"segmentId": 12, "timestampSof": 2**64 - 1}),
        ("roadEncodeIdx", 2**63, {"segmentId": 12}),
        ("carState", 2**63, {}),
    ],
)
def test_a_frame_number_or_time_too_large_to_count_on_from_is_damage(path, service, time_ns, fields):
    path.write_bytes(b"".join([*log_events(), encode_event(service, time_ns, fields)]))
    warnings = []
    log = read_segment_log(path, warnings.append)
    assert log.index("fcamera")[13] == (13, START_NS + 13 * 50_000_000)
    assert len(log.events) == 14
    assert "damaged messages" in warnings[0]
