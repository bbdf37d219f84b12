"""What TensorRT 10 and 11 accept in a strongly typed ONNX graph, so that a graph can be checked without a GPU.

The facts are those of TensorRT 10.0, the oldest, from onnx-tensorrt's docs/operators.md and its importers. Operators
that no policy is likely to use are left out: check that page before adding one.
"""

import tempfile

import onnx
import onnxruntime
from onnx import TensorProto as Type
from onnx import numpy_helper

from selfdrive_e2e.backends.onnx_runtime import CPU_PROVIDER, TENSORRT_PROVIDER, session_options

OPSETS = range(9, 21)

_FLOATS = {Type.FLOAT, Type.FLOAT16, Type.BFLOAT16}
_NUMBERS = _FLOATS | {Type.INT32, Type.INT64}
_ANY = _NUMBERS | {Type.BOOL}
_GROUPS = {
    "AveragePool BatchNormalization Ceil Clip Conv ConvTranspose Cos CumSum Einsum Elu Erf Exp Floor Gelu Gemm "
    "GlobalAveragePool HardSigmoid HardSwish LayerNormalization LeakyRelu Log LogSoftmax MatMul MaxPool Pow "
    "QuantizeLinear Reciprocal Round Sigmoid Sin Softmax Softplus Softsign Sqrt Tanh": _FLOATS,
    "Abs Add ArgMax ArgMin DepthToSpace Div Equal Greater GreaterOrEqual Less LessOrEqual Max Min Mul Neg Pad ReduceL1 "
    "ReduceL2 ReduceMax ReduceMean ReduceMin ReduceSum ReduceSumSquare Relu Sign SpaceToDepth Sub Sum": _NUMBERS,
    "Concat Constant Expand Flatten Gather GatherElements GatherND Identity Reshape Shape Slice Split Squeeze Tile "
    "Transpose Unsqueeze Where": _ANY,
    "And Not Or Xor": {Type.BOOL},
    "Cast": _ANY | {Type.UINT8},
    "DequantizeLinear": {Type.INT8},
}
DATA_TYPES = {operator: types for operators, types in _GROUPS.items() for operator in operators.split()}

# Strong typing converts nothing, so these must be given one type throughout.
_ONE_TYPE = {"Add", "Concat", "Conv", "Div", "Gemm", "LayerNormalization", "MatMul", "Max", "Min", "Mul", "Pow", "Sub"}
_AXES_INPUT = {"CumSum": 1, "Pad": 3, "Slice": 3, "Squeeze": 1, "Unsqueeze": 1}
_AXES_INPUT |= {operator: 1 for operator in DATA_TYPES if operator.startswith("Reduce")}


def tensorrt_objections(model: bytes) -> list[str]:
    """Why TensorRT would refuse this serialised graph; empty if it would not."""
    proto = onnx.shape_inference.infer_shapes(onnx.load_from_string(model), strict_mode=True)
    graph = proto.graph
    tensors = {value.name: value.type.tensor_type for value in (*graph.input, *graph.value_info, *graph.output)}
    constants = {tensor.name: tensor for tensor in graph.initializer}
    constants |= {node.output[0]: node.attribute[0].t for node in graph.node if node.op_type == "Constant"}
    types = {name: tensor.elem_type for name, tensor in tensors.items()}
    types |= {name: tensor.data_type for name, tensor in constants.items()}

    found = [f"opset {each.version}" for each in proto.opset_import if not each.domain and each.version not in OPSETS]
    found += [f"{name} is a double" for name, kind in types.items() if kind == Type.DOUBLE]
    found += [
        f"{name} has a dynamic shape, which a CUDA graph cannot replay"
        for name, tensor in tensors.items()
        if not all(size.HasField("dim_value") for size in tensor.shape.dim)
    ]
    for node in graph.node:
        found += [f"{node.op_type} {node.name}: {reason}" for reason in _node_objections(node, types, constants)]
    return found


def as_onnx_runtime_hands_it_on(model: bytes, level=None) -> bytes:
    """The graph that its TensorRT provider gets. Only the basic rewrites come before a provider takes its nodes."""
    options = session_options(TENSORRT_PROVIDER)
    basic = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_BASIC
    options.graph_optimization_level = min(level or options.graph_optimization_level, basic, key=int)
    with tempfile.NamedTemporaryFile(suffix=".onnx") as file:
        options.optimized_model_filepath = file.name
        onnxruntime.InferenceSession(model, options, [CPU_PROVIDER])
        return file.read()


def _node_objections(node, types, constants):
    operator, inputs = node.op_type, list(node.input)
    if node.domain or operator not in DATA_TYPES:
        yield "unsupported operator"
        return
    if inputs and types[inputs[0]] not in DATA_TYPES[operator]:
        yield f"takes no {Type.DataType.Name(types[inputs[0]])}"
    if any(types.get(name) == Type.UINT8 for name in node.output):
        yield "UINT8 is only for the graph's inputs"
    if operator in _ONE_TYPE and len({types[name] for name in inputs if name}) > 1:
        yield "inputs of different types"
    if any(name and name not in constants for name in inputs[_AXES_INPUT.get(operator, len(inputs)) :][:1]):
        yield "axes are not constant"
    if operator.endswith(("QuantizeLinear", "DequantizeLinear")):
        scale, *zero_point = (numpy_helper.to_array(constants[name]) for name in inputs[1:] if name)
        if not (scale > 0).all():
            yield "a scale is not positive"
        if any(point.any() for point in zero_point):
            yield "a zero point is not zero"
        if operator == "QuantizeLinear" and scale.size > 1 and inputs[0] not in constants:
            yield "an activation has more than one scale"
