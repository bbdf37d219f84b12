"""The car's state that a Tesla stores with each picture, as a protobuf message in an H.264 SEI unit."""

import re
from functools import cache
from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from google.protobuf.message import DecodeError

from selfdrive_e2e.recordings.telemetry.track import Row

# Numbers and types from Tesla's dashcam.proto. Its wheel angle is left, since it does not say which side is positive.
_FIELDS = {"gear": (2, "INT32"), "speed": (4, "FLOAT"), "latitude": (11, "DOUBLE"), "longitude": (12, "DOUBLE"),
           "heading": (13, "DOUBLE")}  # fmt: skip
_REVERSE = 2
_UNIT = re.compile(rb"\x06\x05.B+i(.*)\x80", re.S)  # SEI, user data, its size, Tesla's mark, and the stop bit
_MAX_UNIT_BYTES = 1024


def state_in(packet: memoryview) -> Row | None:
    """`packet` is one picture as an MP4 holds it: units that each follow their length."""
    start = 0
    while start + 4 < len(packet):
        size, start = int.from_bytes(packet[start : start + 4]), start + 4
        if size <= _MAX_UNIT_BYTES and (found := _UNIT.fullmatch(bytes(packet[start : start + size]))):
            try:
                state = _message_type().FromString(found[1].replace(b"\0\0\3", b"\0\0"))
            except DecodeError:
                return None
            row = {name: getattr(state, name) for name in _FIELDS}
            return {"reverse": float(row.pop("gear") == _REVERSE), **row}
        start += size
    return None


@cache
def _message_type() -> Any:
    file, pool = descriptor_pb2.FileDescriptorProto(name="tesla.proto"), descriptor_pool.DescriptorPool()
    fields = file.message_type.add(name="State").field
    for name, (number, kind) in _FIELDS.items():
        fields.add(name=name, number=number, type=f"TYPE_{kind}", label="LABEL_OPTIONAL")
    pool.Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("State"))
