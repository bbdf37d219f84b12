"""Pick one hypothesis as early as possible, so that the others are never worked out."""

import math

import numpy as np
from onnx import NodeProto

from selfdrive_e2e.export.editing import Rewrite, attribute
from selfdrive_e2e.export.simplify.operators import BROADCASTING, numbered, rearranged, rearranges


class Picker:
    """Writes the nodes that give one slice of a tensor. `index` names a tensor of shape (1,)."""

    def __init__(self, graph: Rewrite, index: str) -> None:
        self._graph, self._index = graph, index
        self._picked: dict[tuple[str, int], str] = {}

    def pick(self, name: str, axis: int) -> str:
        """The name of `Gather(name, index, axis)`."""
        if (name, axis) not in self._picked:
            node = self._graph.writers.get(name)
            axes = None if node is None else self._input_axes(node, name, axis)
            if node is None or axes is None:
                self._gather(name, axis)
            else:
                self._repeat(node, axes, axis)
        return self._picked[name, axis]

    def _input_axes(self, node: NodeProto, name: str, axis: int) -> dict[int, int] | None:
        """That axis in each input that has it, or None if the node does not treat every slice alike and apart."""
        graph, shape = self._graph, self._graph.shape(name)
        if rearranges(graph, node):
            source = graph.shape(node.input[0])
            origin = rearranged(graph, node, numbered(source))[list(node.output).index(name)]
            for candidate, position in enumerate(np.unravel_index(origin, source) if source else ()):
                within = np.moveaxis(origin - position * math.prod(source[candidate + 1 :]), axis, -1)
                in_step = (np.moveaxis(position, axis, -1) == np.arange(shape[axis])).all()
                if source[candidate] == shape[axis] and in_step and (within == within[..., :1]).all():
                    indexed = node.op_type in ("Gather", "Slice") and candidate in self._indexed_axes(node, len(source))
                    return None if indexed else {0: candidate}
            return None
        if node.op_type == "Concat" and attribute(node, "axis", 0) % len(shape) != axis:
            return dict.fromkeys(range(len(node.input)), axis)
        if node.op_type == "MatMul" and len(graph.shape(node.input[1])) == 2 and axis < len(shape) - 1:
            return {0: axis}
        if node.op_type in BROADCASTING:
            sources, back = [graph.shape(source) if source else () for source in node.input], len(shape) - axis
            return {place: len(s) - back for place, s in enumerate(sources) if len(s) >= back and s[-back] > 1}
        return None

    def _indexed_axes(self, node: NodeProto, rank: int) -> list[int]:
        if node.op_type == "Gather":
            return [attribute(node, "axis", 0) % rank]
        given = len(node.input) > 3 and node.input[3]
        return list(self._graph.weight(node.input[3]) % rank if given else range(rank))

    def _repeat(self, node: NodeProto, axes: dict[int, int], axis: int) -> None:
        inputs = [self.pick(name, axes[place]) if place in axes else name for place, name in enumerate(node.input)]
        outputs = [self._name(name, axis) for name in node.output]
        if node.op_type in ("Expand", "Flatten", "Reshape", "Squeeze"):
            shape = self._graph.constant(f"{outputs[0]}.shape", self._shape(node.output[0], axis), np.int64)
            self._graph.add("Expand" if node.op_type == "Expand" else "Reshape", [inputs[0], shape], outputs[0])
        else:
            self._graph.keep(node, inputs, outputs)

    def _gather(self, name: str, axis: int) -> None:
        """From a table with a row for each hypothesis, if it can be, because layers take rows."""
        graph, picked, shape = self._graph, self._name(name, axis), self._graph.shape(name)
        if math.prod(shape[:axis]) > 1:
            graph.add("Gather", [name, self._index], picked, axis=axis)
            return
        rows = graph.constant(f"{picked}.rows", (shape[axis], -1), np.int64)
        row = graph.add("Gather", [graph.add("Reshape", [name, rows], f"{picked}.table"), self._index], f"{picked}.row")
        graph.add("Reshape", [row, graph.constant(f"{picked}.shape", self._shape(name, axis), np.int64)], picked)

    def _name(self, name: str, axis: int) -> str:
        return self._picked.setdefault((name, axis), f"{name}.picked{axis}")

    def _shape(self, name: str, axis: int) -> list[int]:
        return [1 if place == axis else size for place, size in enumerate(self._graph.shape(name))]
