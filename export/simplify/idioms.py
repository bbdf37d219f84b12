"""The traced nodes, with the exporter's ways of writing one operation as several read back as one."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from onnx import NodeProto, helper

from selfdrive_e2e.export.editing import Rewrite, attribute
from selfdrive_e2e.export.simplify.operators import MAX_SMALL

SOFTPLUS_THRESHOLD = 20.0  # PyTorch's, above which softplus(x) is x


@dataclass(frozen=True)
class Operation:
    """`Linear` is a product with a matrix of weights, along the last axis, and perhaps a bias."""

    operator: str
    inputs: list[str]
    node: NodeProto  # the last of those that it stands for
    attributes: dict[str, Any] = field(default_factory=dict)


def operations(graph: Rewrite) -> list[Operation]:
    """Those that the outputs need, in running order."""
    needed, found = set(graph.outputs), []
    for node in reversed(graph.nodes):
        if needed.intersection(node.output):
            found.append(_read(graph, node))
            needed.update(found[-1].inputs)
    return found[::-1]


def _read(graph: Rewrite, node: NodeProto) -> Operation:
    def written(operator: str, name: str) -> list[str]:
        writer = graph.writers.get(name)
        return list(writer.input) if writer is not None and writer.op_type == operator else []

    def is_weight(name: str, rank: int) -> bool:
        return graph.is_weight(name) and len(graph.shape(name)) == rank

    def is_bias(name: str) -> bool:
        return is_weight(name, 1) and graph.shape(name) == graph.shape(node.output[0])[-1:]

    attributes = {found.name: helper.get_attribute_value(found) for found in node.attribute}
    match node.op_type, list(node.input):
        case "Mul", [x, gate] if written("Sigmoid", gate) == [x]:
            return Operation("Silu", [x], node)
        case "Mul", [x, inverse] if (divisor := written("Reciprocal", inverse)) and len(graph.readers[inverse]) == 1:
            if math.prod(graph.shape(x)) <= MAX_SMALL:  # dividing is slower than multiplying
                return Operation("Div", [x, *divisor], node)
        case "Div", [x, divisor] if (terms := written("Add", divisor)) and written("Abs", terms[0]) == [x]:
            if is_weight(terms[1], 0) and graph.weight(terms[1]) == 1:
                return Operation("Softsign", [x], node)
        case "Where", [test, x, soft] if written("Softplus", soft) == [x] == written("Greater", test)[:1]:
            threshold = written("Greater", test)[1]
            if is_weight(threshold, 0) and graph.weight(threshold) == SOFTPLUS_THRESHOLD:
                return Operation("GuardedSoftplus", [x], node)
        case "Where", [test, yes, no] if graph.is_weight(yes) and graph.is_weight(no):
            return Operation("Where", _unmasked(graph, node.output[0], test, yes, no), node)
        case "ReduceSum", [size, *axes] if source := written("Abs", size):
            return Operation("ReduceL1", [*source, *axes], node, attributes)
        case "Clip", [x, low] | [x, low, ""] if low:
            return Operation("Max", [x, low], node)
        case "Clip", [x, "", high] if high:
            return Operation("Min", [x, high], node)
        case "MatMul", [x, weight] if is_weight(weight, 2):
            return Operation("Linear", [x, weight], node)
        case "Add", [product, bias] if is_bias(bias) and (factors := written("MatMul", product)):
            if (
                is_weight(factors[1], 2)
                and len(graph.readers[product]) == 1
                and graph.shape(factors[1])[1] == graph.shape(bias)[0]
            ):
                return Operation("Linear", [*factors, bias], node)
        case "Gemm", [x, weight, *biases] if is_weight(weight, 2) and all(map(is_bias, biases)):
            if [attribute(node, *usual) for usual in (("alpha", 1), ("beta", 1), ("transA", 0))] == [1, 1, 0]:
                return Operation("Linear", list(node.input), node, {"transB": attribute(node, "transB", 0)})
    return Operation(node.op_type, list(node.input), node, attributes)


def _unmasked(graph: Rewrite, name: str, test: str, yes: str, no: str) -> list[str]:
    """The inputs of a choice between constants, with any fixed mask moved from the test into them."""
    while (node := graph.writers.get(test)) and node.op_type in ("And", "Or") and graph.is_weight(node.input[0]):
        values = np.where(graph.weight(node.input[0]), graph.weight(yes), graph.weight(no))
        masked = graph.constant(f"{name}.{test}", values, values.dtype)
        test, yes, no = (node.input[1], masked, no) if node.op_type == "And" else (node.input[1], yes, masked)
    return [test, yes, no]
