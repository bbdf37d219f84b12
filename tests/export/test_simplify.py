"""Simplified graphs against ONNX Runtime's answers for the originals, which it is not allowed to optimise."""

import numpy as np
import onnx
import onnxruntime
import pytest
from onnx import TensorProto, helper, numpy_helper

from selfdrive_e2e.export.cost import graph_cost
from selfdrive_e2e.export.editing import Rewrite
from selfdrive_e2e.export.simplify.picking import Picker
from selfdrive_e2e.export.simplify.rewriting import simplify
from tests.tensorrt_rules import tensorrt_objections


class Graph:
    """`graph.Add(x, 2.0)` adds a node and returns its output's name. What is not a name becomes a weight."""

    def __init__(self, seed=0, **shapes):
        self.rng = np.random.default_rng(seed)
        self.inputs = {name: self.normal(*shape) for name, shape in shapes.items()}
        self.nodes, self.weights = [], []

    def normal(self, *shape):
        return self.rng.normal(size=shape).astype(np.float32)

    def __getattr__(self, operator):
        def add(*inputs, outputs=1, **attributes):
            names = [f"t{len(self.nodes)}_{place}" for place in range(outputs)]
            self.nodes.append(helper.make_node(operator, [*map(self._name, inputs)], names, **attributes))
            return names if outputs > 1 else names[0]

        return add

    def _name(self, value):
        if isinstance(value, str):
            return value
        array = np.asarray(value, np.float32 if np.asarray(value).dtype.kind == "f" else None)
        self.weights.append(numpy_helper.from_array(array, f"w{len(self.weights)}"))
        return self.weights[-1].name

    def model(self, *outputs):
        inputs = [helper.make_tensor_value_info(name, TensorProto.FLOAT, x.shape) for name, x in self.inputs.items()]
        results = [helper.make_tensor_value_info(name, TensorProto.FLOAT, None) for name in outputs]
        graph = helper.make_graph(self.nodes, "test", inputs, results, self.weights)
        model = helper.make_model(graph, ir_version=10, opset_imports=[helper.make_opsetid("", 20)])
        return onnx.shape_inference.infer_shapes(model, strict_mode=True).SerializeToString()

    def shape(self, name):
        return Rewrite(self.model()).shape(name)

    def run(self, model):
        options = onnxruntime.SessionOptions()
        options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
        options.intra_op_num_threads, options.log_severity_level = 1, 3
        return onnxruntime.InferenceSession(model, options).run(None, self.inputs)

    def check(self, model, rewritten=None):
        """The operators of the simplified graph, once it has been shown to agree."""
        simple = simplify(rewritten or model)
        for found, expected in zip(self.run(simple), self.run(model), strict=True):
            np.testing.assert_allclose(found, expected, atol=2e-5 * max(1, np.abs(expected).max()), strict=True)
        assert tensorrt_objections(simple) == []
        return [node.op_type for node in onnx.load_from_string(simple).graph.node]


