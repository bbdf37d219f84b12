"""A bundle as one ONNX file: the manifest and the reference in its metadata, and a doc string on each tensor.

Packing only appends fields, and unpacking takes them off again. So both forms of a bundle hold the very same graph,
with one checksum, to which its scores and cached engines belong.
"""

import base64
import json
import zlib
from collections.abc import Callable, Mapping

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.manifest import Manifest
from selfdrive_e2e.protobuf import encode, fields
from selfdrive_e2e.tensor_docs import describe_model, describe_tensor

SUFFIX = ".onnx"
MAGIC = b"\x08"  # the key of `ir_version`, which every ONNX file begins with
PREFIX = b"selfdrive_e2e."

_REFERENCE, _CRC = b"reference.v1", b"metadata_crc32"

# Field numbers from onnx.proto.
_MODEL_DOC, _GRAPH, _METADATA = 6, 7, 14
_INPUT, _OUTPUT = 11, 12
_NAME, _TENSOR_DOC = 1, 3
_KEY, _VALUE = 1, 2


def pack(manifest: Manifest, model: bytes, reference: bytes | None) -> bytes:
    def documented(tensor: memoryview) -> bytes:
        name = _text(tensor, _NAME).decode(errors="replace")
        return bytes(tensor) + encode(_TENSOR_DOC, describe_tensor(manifest, name).encode())

    entries = {
        name.encode(): json.dumps(value, ensure_ascii=False).encode()
        for name, value in manifest.model_dump(mode="json").items()
    }
    if reference is not None:
        entries[_REFERENCE] = base64.b64encode(reference)
    entries[_CRC] = _checksum(entries)
    metadata = (encode(_METADATA, encode(_KEY, PREFIX + key) + encode(_VALUE, text)) for key, text in entries.items())
    doc = encode(_MODEL_DOC, describe_model(manifest).encode())
    return b"".join([_edit_tensors(memoryview(model), documented), doc, *metadata])


def unpack(data: bytes) -> tuple[bytes, bytes, bytes | None]:
    """The manifest as JSON, the graph as it was before packing, and the reference if there is one."""
    entries, rest = {}, []
    for number, value, encoded in fields(memoryview(data)):
        if number == _METADATA and isinstance(value, memoryview) and (key := _text(value, _KEY)).startswith(PREFIX):
            entries[key.removeprefix(PREFIX)] = _text(value, _VALUE)
        else:
            rest.append(encoded)
    if not entries:
        raise InputError(
            "not a bundle: this ONNX file lacks the metadata that `selfdrive-e2e export` writes. "
            "If it is openpilot's own model, `selfdrive-e2e convert` makes a bundle of it"
        )
    if entries.pop(_CRC, None) != _checksum(entries):
        raise InputError("the metadata does not match its checksum: it is damaged, or has been edited")
    reference = base64.b64decode(entries[_REFERENCE]) if _REFERENCE in entries else None
    # A name with a dot is no field of the manifest: a later layout of the reference, say.
    manifest = b"{%s}" % b",".join(b'"%s":%s' % entry for entry in entries.items() if b"." not in entry[0])
    model = memoryview(_without_last(memoryview(b"".join(rest)), _MODEL_DOC))
    return manifest, _edit_tensors(model, lambda tensor: _without_last(tensor, _TENSOR_DOC)), reference


def _edit_tensors(model: memoryview, edit: Callable[[memoryview], bytes]) -> bytes:
    return _edit(model, (_GRAPH,), lambda graph: _edit(graph, (_INPUT, _OUTPUT), edit))


def _edit(message: memoryview, numbers: tuple[int, ...], edit: Callable[[memoryview], bytes]) -> bytes:
    return b"".join(
        encode(number, edit(value)) if number in numbers and isinstance(value, memoryview) else encoded
        for number, value, encoded in fields(message)
    )


def _without_last(message: memoryview, number: int) -> bytes:
    """Of a field that comes twice, parsers take the last. So the graph's own doc string may lie under ours."""
    found = list(fields(message))
    last = max((index for index, field in enumerate(found) if field.number == number), default=None)
    return b"".join(field.encoded for index, field in enumerate(found) if index != last)


def _text(message: memoryview, number: int) -> bytes:
    values = [field.value for field in fields(message) if field.number == number]
    return bytes(values[-1]) if values and isinstance(values[-1], memoryview) else b""


def _checksum(entries: Mapping[bytes, bytes]) -> bytes:
    """What a zip's CRCs do for the other form."""
    return b"%d" % zlib.crc32(b"".join(b"%s=%s\n" % entry for entry in sorted(entries.items())))
