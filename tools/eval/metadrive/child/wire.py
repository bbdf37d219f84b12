"""Messages on the pipes: two lengths, a JSON object, and raw pixels. Both ends use this file."""

import json
import struct
from collections.abc import Callable
from typing import Any

MAX_FIELDS_BYTES, MAX_PIXEL_BYTES = 1 << 16, 1 << 26
_LENGTHS = struct.Struct("<II")

Fields = dict[str, Any]


def encode(fields: Fields, pixels: bytes = b"") -> bytes:
    text = json.dumps(fields, allow_nan=False).encode()
    return _LENGTHS.pack(len(text), len(pixels)) + text + pixels


def receive(read: Callable[[int], bytes]) -> tuple[Fields, bytes]:
    """`read(n)` gives up to n bytes. Raises EOFError if the pipe closes, and ValueError if it holds no message."""
    fields_size, pixels_size = _LENGTHS.unpack(_exactly(read, _LENGTHS.size))
    if fields_size > MAX_FIELDS_BYTES or pixels_size > MAX_PIXEL_BYTES:
        raise ValueError(f"a message of {fields_size} + {pixels_size} bytes is too large")
    fields = json.loads(_exactly(read, fields_size))
    if not isinstance(fields, dict):
        raise ValueError("a message must be a JSON object")
    return fields, _exactly(read, pixels_size)


def _exactly(read: Callable[[int], bytes], size: int) -> bytes:
    data = bytearray()
    while len(data) < size:
        if not (part := read(size - len(data))):
            raise EOFError
        data += part
    return bytes(data)
