"""Refuse an ONNX graph that points at other files, before any back end can follow the pointer.

Such weights escape the bundle's checksum, and let a bundle read files of its choosing. The runtime does not
depend on the `onnx` package, so this walks the protobuf wire format, entering only messages that can hold a tensor.
"""

from collections.abc import Iterator

from selfdrive_e2e.errors import InputError

MAX_DEPTH = 64
MAX_FIELDS = 1_000_000

# Field numbers from onnx.proto: message -> {field: the message it holds}.
_CHILDREN: dict[str, dict[int, str]] = {
    "model": {7: "graph", 20: "training", 25: "function"},
    "training": {1: "graph", 2: "graph"},
    "function": {7: "node", 11: "attribute"},
    "graph": {1: "node", 5: "tensor", 15: "sparse"},
    "node": {5: "attribute"},
    "attribute": {5: "tensor", 6: "graph", 10: "tensor", 11: "graph", 22: "sparse", 23: "sparse"},
    "sparse": {1: "tensor", 2: "tensor"},
    "tensor": {},
}
_EXTERNAL_DATA, _DATA_LOCATION = 13, 14
_VARINT, _BYTES = 0, 2
_FIXED_SIZES = {1: 8, 5: 4}
_MALFORMED = "the graph is not an ONNX file"


def require_self_contained(model: bytes) -> None:
    pending = [("model", memoryview(model), 0)]
    fields = 0
    while pending:
        kind, message, depth = pending.pop()
        if depth > MAX_DEPTH:
            raise InputError(f"the graph is nested more than {MAX_DEPTH} deep")
        for number, value in _fields(message):
            if (fields := fields + 1) > MAX_FIELDS:
                raise InputError(f"the graph has more than {MAX_FIELDS} fields")
            if kind == "tensor" and (number == _EXTERNAL_DATA or (number == _DATA_LOCATION and value != 0)):
                raise InputError("the graph refers to external data; a bundle must hold all its weights")
            if isinstance(value, memoryview) and (child := _CHILDREN[kind].get(number)):
                pending.append((child, value, depth + 1))


def _fields(message: memoryview) -> Iterator[tuple[int, int | memoryview]]:
    position = 0
    while position < len(message):
        key, position = _varint(message, position)
        number, wire_type = key >> 3, key & 7
        if number >= 1 << 29:  # a parser that wraps such a key would see another field than we do
            raise InputError(_MALFORMED)
        if wire_type == _VARINT:
            value, position = _varint(message, position)
            yield number, value
            continue
        if wire_type == _BYTES:
            size, position = _varint(message, position)
        elif wire_type in _FIXED_SIZES:
            size = _FIXED_SIZES[wire_type]
        else:
            raise InputError(_MALFORMED)
        if position + size > len(message):
            raise InputError(_MALFORMED)
        yield number, message[position : position + size] if wire_type == _BYTES else 0
        position += size


def _varint(message: memoryview, position: int) -> tuple[int, int]:
    value = 0
    for index, byte in enumerate(message[position : position + 10]):
        value |= (byte & 0x7F) << (7 * index)
        if byte < 0x80:
            return value, position + index + 1
    raise InputError(_MALFORMED)
