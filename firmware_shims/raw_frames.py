"""Our own message for an uncompressed frame over ZMQ: a 64-byte header, then the pixels. See docs/cameras.md."""

import struct
from dataclasses import dataclass

import numpy as np

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.cameras import MAX_FOCAL_PX, MAX_TIME_NS, MIN_FOCAL_PX
from selfdrive_e2e.frames import Frame
from selfdrive_e2e.geometry import Camera

MAGIC = b"SDRF"
VERSION = 1
MAX_MESSAGE_BYTES = 16 * 2**20  # room for 4K

_HEADER = struct.Struct("<4sHBBIII4xQQddd")
_NV12, _I420 = 0, 1
_FULL_RANGE, _HAS_WIDE = 1, 2


@dataclass(frozen=True)
class RawFrame:
    frame: Frame
    end_time_ns: int
    has_wide: bool  # the rig has a wide camera, so a narrow frame is to wait for its partner


def encode_raw_frame(raw: RawFrame) -> bytes:
    frame, camera = raw.frame, raw.frame.camera
    flags = _FULL_RANGE * frame.full_range | _HAS_WIDE * raw.has_wide
    header = _HEADER.pack(
        *(MAGIC, VERSION, _I420, flags, camera.width, camera.height),
        *(frame.frame_id, frame.time_ns, raw.end_time_ns),
        *(camera.focal_px, camera.cx, camera.cy),
    )
    return b"".join([header, *(np.ascontiguousarray(plane).data for plane in (frame.y, frame.u, frame.v))])


def decode_raw_frame(data: bytes | memoryview) -> RawFrame:
    """The frame is a view of `data`."""
    if len(data) < _HEADER.size or data[:4] != MAGIC:
        raise InputError("not a raw frame: the header is missing")
    _, version, layout, flags, width, height, frame_id, start_ns, end_ns, focal_px, cx, cy = _HEADER.unpack_from(data)
    if version != VERSION:
        raise InputError(f"raw frame version {version} is not supported; this release reads version {VERSION}")
    if layout not in (_NV12, _I420):
        raise InputError(f"raw frame pixel layout {layout} is neither NV12 ({_NV12}) nor I420 ({_I420})")
    if max(start_ns, end_ns) >= MAX_TIME_NS:
        raise InputError("a raw frame's times must be under 2^62 ns")
    camera = Camera(width, height, focal_px, cx, cy)
    if not (MIN_FOCAL_PX <= focal_px <= MAX_FOCAL_PX and 0 <= cx <= width and 0 <= cy <= height):
        raise InputError(
            f"a raw frame needs a focal length of {MIN_FOCAL_PX:g} to {MAX_FOCAL_PX:g} px, "
            "and a principal point inside the image"
        )
    pixels = memoryview(data)[_HEADER.size :]
    size = width * height + 2 * ((width + 1) // 2) * ((height + 1) // 2)
    if len(pixels) != size:  # too many is as wrong as too few: padded rows would shear the picture
        raise InputError(f"a {width}x{height} raw frame needs {size} bytes of pixels, not {len(pixels)}")
    view = Frame.from_nv12 if layout == _NV12 else Frame.from_i420
    frame = view(pixels, camera, frame_id=frame_id, time_ns=start_ns, full_range=bool(flags & _FULL_RANGE))
    return RawFrame(frame, end_ns, bool(flags & _HAS_WIDE))
