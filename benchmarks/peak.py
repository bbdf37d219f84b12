"""Inference as a share of what this core can do: its arithmetic, timed as large matrix products that stay in cache."""

from collections.abc import Callable

import numpy as np
import onnxruntime
from numpy.typing import DTypeLike
from onnx import TensorProto, helper, numpy_helper

from selfdrive_e2e.backends.onnx_runtime import CPU_PROVIDER, session_options
from selfdrive_e2e.benchmarks.race import race
from selfdrive_e2e.export.cost import graph_cost, int8_macs

SIDE = 256


def measure_peak(model: bytes, inference_ms: float, turns: int) -> dict[str, float]:
    """The share is the time that the graph's multiply-accumulates would take at peak, over the time that it took."""
    integer = int8_macs(model)
    macs = {"fp32": graph_cost(model).macs - integer, "int8": integer}
    products = {
        "fp32": _product("MatMul", np.float32, np.float32, TensorProto.FLOAT),
        "int8": _product("MatMulInteger", np.uint8, np.int8, TensorProto.INT32),
    }
    macs_per_ms = {kind: SIDE**3 / ms for kind, ms in race(products, turns).items()}
    return {
        "inference_gmac": sum(macs.values()) / 1e9,
        **{f"peak_{kind}_gmac_per_s": rate / 1e6 for kind, rate in macs_per_ms.items()},
        "inference_share_of_peak": sum(macs[kind] / macs_per_ms[kind] for kind in macs) / inference_ms,
    }


def _product(operator: str, input_type: DTypeLike, weight_type: DTypeLike, output_type: int) -> Callable[[], object]:
    """In ONNX Runtime, whose kernels pack the weights beforehand."""
    x, weights = np.ones((SIDE, SIDE), input_type), np.ones((SIDE, SIDE), weight_type)
    graph = helper.make_graph(
        [helper.make_node(operator, ["x", "w"], ["y"])],
        "peak",
        [helper.make_tensor_value_info("x", helper.np_dtype_to_tensor_dtype(x.dtype), x.shape)],
        [helper.make_tensor_value_info("y", output_type, x.shape)],
        [numpy_helper.from_array(weights, "w")],
    )
    model = helper.make_model(graph, ir_version=8, opset_imports=[helper.make_opsetid("", 17)])
    session = onnxruntime.InferenceSession(model.SerializeToString(), session_options(CPU_PROVIDER), [CPU_PROVIDER])
    return lambda: session.run(None, {"x": x})
