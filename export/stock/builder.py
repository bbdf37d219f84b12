"""Write an ONNX graph around other graphs, in operators that mean the same from opset 13 on."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import onnx
from numpy.typing import ArrayLike
from onnx import ModelProto, NodeProto, TensorProto, compose, helper, numpy_helper

from selfdrive_e2e.manifest import TensorSpec

MIN_OPSET = 13

_TYPES = {"uint8": TensorProto.UINT8, "float32": TensorProto.FLOAT}


class Builder:
    """A tensor is known by its name. Any other operand becomes a constant: float32, or int64 if it holds integers."""

    def __init__(self, opset: int) -> None:
        self._opset = opset
        self._nodes: list[NodeProto] = []
        self._weights: list[TensorProto] = []

    def op(self, operator: str, *operands: str | ArrayLike, **attributes: Any) -> str:
        inputs = [operand if isinstance(operand, str) else self._constant(operand) for operand in operands]
        name = f"wrapper.{len(self._nodes)}.{operator}"
        self._nodes.append(helper.make_node(operator, inputs, [name], name, **attributes))
        return name

    def pick(self, vector: str, places: ArrayLike) -> str:
        """From (1, n), the values at `places`: (1, *places.shape)."""
        return self.op("Gather", vector, np.asarray(places, np.int64), axis=1)

    def call(self, model: ModelProto, prefix: str, arguments: Mapping[str, str], float_pixels: bool) -> str:
        """Inline `model` on float32 `arguments`. Returns its one output, as float32."""
        graph = compose.add_prefix_graph(model.graph, prefix)
        for value in graph.input:
            if (argument := arguments.get(value.name.removeprefix(prefix))) is not None:
                kind = value.type.tensor_type.elem_type
                kind = TensorProto.FLOAT if float_pixels and kind == TensorProto.UINT8 else kind
                self._nodes.append(helper.make_node("Cast", [argument], [value.name], f"{value.name}.cast", to=kind))
        self._nodes += graph.node
        self._weights += graph.initializer
        return self.op("Cast", graph.output[0].name, to=TensorProto.FLOAT)

    def finish(
        self, inputs: Mapping[str, TensorSpec], outputs: Mapping[str, TensorSpec], sources: Mapping[str, str]
    ) -> bytes:
        """`sources` has the tensor behind each output."""
        ends = [helper.make_node("Identity", [source], [name], name) for name, source in sources.items()]
        taken, given = (
            [helper.make_tensor_value_info(name, _TYPES[spec.dtype], spec.shape) for name, spec in specs.items()]
            for specs in (inputs, outputs)
        )
        graph = helper.make_graph([*self._nodes, *ends], "stock", taken, given, self._weights)
        opsets = [helper.make_opsetid("", self._opset)]
        model = helper.make_model(graph, opset_imports=opsets, ir_version=helper.find_min_ir_version_for(opsets))
        return onnx.shape_inference.infer_shapes(model).SerializeToString()

    def _constant(self, value: ArrayLike) -> str:
        array = np.asarray(value)
        name = f"wrapper.constant.{len(self._weights)}"
        self._weights.append(
            numpy_helper.from_array(array.astype(np.int64 if array.dtype.kind == "i" else np.float32), name)
        )
        return name
