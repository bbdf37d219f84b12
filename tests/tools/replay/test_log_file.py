import numpy as np
import pytest
import zstandard
from hypothesis import given
from hypothesis import strategies as st

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.schema import encode_event
from selfdrive_e2e.replay import log_file
from selfdrive_e2e.replay.log_file import read_messages
from selfdrive_e2e.replay.segment_log import read_segment_log
from tests.tools.replay.routes import PACKERS, log_events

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
