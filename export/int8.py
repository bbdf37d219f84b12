"""INT8 as Q/DQ pairs, in one form that TensorRT accepts and ONNX Runtime's CPU kernels fuse.

TensorRT wants int8 with zero points of 0, and float biases. ONNX Runtime's own quantiser can write that, but the
result runs slower than float32: it fuses no convolution that is followed by a ReLU or read twice. Here the
quantiser's saturation is the ReLU, and no pair is read twice. docs/export.md has the reasoning.
"""

import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass

import numpy as np
from onnx import NodeProto

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.export.clips import Clip
from selfdrive_e2e.export.cost import node_macs
from selfdrive_e2e.export.editing import Rewrite, attribute
from selfdrive_e2e.export.ranges import Range, observe

# Without VNNI, x86 adds two products of a uint8 and a weight in 16 bits, and saturates: 2 * 255 * 64 just fits.
MAX_WEIGHT = 64
RANGE_MARGIN = 1.3  # real frames have gone this far beyond the ranges of generated ones, and clipping biases a command
MIN_MATMUL_PRODUCTS = 1 << 18  # a smaller layer saves less time than its quantiser takes
_CAR_STATE = ("lane_change_impulses", "speed_mps", "left_hand_traffic", "action_delay_s")
_SCALE = 1 / 128  # of every quantiser, so that links can be concatenated. The channels' own gains do the rest
_SMALLEST_SPAN = 1e-6  # scales must be positive, even for a layer that is dead


@dataclass(frozen=True)
class _Link:
    """A tensor that only one layer reads, stored so that channel c is `gain[c] * stored + offset[c]`."""

    name: str
    gain: Array
    offset: Array


class Calibrated:
    """A graph, and what `clips` show of it. Ranges cover all of that: the rare large values are not noise.

    A layer is named by its weights, so the two views of a symmetric graph are quantised alike.
    """

    def __init__(self, model: bytes, clips: Iterable[Clip]) -> None:
        self._model, graph = model, Rewrite(model)
        self._layers = layers = _heavy_layers(graph)
        self.macs: dict[str, int] = {}  # of each layer that may be quantised
        for node in layers:
            self.macs[node.input[1]] = self.macs.get(node.input[1], 0) + node_macs(graph, node)
        axes = {node.input[0]: 1 if node.op_type == "Conv" else -1 for node in layers}
        axes |= {node.output[0]: 1 for node in graph.nodes if node.op_type == "Conv"}
        self._ranges = observe(model, axes, clips)

    def quantised(self, layers: Collection[str]) -> bytes:
        chosen = [node for node in self._layers if node.input[1] in layers]
        return _Quantiser(Rewrite(self._model), chosen, self._ranges).run()


def _heavy_layers(graph: Rewrite) -> list[NodeProto]:
    """Convolutions and large matrix products, but for each camera's own stem and what depends on the car's state.

    The stems see the widest range of values, and would double the error. The rest holds the heads that steer.
    """
    eligible = (graph.downstream(["narrow"]) & graph.downstream(["wide"])) - graph.downstream(_CAR_STATE)

    def is_heavy(node: NodeProto) -> bool:
        if node.op_type in ("MatMul", "Gemm") and graph.is_weight(node.input[1]):
            return math.prod(graph.shape(node.input[0])) * graph.shape(node.output[0])[-1] >= MIN_MATMUL_PRODUCTS
        return node.op_type == "Conv"

    return [node for node in graph.nodes if is_heavy(node) and node.input[0] in eligible]


