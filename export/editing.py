"""What every rewrite of a traced graph needs."""

import copy
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
import onnx
from numpy.typing import ArrayLike, DTypeLike, NDArray
from onnx import NodeProto, helper, numpy_helper


class Rewrite:
    """A copy of a graph to look things up in, and the nodes that will replace its own, in running order."""

    def __init__(self, model: bytes) -> None:
        self._model = onnx.load_from_string(model)
        graph = self._model.graph
        self.nodes = [copy.deepcopy(node) for node in graph.node]
        self._weights = {tensor.name: tensor for tensor in graph.initializer}
        self._types = {value.name: value.type.tensor_type for value in (*graph.input, *graph.value_info, *graph.output)}
        self.inputs, self.outputs = ([value.name for value in values] for values in (graph.input, graph.output))
        self.writers = {name: node for node in self.nodes for name in node.output}
        self.readers: dict[str, list[NodeProto]] = defaultdict(list)
        for node in self.nodes:
            for name in node.input:
                self.readers[name].append(node)
        self._written: list[NodeProto] = []

    def is_weight(self, name: str) -> bool:
        return name in self._weights

    def weight(self, name: str) -> NDArray[Any]:
        return numpy_helper.to_array(self._weights[name])

    def shape(self, name: str) -> tuple[int, ...]:
        if name in self._weights:
            return tuple(self._weights[name].dims)
        return tuple(axis.dim_value for axis in self._types[name].shape.dim)

    def element_type(self, name: str) -> int:
        return self._weights[name].data_type if name in self._weights else self._types[name].elem_type

    def downstream(self, names: Iterable[str]) -> set[str]:
        """These tensors, and all that are computed from them."""
        found = set(names)
        for node in self.nodes:
            if found.intersection(node.input):
                found.update(node.output)
        return found

    def upstream(self, names: Iterable[str]) -> set[str]:
        """These tensors, and all that they are computed from."""
        found = set(names)
        for node in reversed(self.nodes):
            if found.intersection(node.output):
                found.update(node.input)
        return found

    def constant(self, name: str, value: ArrayLike, dtype: DTypeLike = np.float32) -> str:
        self._model.graph.initializer.append(numpy_helper.from_array(np.asarray(value, dtype), name))
        self._weights[name] = self._model.graph.initializer[-1]
        return name

    def add(self, operator: str, inputs: Iterable[str], output: str, **attributes: Any) -> str:
        self._written.append(helper.make_node(operator, list(inputs), [output], f"{output}.node", **attributes))
        return output

    def keep(self, node: NodeProto, inputs: Iterable[str] | None = None, outputs: Iterable[str] | None = None) -> None:
        """Write one of the graph's own nodes, perhaps between other tensors."""
        node = copy.deepcopy(node)
        if inputs is not None:
            node.input[:] = inputs
        if outputs is not None:
            node.output[:] = outputs
        self._written.append(node)

    def finish(self) -> bytes:
        """The new graph, without what no output needs, and with every type worked out anew and checked."""
        graph, nodes = self._model.graph, []
        needed = {output.name for output in graph.output}
        for node in reversed(self._written):
            if needed.intersection(node.output):
                needed.update(node.input)
                nodes.append(node)
        del graph.node[:], graph.value_info[:]
        graph.node.extend(reversed(nodes))
        for index in reversed(range(len(graph.initializer))):
            if graph.initializer[index].name not in needed:
                del graph.initializer[index]
        model = onnx.shape_inference.infer_shapes(self._model, check_type=True, strict_mode=True)
        onnx.checker.check_model(model)
        return model.SerializeToString()


def attribute(node: NodeProto, name: str, default: Any) -> Any:
    return next((helper.get_attribute_value(found) for found in node.attribute if found.name == name), default)
