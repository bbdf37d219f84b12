"""DETR with a ResNet-50 (Carion et al., 2020) as an ONNX graph, built from its published weights without PyTorch."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from onnx import NodeProto, TensorProto, helper, numpy_helper

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.export.int8 import MAX_WEIGHT

_BACKBONE = "model.backbone.conv_encoder.model"
_STAGES, _HEADS = 4, 8

Ranges = Mapping[str, tuple[float, float]]  # the lowest and highest value of each of the backbone's tensors


def detr_graph(weights: Mapping[str, Array], ranges: Ranges | None = None) -> bytes:
    """From `pixel_values` (1, 3, H, W) to `logits` and `pred_boxes`. With `ranges`, its heavy layers are 8-bit."""
    graph = _Graph(weights, ranges)
    outputs = dict(zip(("logits", "pred_boxes"), graph.transformer(graph.backbone()), strict=True))
    for name, value in outputs.items():
        graph.nodes.append(helper.make_node("Unsqueeze", [value, graph.constant([0], np.int64)], [name]))
    return graph.serialised(outputs)


def backbone_graph(weights: Mapping[str, Array]) -> bytes:
    """Its outputs are the tensors that `detr_graph` needs the ranges of, by name."""
    graph = _Graph(weights, None)
    graph.backbone()
    return graph.serialised(graph.quantisable)


class _Graph:
    def __init__(self, weights: Mapping[str, Array], ranges: Ranges | None) -> None:
        self._weights, self._ranges = weights, ranges
        self._constants: list[TensorProto] = []
        self.nodes: list[NodeProto] = []
        self.quantisable: list[str] = []

    def backbone(self) -> str:
        """Features (1, channels, rows, columns)."""
        x = self._add("Identity", ["pixel_values"], "input")
        self.quantisable.append(x)
        if self._ranges:
            x = self._add("QuantizeLinear", [x, *self._grid(x)], "input.q")
        x = self._convolution(x, "input", f"{_BACKBONE}.conv1", f"{_BACKBONE}.bn1", 2, relu=True)
        x, grid = self._add("MaxPool", [x], kernel_shape=[3, 3], strides=[2, 2], pads=[1] * 4), x
        for stage in range(_STAGES):
            for block, name in enumerate(self._numbered(f"{_BACKBONE}.layer{stage + 1}")):
                stride = 2 if stage and not block else 1
                y = self._convolution(x, grid, f"{name}.conv1", f"{name}.bn1", 1, relu=True)
                y = self._convolution(y, y, f"{name}.conv2", f"{name}.bn2", stride, relu=True)
                y = self._convolution(y, y, f"{name}.conv3", f"{name}.bn3", 1, relu=False)
                if not block:
                    x = self._convolution(x, grid, f"{name}.downsample.0", f"{name}.downsample.1", stride, relu=False)
                x = grid = self._residual(x, y, name)
        return self._add("DequantizeLinear", [x, *self._grid(x)]) if self._ranges else x

    def transformer(self, features: str) -> tuple[str, str]:
        """Each query's class logits, and its box."""
        embeddings = self._weights["model.query_position_embeddings.weight"]  # (queries, channels)
        places = self._sine_positions(features, embeddings.shape[1])
        x = self._add("Transpose", [self._add("Flatten", [features], axis=2)])
        x = self._linear(x, "model.input_projection", heavy=True)  # (rows * columns, channels)
        for name in self._numbered("model.encoder.layers"):
            placed = self._add("Add", [x, places])
            x = self._feed_forward(self._attention(x, placed, placed, x, f"{name}.self_attn"), name)
        keys, queries, y = self._add("Add", [x, places]), self.constant(embeddings), self.constant(0 * embeddings)
        for name in self._numbered("model.decoder.layers"):
            placed = self._add("Add", [y, queries])
            y = self._attention(y, placed, placed, y, f"{name}.self_attn")
            y = self._attention(y, self._add("Add", [y, queries]), keys, x, f"{name}.encoder_attn")
            y = self._feed_forward(y, name)
        box = y = self._normalised(y, "model.decoder.layernorm")
        for layer, activation in enumerate(("Relu", "Relu", "Sigmoid")):
            box = self._add(activation, [self._linear(box, f"bbox_predictor.layers.{layer}")])
        return self._linear(y, "class_labels_classifier"), box

    def constant(self, values: Any, dtype: type[np.generic] = np.float32) -> str:
        self._constants.append(numpy_helper.from_array(np.asarray(values, dtype), f"c{len(self._constants)}"))
        return self._constants[-1].name

    def serialised(self, outputs: Iterable[str]) -> bytes:
        picture = helper.make_tensor_value_info("pixel_values", TensorProto.FLOAT, (1, 3, "height", "width"))
        results = [helper.make_tensor_value_info(name, TensorProto.FLOAT, None) for name in outputs]
        graph = helper.make_graph(self.nodes, "detr", [picture], results, self._constants)
        opsets = [helper.make_opsetid("", 17), helper.make_opsetid("com.microsoft", 1)]
        return helper.make_model(graph, ir_version=8, opset_imports=opsets).SerializeToString()

    def _add(self, kind: str, inputs: list[str], name: str = "", **attributes: Any) -> str:
        name = name or f"t{len(self.nodes)}"
        self.nodes.append(helper.make_node(kind, inputs, [name], **attributes))
        return name

    def _numbered(self, prefix: str) -> list[str]:
        numbers = {int(name[len(prefix) + 1 :].partition(".")[0]) for name in self._weights if name.startswith(prefix)}
        return [f"{prefix}.{number}" for number in sorted(numbers)]

    def _sine_positions(self, features: str, channels: int) -> str:
        """(rows * columns, channels): each axis spans one turn, whatever the picture's size."""
        one = numpy_helper.from_array(np.ones(1, np.float32))
        ones = self._add("ConstantOfShape", [self._add("Shape", [features], start=2)], value=one)
        rates = 2 * np.pi / 10_000 ** (np.arange(channels // 2) // 2 / (channels // 4))
        waves = []
        for axis in (0, 1):
            count = self._add("CumSum", [ones, self.constant(axis, np.int64)])
            share = self._reshape(self._add("Div", [count, self._add("ReduceMax", [count])]), -1, 1)
            angles = self._add("Mul", [share, self.constant(rates)])
            waves.append(self._add("Add", [angles, self.constant(np.arange(channels // 2) % 2 * np.pi / 2)]))
        return self._add("Sin", [self._add("Concat", waves, axis=1)])

    def _reshape(self, x: str, *shape: int) -> str:
        return self._add("Reshape", [x, self.constant(shape, np.int64)])

    def _step(self, name: str) -> float:
        assert self._ranges
        low, high = self._ranges[name]
        return max(high - min(low, 0.0), 1e-6) / 255

    def _grid(self, name: str) -> list[str]:
        """After a ReLU the lowest level is zero, so the quantiser's saturation is the ReLU."""
        assert self._ranges
        zero = round(-min(self._ranges[name][0], 0.0) / self._step(name))
        return [self.constant(self._step(name)), self.constant(zero, np.uint8)]

    def _convolution(self, x: str, grid: str, name: str, norm: str, stride: int, *, relu: bool) -> str:
        """With its batch normalisation folded in. `grid` names the tensor whose quantiser `x` shares."""
        gain = self._weights[f"{norm}.weight"] / np.sqrt(self._weights[f"{norm}.running_var"] + 1e-5)
        weight = self._weights[f"{name}.weight"] * gain[:, None, None, None]
        bias = self._weights[f"{norm}.bias"] - self._weights[f"{norm}.running_mean"] * gain
        shape: dict[str, Any] = {"strides": [stride] * 2, "pads": [weight.shape[-1] // 2] * 4}
        self.quantisable.append(name)
        if not self._ranges:
            y = self._add("Conv", [x, self.constant(weight), self.constant(bias)], "" if relu else name, **shape)
            return self._add("Relu", [y], name) if relu else y
        # A dead channel has no weights to speak of, yet its bias must still fit 32 bits.
        levels, steps = _levels(weight, np.abs(bias) / self._step(grid) / 2**30)
        stored = [self.constant(levels, np.int8), self.constant(steps), self.constant(0 * steps, np.int8)]
        bias_levels = self.constant(np.round(bias / (steps * self._step(grid))), np.int32)
        return self._add("QLinearConv", [x, *self._grid(grid), *stored, *self._grid(name), bias_levels], name, **shape)

    def _residual(self, x: str, y: str, name: str) -> str:
        self.quantisable.append(name)
        if not self._ranges:
            return self._add("Relu", [self._add("Add", [x, y])], name)
        inputs = [x, *self._grid(x), y, *self._grid(y), *self._grid(name)]
        return self._add("QLinearAdd", inputs, name, domain="com.microsoft")

    def _linear(self, x: str, name: str, *, heavy: bool = False, gain: float = 1.0) -> str:
        bias = self._weights[f"{name}.bias"] * gain
        weight = self._weights[f"{name}.weight"].reshape(len(bias), -1) * gain
        if not (heavy and self._ranges):
            return self._add("Gemm", [x, self.constant(weight), self.constant(bias)], transB=1)
        levels, steps = _levels(weight, 0.0)
        stored = [self.constant(levels.T, np.int8), self.constant(steps), self.constant(0 * steps, np.int8)]
        return self._add("DynamicQuantizeMatMul", [x, *stored, self.constant(bias)], domain="com.microsoft")

    def _normalised(self, x: str, name: str) -> str:
        return self._add(
            "LayerNormalization", [x, *(self.constant(self._weights[f"{name}.{p}"]) for p in ("weight", "bias"))]
        )

    def _attention(self, x: str, queries: str, keys: str, values: str, name: str) -> str:
        def by_head(tokens: str, part: str, order: list[int], gain: float = 1.0) -> str:
            projected = self._linear(tokens, f"{name}.{part}_proj", gain=gain)
            return self._add("Transpose", [self._reshape(projected, 0, _HEADS, -1)], perm=order)

        gain = (len(self._weights[f"{name}.q_proj.bias"]) / _HEADS) ** -0.5
        pair = [by_head(queries, "q", [1, 0, 2], gain), by_head(keys, "k", [1, 2, 0])]
        shares = self._add("Softmax", [self._add("MatMul", pair)], axis=-1)  # (heads, queries, keys)
        mixed = self._add("Transpose", [self._add("MatMul", [shares, by_head(values, "v", [1, 0, 2])])], perm=[1, 0, 2])
        change = self._linear(self._reshape(mixed, 0, -1), f"{name}.out_proj")
        return self._normalised(self._add("Add", [x, change]), f"{name}_layer_norm")

    def _feed_forward(self, x: str, name: str) -> str:
        hidden = self._add("Relu", [self._linear(x, f"{name}.fc1", heavy=True)])
        change = self._linear(hidden, f"{name}.fc2", heavy=True)
        return self._normalised(self._add("Add", [x, change]), f"{name}.final_layer_norm")


def _levels(weight: Array, smallest_step: Array | float) -> tuple[Array, Array]:
    """Integers, and one step for each output channel."""
    steps = np.maximum(np.abs(weight).reshape(len(weight), -1).max(axis=1) / MAX_WEIGHT, smallest_step).clip(min=1e-12)
    return np.round(weight / steps.reshape(-1, *[1] * (weight.ndim - 1))), steps