class _Quantiser:
    def __init__(self, graph: Rewrite, layers: list[NodeProto], ranges: dict[str, Range]) -> None:
        self._graph, self._ranges = graph, ranges
        self._layers = {node.output[0] for node in layers}
        self._results = {self._result(node) for node in graph.nodes if node.op_type == "Conv"}
        self._joined = {node.output[0] for node in graph.nodes if node.op_type == "Concat"}
        self._links: dict[str, _Link] = {}
        self._absorbed: set[str] = set()  # the outputs of ReLUs and biases that went into the layer before

    def run(self) -> bytes:
        for node in self._graph.nodes:
            if node.output[0] in self._layers:
                (self._convolution if node.op_type == "Conv" else self._matmul)(node)
            elif node.op_type == "Conv" and self._can_link(self._result(node)):
                self._float_convolution(node)
            elif node.op_type == "Concat" and node.input[0] in self._links:
                self._concatenate(node)
            elif node.output[0] not in self._absorbed:
                self._graph.keep(node)
        return self._graph.finish()

    def _matmul(self, node: NodeProto) -> None:
        """In as integers, out as floats."""
        graph, name = self._graph, node.output[0]
        (weight, bias), result = self._parameters(node), name
        if attribute(node, "transB", 0):
            weight = weight.T
        match graph.readers[name]:
            case [addition] if addition.op_type == "Add" and graph.shape(addition.input[1]) == weight.shape[1:]:
                bias, result = bias + graph.weight(addition.input[1]), addition.output[0]
        link = self._quantised_input(node)
        mean = (self._ranges[node.input[0]].mean - link.offset) / link.gain
        weights, error = self._weights(node, weight * link.gain[:, None], axis=1)
        bias = bias + link.offset @ weight - mean @ error
        product = graph.add("MatMul", [link.name, weights], f"{name}.product")
        # With a bias of fewer axes, ONNX Runtime would join these two as a float Gemm, and unpack its weights each run.
        total = graph.add("Add", [product, graph.constant(f"{name}.bias", bias.reshape(1, 1, -1))], f"{name}.sum")
        graph.add("Reshape", [total, graph.constant(f"{name}.shape", graph.shape(result), np.int64)], result)
        self._absorbed.add(result)

    def _convolution(self, node: NodeProto) -> None:
        graph, name = self._graph, node.output[0]
        weight, bias = self._parameters(node)
        groups = attribute(node, "group", 1)

        def by_input(values: Array) -> Array:
            """One value for each input channel, laid out as the weights are."""
            return values.reshape(groups, -1).repeat(len(weight) // groups, axis=0)[:, :, None, None]

        link = self._links.get(node.input[0]) or self._quantised_input(node)
        bias = bias + (weight * by_input(link.offset)).sum((1, 2, 3))
        weight, mean = weight * by_input(link.gain), (self._ranges[node.input[0]].mean - link.offset) / link.gain

        result = self._result(node)
        gain, offset = self._output_grid(node)
        weights, error = self._weights(node, weight / gain[:, None, None, None], axis=0)
        bias = (bias - offset) / gain - (error * by_input(mean)).sum((1, 2, 3))  # less what rounding adds on average
        graph.keep(node, [link.name, weights, graph.constant(f"{name}.bias", bias)], [f"{name}.centred"])
        stored = self._pair(f"{name}.centred", f"{name}.out")
        if self._can_link(result):
            self._links[result] = _Link(stored, gain, offset)
        else:  # this also keeps a result that is read twice apart from its pair
            scaled = graph.add("Mul", [stored, graph.constant(f"{name}.gain", _planes(gain))], f"{name}.scaled")
            graph.add("Add", [scaled, graph.constant(f"{name}.offset", _planes(offset))], result)
        self._absorbed.add(result)

    def _float_convolution(self, node: NodeProto) -> None:
        """It stays in float32, but gives its result on the grid of the quantiser that follows."""
        graph, name, result = self._graph, node.output[0], self._result(node)
        gain, offset = self._output_grid(node)
        weight, bias = self._parameters(node)
        weights = graph.constant(f"{name}.weight", weight / gain[:, None, None, None])
        biases = graph.constant(f"{name}.bias", (bias - offset) / gain)
        graph.keep(node, [node.input[0], weights, biases], [f"{name}.centred"])
        joined = graph.readers[result][0].op_type == "Concat"  # then one pair follows all the parts
        stored = f"{name}.centred" if joined else self._pair(f"{name}.centred", f"{name}.out")
        self._links[result] = _Link(stored, gain, offset)
        self._absorbed.add(result)

    def _output_grid(self, convolution: NodeProto) -> tuple[Array, Array]:
        """Each channel's gain and offset. Before a ReLU, the lowest level is zero."""
        seen = self._ranges[convolution.output[0]]
        rectified = self._result(convolution) != convolution.output[0]
        steps = _steps(seen.high if rectified else seen.high - seen.low)
        return steps / _SCALE, 128 * steps if rectified else (seen.low + seen.high + steps) / 2

    def _concatenate(self, node: NodeProto) -> None:
        name, parts = node.output[0], [self._links[part] for part in node.input]
        self._graph.keep(node, [part.name for part in parts], [f"{name}.centred"])
        self._links[name] = _Link(
            self._pair(self._floored(f"{name}.centred", f"{name}.out"), f"{name}.out"),
            np.concatenate([part.gain for part in parts]),
            np.concatenate([part.offset for part in parts]),
        )

    def _parameters(self, node: NodeProto) -> tuple[Array, Array]:
        """Weight and bias. The exporter leaves out a bias that is all zeros."""
        weight, *bias = (self._graph.weight(name).astype(np.float64) for name in node.input[1:] if name)
        return weight, bias[0] if bias else np.zeros(())

    def _result(self, convolution: NodeProto) -> str:
        """Its output, or that of the ReLU that follows it."""
        readers = self._graph.readers[convolution.output[0]]
        return (readers[0] if [reader.op_type for reader in readers] == ["Relu"] else convolution).output[0]

    def _can_link(self, name: str) -> bool:
        """Padding is zero before the offset is applied, so only a convolution without any can take an offset in."""
        reader, *others = self._graph.readers[name]
        if others:
            return False
        if reader.op_type == "Concat" and attribute(reader, "axis", None) == 1:
            parts_can = all(part in self._results and len(self._graph.readers[part]) == 1 for part in reader.input)
            return parts_can and self._can_link(reader.output[0])
        return reader.op_type == "Conv" and reader.output[0] in self._layers and not any(attribute(reader, "pads", ()))

    def _quantised_input(self, node: NodeProto) -> _Link:
        """Bring a float tensor's channels onto the grid. Padding must stay zero, so a padded one gets no offset."""
        graph, source, name, seen = self._graph, node.input[0], f"{node.output[0]}.in", self._ranges[node.input[0]]
        laid_out = _planes if node.op_type == "Conv" else np.asarray
        padded = any(attribute(node, "pads", ()))
        offset = np.zeros_like(seen.low) if padded else (seen.low + seen.high) / 2
        gain = _steps(2 * np.maximum(seen.high - offset, offset - seen.low)) / _SCALE
        stored = graph.add("Mul", [source, graph.constant(f"{name}.gain", laid_out(1 / gain))], f"{name}.scaled")
        if not padded:
            stored = graph.add(
                "Add", [stored, graph.constant(f"{name}.offset", laid_out(-offset / gain))], f"{name}.centred"
            )
        return _Link(self._pair(self._floored(stored, name) if source in self._joined else stored, name), gain, offset)

    def _floored(self, joined: str, name: str) -> str:
        """The quantiser saturates here anyway. But OpenVINO would move it before the Concat, and compute nonsense."""
        return self._graph.add("Max", [joined, self._graph.constant(f"{name}.floor", -128 * _SCALE)], f"{name}.floored")

    def _pair(self, source: str, name: str) -> str:
        graph = self._graph
        grid = graph.constant(f"{name}.scale", _SCALE), graph.constant(f"{name}.zero", 0, np.int8)
        return graph.add("DequantizeLinear", [graph.add("QuantizeLinear", [source, *grid], f"{name}.q"), *grid], name)

    def _weights(self, node: NodeProto, weight: Array, axis: int) -> tuple[str, Array]:
        """Store them with one scale for each output channel. Returns their name, and what rounding added."""
        graph, name = self._graph, f"{node.output[0]}.weight"
        others = tuple(other for other in range(weight.ndim) if other != axis)
        scale = (np.abs(weight).max(others, keepdims=True).clip(min=_SMALLEST_SPAN) / MAX_WEIGHT).astype(np.float32)
        levels = np.round(weight / scale)
        inputs = [
            graph.constant(f"{name}.q", levels, np.int8),
            graph.constant(f"{name}.scale", scale.ravel()),
            graph.constant(f"{name}.zero", np.zeros(scale.size), np.int8),
        ]
        return graph.add("DequantizeLinear", inputs, name, axis=axis), levels * scale - weight


def _steps(spans: Array) -> Array:
    """From a level to the next: a third of the way to each channel's own range, as a quiet one may wake later."""
    widest = max(spans.max(), _SMALLEST_SPAN)
    return np.asarray(RANGE_MARGIN * widest * np.cbrt((spans / widest).clip(min=1 / 256)) / 255)


def _planes(values: Array) -> Array:
    return values[None, :, None, None]
