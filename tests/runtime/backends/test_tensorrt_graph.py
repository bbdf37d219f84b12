"""The shipped graph keeps TensorRT's rules, and the rules can fail. Export's tests apply them to each precision."""

import onnx
import pytest

from selfdrive_e2e.bundle import load_bundle
from tests.tensorrt_rules import tensorrt_objections


def test_tensorrt_accepts_the_shipped_graph():
    assert tensorrt_objections(load_bundle().model) == []


@pytest.mark.parametrize(
    ("opset", "graph", "objection"),
    [
        (18, "(uint8[2] x) => (float[2] y) { y = Cast<to=1>(x) }", None),
        (21, "(float[2] x) => (float[2] y) { y = Relu(x) }", "opset 21"),
        (18, "(uint8[2] x) => (float[4] y) { z = Concat<axis=0>(x, x) y = Cast<to=1>(z) }", "takes no UINT8"),
        (18, "(float[2,2] x) => (float y) { y = Det(x) }", "unsupported operator"),
        (18, "(double[2] x) => (float[2] y) { y = Cast<to=1>(x) }", "is a double"),
        (18, "(float[N] x) => (float[N] y) { y = Relu(x) }", "dynamic shape"),
        (18, "(float[2] x, int64[2] n) => (float[2] y) { y = Pow(x, n) }", "different types"),
        (18, "(float[2] x, int64[1] a) => (float[1] y) { y = ReduceSum(x, a) }", "axes are not constant"),
        (18, "(float[2] x) => (int8[2] y) <float s = {1}, int8 z = {0}> { y = QuantizeLinear(x, s, z) }", None),
        (18, "(float[2] x) => (int8[2] y) <float s = {1}, int8 z = {3}> { y = QuantizeLinear(x, s, z) }", "not zero"),
        (18, "(float[2] x) => (uint8[2] y) <float s = {1}> { y = QuantizeLinear(x, s) }", "UINT8 is only"),
        (18, "(int32[2] x) => (float[2] y) <float s = {1}> { y = DequantizeLinear(x, s) }", "takes no INT32"),
        (18, "(int8[2] x) => (float[2] y) <float s = {0}> { y = DequantizeLinear(x, s) }", "not positive"),
    ],
)
def test_each_rule(opset, graph, objection):
    model = onnx.parser.parse_model(f'<ir_version: 9, opset_import: ["": {opset}]> g {graph}')
    found = tensorrt_objections(model.SerializeToString())
    assert objection in "\n".join(found) if objection else found == []
