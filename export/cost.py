"""What a graph costs to run: a device pays for each node's dispatch as well as for the arithmetic."""

import math
from typing import NamedTuple

from selfdrive_e2e.export.editing import Rewrite, attribute


class Cost(NamedTuple):
    nodes: int
    macs: int  # the multiply-accumulates of convolutions and matrix products


def graph_cost(model: bytes) -> Cost:
    graph, macs = Rewrite(model), 0
    for node in graph.nodes:
        if node.op_type == "Conv":
            terms = math.prod(graph.shape(node.input[1])[1:])
        elif node.op_type in ("Gemm", "MatMul"):
            terms = graph.shape(node.input[0])[0 if attribute(node, "transA", 0) else -1]
        else:
            continue
        macs += terms * math.prod(graph.shape(node.output[0]))
    return Cost(len(graph.nodes), macs)
