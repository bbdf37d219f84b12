"""What a graph costs to run: a device pays for each node's dispatch as well as for the arithmetic."""

import math
from typing import NamedTuple

from onnx import NodeProto

from selfdrive_e2e.export.editing import Rewrite, attribute


class Cost(NamedTuple):
    nodes: int
    macs: int  # the multiply-accumulates of convolutions and matrix products


def graph_cost(model: bytes) -> Cost:
    graph = Rewrite(model)
    return Cost(len(graph.nodes), sum(node_macs(graph, node) for node in graph.nodes))


def int8_macs(model: bytes) -> int:
    """Those of its multiply-accumulates whose weights are integers."""
    graph = Rewrite(model)
    weights = {node.output[0] for node in graph.nodes if node.op_type == "DequantizeLinear"}
    return sum(node_macs(graph, node) for node in graph.nodes if weights.intersection(node.input[1:2]))


def node_macs(graph: Rewrite, node: NodeProto) -> int:
    if node.op_type == "Conv":
        terms = math.prod(graph.shape(node.input[1])[1:])
    elif node.op_type in ("Gemm", "MatMul"):
        terms = graph.shape(node.input[0])[0 if attribute(node, "transA", 0) else -1]
    else:
        return 0
    return terms * math.prod(graph.shape(node.output[0]))
