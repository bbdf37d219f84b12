"""The GPS in GoPro's GPMF packets. ExifTool's releases disagree on the unit of its speed, and older ones lack GPS9."""

import struct
from collections.abc import Iterator

import numpy as np

from selfdrive_e2e.recordings.telemetry.track import Row

_INTEGERS = {b"l": ">i4", b"L": ">u4", b"s": ">i2", b"S": ">u2"}
_SAMPLES = {b"GPS5": struct.Struct(">5i"), b"GPS9": struct.Struct(">7i2H")}  # the ninth is the fix
_LOCKED = 2  # a fix in two dimensions or more


def fixes_in(packet: bytes, start_s: float, duration_s: float) -> list[Row]:
    """A packet's samples are spread evenly over its time."""
    devices = (content for key, _, content in _entries(packet) if key == b"DEVC")
    for stream in (content for device in devices for key, _, content in _entries(device) if key == b"STRM"):
        entries = {key: (kind, content) for key, kind, content in _entries(stream)}
        scales, fix = (_integers(*entries.get(key, (b"", b""))) for key in (b"SCAL", b"GPSF"))
        for key in _SAMPLES.keys() & entries.keys():
            layout, content = _SAMPLES[key], entries[key][1]
            if len(scales) < 4 or min(scales[:4]) <= 0 or len(content) % layout.size:
                continue
            rows, count = [], len(content) // layout.size
            for place, sample in enumerate(layout.iter_unpack(content)):
                row = {name: sample[at] / scales[at] for name, at in (("latitude", 0), ("longitude", 1), ("speed", 3))}
                locked = [*sample[8:], *fix, _LOCKED][0] >= _LOCKED
                rows.append((row if locked else {"fix": 0.0}) | {"time": start_s + duration_s * place / count})
            return rows
    return []


def _entries(data: bytes) -> Iterator[tuple[bytes, bytes, bytes]]:
    """Each key, type and content. Contents are padded to four bytes."""
    start = 0
    while start + 8 <= len(data):
        key, kind, size, count = struct.unpack_from(">4scBH", data, start)
        yield key, kind, data[start + 8 : start + 8 + size * count]
        start += 8 + (size * count + 3) // 4 * 4


def _integers(kind: bytes, content: bytes) -> list[int]:
    dtype = np.dtype(_INTEGERS.get(kind, "u1"))
    return np.frombuffer(content, dtype, len(content) // dtype.itemsize).tolist()
