"""Move the constant factor of a product of two tensors, such as attention's, into the layer that gives one of them."""

from dataclasses import replace

import numpy as np
from onnx import helper

from selfdrive_e2e.export.editing import Rewrite
from selfdrive_e2e.export.simplify.idioms import Operation
from selfdrive_e2e.export.simplify.operators import Indices, numbered, rearranged, rearranges


def without_factors(graph: Rewrite, operations: list[Operation]) -> list[Operation]:
    writers = {operation.node.output[0]: operation for operation in operations}
    origins: dict[str, tuple[str, Indices]] = {}  # the layer, and its column, that each element comes from
    reads = list(graph.outputs)
    for name, operation in writers.items():
        if rearranges(graph, operation.node) and operation.inputs[0] in origins:
            layer, columns = origins[operation.inputs[0]]
            parts = rearranged(graph, operation.node, columns)
            origins |= {output: (layer, part) for output, part in zip(operation.node.output, parts, strict=True)}
            continue
        reads += operation.inputs
        if operation.operator == "Linear":
            origins[name] = name, numbered(graph.shape(name)) % graph.shape(name)[-1]

    for name, operation in writers.items():
        if operation.operator != "Mul":
            continue
        product, factor = operation.inputs
        if not graph.is_weight(factor) or graph.shape(factor) or reads.count(product) > 1:
            continue
        if product not in writers or writers[product].operator != "MatMul" or writers[product].inputs[0] not in origins:
            continue
        layer, columns = origins[writers[product].inputs[0]]
        read = (origins[each] for each in reads if each in origins)
        if sum(source == layer and np.isin(others, columns).any() for source, others in read) == 1:
            writers[layer] = _scaled(graph, writers[layer], columns, graph.weight(factor).item(), name)
            writers[name] = Operation("Identity", [product], helper.make_node("Identity", [product], [name]))
    return list(writers.values())


def _scaled(graph: Rewrite, layer: Operation, columns: Indices, factor: float, name: str) -> Operation:
    gains = np.ones(graph.shape(layer.node.output[0])[-1])
    gains[columns] = factor
    source, weight, *biases = layer.inputs
    by_column = gains[:, None] if layer.attributes.get("transB") else gains
    weight = graph.constant(f"{name}.weight", graph.weight(weight) * by_column)
    biases = [graph.constant(f"{name}.bias", graph.weight(bias) * gains) for bias in biases]
    return replace(layer, inputs=[source, weight, *biases])
