"""Protobuf's wire format, as much as it takes to look into an ONNX file without the `onnx` package."""

from collections.abc import Iterator
from typing import NamedTuple

from selfdrive_e2e.errors import InputError

MAX_FIELDS = 1_000_000

_VARINT, _BYTES = 0, 2
_FIXED_SIZES = {1: 8, 5: 4}
_MALFORMED = "the graph is not an ONNX file, or is cut short"


class Field(NamedTuple):
    number: int
    value: int | memoryview  # a view of a string or a message; 0 for a number of fixed size
    encoded: memoryview  # the whole field, with its key


def fields(message: memoryview) -> Iterator[Field]:
    position = count = 0
    while (start := position) < len(message):
        if (count := count + 1) > MAX_FIELDS:
            raise InputError(f"the graph has more than {MAX_FIELDS} fields")
        key, position = _varint(message, position)
        number, wire_type = key >> 3, key & 7
        if number >= 1 << 29:  # a parser that wraps such a key would see another field than we do
            raise InputError(_MALFORMED)
        if wire_type == _VARINT:
            value, position = _varint(message, position)
            yield Field(number, value, message[start:position])
            continue
        if wire_type == _BYTES:
            size, position = _varint(message, position)
        elif wire_type in _FIXED_SIZES:
            size = _FIXED_SIZES[wire_type]
        else:
            raise InputError(_MALFORMED)
        if (position := position + size) > len(message):
            raise InputError(_MALFORMED)
        yield Field(number, message[position - size : position] if wire_type == _BYTES else 0, message[start:position])


def encode(number: int, value: bytes) -> bytes:
    """A field that holds a string or a message."""
    return _encode_varint(number << 3 | _BYTES) + _encode_varint(len(value)) + value


def _varint(message: memoryview, position: int) -> tuple[int, int]:
    value = 0
    for index, byte in enumerate(message[position : position + 10]):
        value |= (byte & 0x7F) << (7 * index)
        if byte < 0x80:
            return value, position + index + 1
    raise InputError(_MALFORMED)


def _encode_varint(value: int) -> bytes:
    return bytes([value]) if value < 0x80 else bytes([value & 0x7F | 0x80]) + _encode_varint(value >> 7)
