"""What is known about ONNX's operators. Any other is kept as it was traced."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from onnx import NodeProto

from selfdrive_e2e.export.editing import Rewrite, attribute

Indices = NDArray[np.int64]
Shape = tuple[int, ...]

MAX_SMALL = 1024  # the elements of a tensor whose node costs more to dispatch than to compute

# Floats in and out, element by element. `Silu` and `GuardedSoftplus` are our names for a few nodes each.
ELEMENTWISE = {"Abs", "Clip", "Cos", "Div", "Exp", "Gelu", "GuardedSoftplus", "Log", "Max", "Min", "Mul", "Pow"}
ELEMENTWISE |= {"Reciprocal", "Relu", "Sigmoid", "Silu", "Sin", "Softplus", "Softsign", "Sqrt", "Tanh"}
BROADCASTING = ELEMENTWISE | {"Add", "And", "Cast", "Greater", "Less", "Neg", "Not", "Or", "Sub", "Where"}
_RESHAPING = {"Flatten", "Identity", "Reshape", "Squeeze", "Unsqueeze"}
_REARRANGING = _RESHAPING | {"Expand", "Gather", "Slice", "Split", "Transpose"}


def numbered(shape: Sequence[int], start: int = 0) -> Indices:
    return np.arange(start, start + math.prod(shape), dtype=np.int64).reshape(shape)


def rearranges(graph: Rewrite, node: NodeProto) -> bool:
    """Whether it only copies elements of its first input, in a fixed pattern."""
    return node.op_type in _REARRANGING and all(graph.is_weight(name) for name in node.input[1:] if name)


def rearranged(graph: Rewrite, node: NodeProto, array: Indices) -> list[Indices]:
    """The outputs of a node that `rearranges`, given `array` as its first input."""
    shapes, axis = [graph.shape(name) for name in node.output], attribute(node, "axis", 0)
    match node.op_type:
        case "Expand":
            return [np.broadcast_to(array, shapes[0])]
        case "Gather":
            return [np.asarray(array.take(graph.weight(node.input[1]), axis))]
        case "Slice":
            given = {place: graph.weight(name).tolist() for place, name in enumerate(node.input) if place and name}
            count, box = len(given[1]), [slice(None)] * array.ndim
            axes, steps = given.get(3, range(count)), given.get(4, [1] * count)
            for start, stop, along, step in zip(given[1], given[2], axes, steps, strict=True):
                box[along] = slice(start, stop, step)
            return [array[tuple(box)]]
        case "Split":
            return np.split(array, np.cumsum([shape[axis] for shape in shapes[:-1]], dtype=int), axis)
        case "Transpose":
            return [array.transpose(attribute(node, "perm", None))]
    return [array.reshape(shapes[0])]
