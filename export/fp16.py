"""FP16 in the graph's own types, as a strongly typed TensorRT network needs it.

Only the backbone is halved: it holds nearly all the arithmetic. Eleven bits are too few for what comes after it,
where 192 m would be rounded to 12 cm and a curvature's deviation would be subnormal.
"""

from collections.abc import Iterable

import numpy as np
from onnx import NodeProto, TensorProto

from selfdrive_e2e.export.clips import Clip
from selfdrive_e2e.export.editing import Rewrite
from selfdrive_e2e.export.ranges import observe

MAX_PEAK = float(np.finfo(np.float16).max) / 8  # room for scenes that calibration did not see
_SUMS_OF_SQUARES_OR_POWERS = ("LayerNormalization", "Softmax")


def to_fp16(model: bytes, clips: Iterable[Clip]) -> bytes:
    """A node stays in float32 if it comes near overflow on `clips`."""
    graph = Rewrite(model)
    convolved = [node.output[0] for node in graph.nodes if node.op_type == "Conv"]
    backbone = graph.downstream(convolved) & graph.upstream(convolved)

    def floats(node: NodeProto) -> list[str]:
        return [name for name in (*node.input, *node.output) if graph.element_type(name) == TensorProto.FLOAT]

    nodes = [node for node in graph.nodes if node.output[0] in backbone]
    tensors = dict.fromkeys(name for node in nodes for name in floats(node))
    ranges = observe(model, {name: 0 for name in tensors if not graph.is_weight(name)}, clips)
    peaks = {name: ranges[name].peak if name in ranges else np.abs(graph.weight(name)).max() for name in tensors}
    halved = {
        node.output[0]
        for node in nodes
        if node.op_type not in _SUMS_OF_SQUARES_OR_POWERS and all(peaks[name] <= MAX_PEAK for name in floats(node))
    }

    halves: set[str] = set()

    def half(name: str) -> str:
        if name not in peaks:  # a shape or an index
            return name
        if name not in halves:
            halves.add(name)
            if graph.is_weight(name):
                graph.constant(f"{name}.half", graph.weight(name), np.float16)
            else:
                graph.add("Cast", [name], f"{name}.half", to=TensorProto.FLOAT16)
        return f"{name}.half"

    for node in graph.nodes:
        if node.output[0] not in halved:
            graph.keep(node)
            continue
        graph.keep(node, [half(name) for name in node.input], [f"{name}.half" for name in node.output])
        halves.update(node.output)
        for name in node.output:  # `finish` drops the casts that nothing reads
            graph.add("Cast", [f"{name}.half"], name, to=TensorProto.FLOAT)
    return graph.finish()


def as_on_a_gpu(model: bytes) -> bytes:
    """A twin of an FP16 graph that rounds every FP16 result, on any processor.

    A CPU without FP16 arithmetic runs a chain of FP16 nodes in float32, which hides both rounding and overflow.
    """
    graph = Rewrite(model)
    widened: dict[str, str] = {}
    for node in graph.nodes:
        for name in node.input:
            if graph.is_weight(name) and graph.element_type(name) == TensorProto.FLOAT16 and name not in widened:
                widened[name] = graph.constant(f"{name}.float", graph.weight(name))
        inputs = [widened.get(name, name) for name in node.input]
        if graph.element_type(node.output[0]) != TensorProto.FLOAT16:
            graph.keep(node, inputs)
            continue
        exact = inputs if node.op_type == "Cast" else [f"{name}.exact" for name in node.output]
        if node.op_type != "Cast":
            graph.keep(node, inputs, exact)
        for source, name in zip(exact, node.output, strict=True):
            rounded = graph.add("Cast", [source], f"{name}.rounded", to=TensorProto.FLOAT16)
            graph.add("Cast", [rounded], name, to=TensorProto.FLOAT)
    return graph.finish()
