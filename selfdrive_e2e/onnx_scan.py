"""Refuse an ONNX graph that points at other files, before any back end can follow the pointer.

Such weights escape the bundle's checksum, and let a bundle read files of its choosing. The runtime does not
depend on the `onnx` package, so this walks the protobuf wire format, entering only messages that can hold a tensor.
"""

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.protobuf import MAX_FIELDS, fields

MAX_DEPTH = 64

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


def require_self_contained(model: bytes) -> None:
    pending = [("model", memoryview(model), 0)]
    count = 0
    while pending:
        kind, message, depth = pending.pop()
        if depth > MAX_DEPTH:
            raise InputError(f"the graph is nested more than {MAX_DEPTH} deep")
        for number, value, _ in fields(message):
            if (count := count + 1) > MAX_FIELDS:
                raise InputError(f"the graph has more than {MAX_FIELDS} fields")
            if kind == "tensor" and (number == _EXTERNAL_DATA or (number == _DATA_LOCATION and value != 0)):
                raise InputError("the graph refers to external data; a bundle must hold all its weights")
            if isinstance(value, memoryview) and (child := _CHILDREN[kind].get(number)):
                pending.append((child, value, depth + 1))