def grow(g, x, other):
    """One random operation on `x`. Any that takes two tensors gets `other` too, made to fit."""
    rng, shape = g.rng, g.shape(x)
    axis = int(rng.integers(len(shape)))
    size = shape[axis]

    def fitted():
        target = [1 if rng.random() < 0.3 else each for each in shape]
        return g.Gather(g.Reshape(other, [-1]), rng.integers(np.prod(g.shape(other)), size=target))

    def linear():
        width = rng.integers(1, 9)
        return g.Add(g.MatMul(x, g.normal(shape[-1], width) / 3), g.normal(width))

    choices = [
        linear,
        linear,
        lambda: g.Transpose(x, perm=rng.permutation(len(shape)).tolist()),
        lambda: g.Reshape(x, rng.permutation(shape)),
        lambda: g.Unsqueeze(x, [axis]) if len(shape) < 5 else g.Flatten(x, axis=axis),
        lambda: g.Slice(x, [size // 2], [2**62], [axis - len(shape)], [rng.integers(1, 3)]),
        lambda: g.Slice(x, [-1], [-(2**62)], [axis], [-1]),
        lambda: g.Split(x, [1, size - 1], axis=axis, outputs=2)[rng.integers(2)] if size > 1 else g.Identity(x),
        lambda: g.Concat(x, g.Tanh(x), axis=axis),
        lambda: g.Concat(g.normal(*shape), x, axis=axis),
        lambda: g.Expand(x, [2, *shape[1:]]) if shape[0] == 1 else g.Neg(x),
        lambda: getattr(g, rng.choice(["Add", "Sub", "Mul", "Max", "Min"]))(x, fitted()),
        lambda: getattr(g, rng.choice(["Add", "Sub", "Mul"]))(fitted(), x),
        lambda: getattr(g, rng.choice(["Add", "Sub", "Mul", "Max"]))(g.normal(*shape[axis:]), x),
        lambda: getattr(g, rng.choice(["Abs", "Relu", "Sigmoid", "Tanh"]))(x),
        lambda: getattr(g, rng.choice(["ReduceSum", "ReduceMean"]))(g.Abs(x), [axis], keepdims=int(len(shape) < 3)),
        lambda: g.Abs(g.Div(x, -3.0)),
        lambda: g.Mul(x, 0.0),
        lambda: g.Mul(x, g.Sigmoid(x)),
        lambda: g.Mul(x, g.Reciprocal(g.Add(g.Abs(fitted()), 1.0))),
        lambda: g.Where(g.Greater(x, 20.0), x, g.Softplus(x)),
        lambda: g.Clip(x, *[(-0.5,), ("", 0.5), (-1.0, 1.0), (-0.2, 0.3)][rng.integers(4)]),
        lambda: g.Softmax(x, axis=rng.choice([axis, -1]).item()),
        lambda: g.CumSum(x, axis),
        lambda: g.MatMul(g.normal(3, shape[-2]), x) if len(shape) > 1 else g.Neg(x),
    ]
    return choices[rng.integers(len(choices))]()


@pytest.mark.parametrize("seed", range(30))
def test_a_random_graph_computes_the_same(seed):
    g = Graph(seed, a=(1, 6), b=(1, 3, 4), c=(1, 1))
    names = list(g.inputs)
    for _ in range(24):
        names.append(grow(g, str(g.rng.choice(names[-7:])), str(g.rng.choice(names))))
    g.check(g.model(*names[-8:]))


def test_a_layer_with_its_spline_units_and_offset_is_one_product():
    g = Graph(x=(1, 8))
    knots = g.Reshape(g.Add(g.MatMul("x", g.normal(8, 6)), g.normal(6)), [1, 2, 3])
    curve = g.Add(g.Mul(g.Transpose(g.MatMul(knots, g.normal(3, 20)), perm=[0, 2, 1]), g.normal(20, 2)), g.normal(2))
    assert g.check(g.model(curve)) == ["Gemm", "Reshape"]


def test_a_narrow_layer_between_wide_ones_is_not_multiplied_out():
    g = Graph(x=(1, 500))
    model = g.model(g.MatMul(g.MatMul("x", g.normal(500, 4) / 20), g.normal(4, 500)))
    assert g.check(model) == ["Gemm", "Gemm"]
    assert graph_cost(simplify(model)).macs == 2 * 500 * 4


def test_scalars_that_are_treated_alike_share_their_nodes():
    g = Graph(x=(1, 12))
    parts = g.Split("x", [1] * 12, axis=1, outputs=12)
    model = g.model(g.Concat(*(g.Exp(g.Mul(part, 0.1 * place + 0.1)) for place, part in enumerate(parts)), axis=1))
    assert len(g.check(model)) == 2


@pytest.mark.parametrize("knee", [1.0, 2.0])
def test_softsign_is_one_pass_over_a_picture(knee):
    g = Graph(x=(1, 3, 32, 32))
    assert (g.check(g.model(g.Div("x", g.Add(g.Abs("x"), knee)))) == ["Softsign"]) == (knee == 1)


def test_softplus_never_takes_the_exponential_of_a_large_number():
    g = Graph(x=(1, 40))
    x = g.Mul("x", 100.0)
    assert g.check(g.model(g.Where(g.Greater(x, 20.0), x, g.Softplus(x))))[-3:] == ["Min", "Softplus", "Max"]


@pytest.mark.parametrize("queries_are_read_again", [False, True])
def test_masked_attention_takes_its_factor_into_weights_that_nothing_else_reads(queries_are_read_again):
    g = Graph(x=(1, 10, 96))
    heads = g.Reshape(g.Add(g.MatMul("x", g.normal(96, 192) / 9), g.normal(192)), [1, 10, 6, 32])
    query, key, value = g.Split(g.Transpose(heads, perm=[0, 2, 1, 3]), [2, 2, 2], axis=1, outputs=3)
    present = g.Greater(g.ReduceSum(g.Abs("x"), [-1], keepdims=0), 76.0)
    mask = g.Where(g.Or(np.eye(10, dtype=bool), g.And(np.tri(10, dtype=bool), present)), 0.0, -1e4)
    scores = g.Add(g.Mul(g.MatMul(query, g.Transpose(key, perm=[0, 1, 3, 2])), 0.2), mask)
    operators = g.check(g.model(g.MatMul(g.Softmax(scores, axis=-1), query if queries_are_read_again else value)))
    assert ("Mul" in operators) == queries_are_read_again
    assert not {"Abs", "And", "Or"}.intersection(operators)


@pytest.mark.parametrize("mixing", ["none", "softmax", "reversal"])
def test_only_the_picked_hypothesis_is_worked_out_unless_they_are_mixed(mixing):
    g = Graph(logits=(1, 5), codes=(1, 20), common=(1, 1, 6))
    knots = g.Add("common", g.MatMul(g.Reshape("codes", [1, 5, 4]), g.normal(4, 6)))
    if mixing != "none":
        knots = g.Softmax(knots, axis=1) if mixing == "softmax" else g.Gather(knots, [4, 3, 2, 1, 0], axis=1)
    plans = g.Tanh(g.Transpose(g.MatMul(g.Reshape(knots, [1, 5, 2, 3]), g.normal(3, 30)), perm=[0, 1, 3, 2]))
    index = g.ArgMax("logits", axis=1, keepdims=0)
    model = g.model(picked := g.Gather(plans, index, axis=1))
    graph = Rewrite(model)
    for node in graph.nodes[:-1]:
        graph.keep(node)
    graph.add("Identity", [Picker(graph, index).pick(plans, 1)], picked)
    early = graph.finish()
    g.check(model, early)
    assert graph_cost(early).macs == 2 * 3 * 30 + 4 * 6 * (1 if mixing == "none" else 5)


def test_cost_counts_every_node_and_the_products_of_layers():
    g = Graph(x=(1, 4, 6, 6))
    maps = g.Relu(g.Conv("x", g.normal(8, 2, 3, 3), group=2))
    model = g.model(g.Gemm(g.Flatten(g.MatMul(maps, g.normal(4, 5))), g.normal(7, 160), transB=1))
    assert graph_cost(model) == (5, 8 * 16 * 2 * 9 + 8 * 4 * 4 * 5 + 160 * 7)
