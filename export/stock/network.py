"""One of openpilot's ONNX files, made fit to be part of another graph on any back end."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import onnx
from onnx import GraphProto, ModelProto, TensorProto, ValueInfoProto, inliner, numpy_helper

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.export.stock.files import read_graph
from selfdrive_e2e.export.stock.slices import read_slices

MAX_OUTPUT_VALUES = 1 << 20

_ONLY_MOVE_VALUES = ("Concat", "Identity", "Reshape", "Slice", "Split", "Transpose")


@dataclass(frozen=True)
class Network:
    path: Path
    sha256: str
    checkpoint: str  # comma's name for the weights
    model: ModelProto
    input_shapes: dict[str, tuple[int, ...]]
    output_size: int
    places: dict[str, range]  # of each output, in the flat vector


def read_network(path: Path) -> Network:
    data = read_graph(path)
    try:
        model = onnx.load_from_string(data)
    except Exception as error:  # whatever the protobuf library behind it raises
        raise InputError(f"{path} is not an ONNX file, or is a damaged one") from error
    metadata = {entry.key: entry.value for entry in model.metadata_props}
    if not isinstance(metadata.get("output_slices"), str):
        raise InputError(
            f"{path} has no output_slices in its metadata, so it is no driving model of openpilot 0.10.1 on"
        )
    try:
        slices = read_slices(metadata["output_slices"])
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    shapes = [_shape(value) for value in model.graph.output]
    if len(shapes) != 1 or len(shapes[0]) != 2 or shapes[0][0] != 1 or not 0 < shapes[0][1] <= MAX_OUTPUT_VALUES:
        raise InputError(f"{path} must have one output, a flat vector; it has {shapes!s:.80}")
    size = shapes[0][1]
    if model.functions:
        model = inliner.inline_local_functions(model)
    _drop_layout_hints(model, path)
    weights = {tensor.name for tensor in model.graph.initializer}
    inputs = {value.name: _shape(value) for value in model.graph.input if value.name not in weights}
    places = {name: range(size)[part] for name, part in slices.items()}
    checkpoint = str(metadata.get("model_checkpoint", ""))[:200]
    return Network(path, hashlib.sha256(data).hexdigest(), checkpoint, model, inputs, size, places)


def widen(model: ModelProto) -> None:
    """Turn every float16 into a float32. The weights keep their values."""
    for graph in _graphs(model.graph):
        attributes = [(node, attribute) for node in graph.node for attribute in node.attribute]
        for tensor in (*graph.initializer, *(attribute.t for _, attribute in attributes if attribute.HasField("t"))):
            if tensor.data_type == TensorProto.FLOAT16:
                tensor.CopyFrom(numpy_helper.from_array(numpy_helper.to_array(tensor).astype(np.float32), tensor.name))
        for node, attribute in attributes:
            if (node.op_type, attribute.name, attribute.i) == ("Cast", "to", TensorProto.FLOAT16):
                attribute.i = TensorProto.FLOAT
        for value in (*graph.input, *graph.output, *graph.value_info):
            if value.type.tensor_type.elem_type == TensorProto.FLOAT16:
                value.type.tensor_type.elem_type = TensorProto.FLOAT


def is_only_cast(graph: GraphProto, inputs: set[str]) -> bool:
    """Whether these inputs are only moved about and then cast, so that their own type makes no difference."""
    moved = set(inputs)
    for node in graph.node:
        if node.op_type != "Cast" and node.op_type != "Shape" and moved.intersection(node.input):
            if node.op_type not in _ONLY_MOVE_VALUES:
                return False
            moved.update(node.output)
    return True


def _shape(value: ValueInfoProto) -> tuple[int, ...]:
    """A batch of any size is taken as 1, and any other open size is 0."""
    sizes = [axis.dim_value for axis in value.type.tensor_type.shape.dim]
    return (sizes[0] or 1, *sizes[1:]) if sizes else ()


def _drop_layout_hints(model: ModelProto, path: Path) -> None:
    """tinygrad's `Contiguous` changes no value, and no other runtime knows it."""
    for graph in _graphs(model.graph):
        for node in graph.node:
            if (node.domain, node.op_type) == ("org.tinygrad", "Contiguous") and not node.attribute:
                node.domain, node.op_type = "", "Identity"
            elif node.domain not in ("", "ai.onnx"):
                raise InputError(f"{path} uses {node.op_type!r:.40} of {node.domain!r:.40}, which is not standard ONNX")
    standard = [opset.version for opset in model.opset_import if opset.domain in ("", "ai.onnx")]
    if not standard:
        raise InputError(f"{path} names no ONNX opset")
    del model.opset_import[:]
    model.opset_import.add(domain="", version=standard[0])


def _graphs(graph: GraphProto) -> Iterator[GraphProto]:
    yield graph
    for node in graph.node:
        for attribute in node.attribute:
            if attribute.HasField("g"):
                yield from _graphs(attribute.g)
