import contextlib
import math
import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.raw_frames import RawFrame, decode_raw_frame, encode_raw_frame
from selfdrive_e2e.frames import Frame
from selfdrive_e2e.geometry import Camera


def documented_message(pixels=bytes(range(12)), **changes):
    """A 4x2 frame, written from the table in docs/daemon.md."""
    fields = {
        "magic": (0, "4s", b"SDRF"),
        "version": (4, "H", 1),
        "layout": (6, "B", 0),
        "flags": (7, "B", 2),
        "width": (8, "I", 4),
        "height": (12, "I", 2),
        "frame_id": (16, "I", 9),
        "start_ns": (24, "Q", 1000),
        "end_ns": (32, "Q", 1500),
        "focal_px": (40, "d", 50.0),
        "cx": (48, "d", 1.5),
        "cy": (56, "d", 0.5),
    }
    header = bytearray(64)
    for name, (offset, code, value) in fields.items():
        struct.pack_into(f"<{code}", header, offset, changes.get(name, value))
    return bytes(header) + pixels


@pytest.mark.parametrize(("layout", "u", "v"), [(0, [8, 10], [9, 11]), (1, [8, 9], [10, 11])])
def test_the_documented_layout_is_read(layout, u, v):
    raw = decode_raw_frame(documented_message(layout=layout))
    frame = raw.frame
    assert (frame.y.tolist(), frame.u.tolist(), frame.v.tolist()) == ([[0, 1, 2, 3], [4, 5, 6, 7]], [u], [v])
    assert frame.camera == Camera(4, 2, 50, 1.5, 0.5)
    assert (frame.frame_id, frame.time_ns, raw.end_time_ns) == (9, 1000, 1500)
    assert (frame.full_range, raw.has_wide) == (False, True)


@given(st.integers(1, 33), st.integers(1, 33), st.booleans())
def test_a_padded_frame_of_any_size_survives_the_trip(width, height, flag):
    buffer = np.random.default_rng(0).integers(0, 256, 4000, np.uint8)
    sent = Frame.from_nv12(buffer, Camera.centred(width, height, 70), 48, 2000, 3, 4, full_range=flag)
    raw = decode_raw_frame(encode_raw_frame(RawFrame(sent, 5, has_wide=not flag)))
    for plane in "yuv":
        np.testing.assert_array_equal(getattr(raw.frame, plane), getattr(sent, plane))
    assert (raw.frame.camera, raw.frame.full_range, raw.has_wide) == (sent.camera, flag, not flag)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"magic": b"JPEG"}, "not a raw frame"),
        ({"version": 2}, "version 2"),
        ({"layout": 7}, "layout 7"),
        ({"width": 2**31}, "image size"),
        ({"focal_px": math.nan}, "focal length"),
        ({"cx": 1e9}, "principal point"),
        ({"start_ns": 2**63}, "times"),
        ({"pixels": bytes(11)}, "needs 12 bytes"),
        ({"pixels": bytes(13)}, "needs 12 bytes"),
    ],
)
def test_a_wrong_message_is_refused_by_cause(changes, cause):
    with pytest.raises(InputError, match=cause):
        decode_raw_frame(documented_message(**changes))


@given(st.integers(0, 63), st.binary(min_size=1, max_size=8), st.integers(0, 200))
def test_a_damaged_header_is_refused_or_gives_a_frame_inside_the_message(place, damage, length):
    data = bytearray(documented_message())
    data[place : place + len(damage)] = damage
    with contextlib.suppress(InputError):
        frame = decode_raw_frame(bytes(data[:length])).frame
        assert 64 + frame.y.size + frame.u.size + frame.v.size == len(data[:length])
