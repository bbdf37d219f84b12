"""Fold each operation that only rearranges, scales or sums into the forms that the remaining steps read."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from onnx import TensorProto

from selfdrive_e2e.export.editing import Rewrite
from selfdrive_e2e.export.simplify.forms import Affine, Form, Selection, added, as_affine, broadcast, constant, stacked
from selfdrive_e2e.export.simplify.idioms import Operation, operations
from selfdrive_e2e.export.simplify.operators import ELEMENTWISE, MAX_SMALL, Indices, numbered, rearranged, rearranges
from selfdrive_e2e.export.simplify.scaling import without_factors

MAX_ADDED_MACS = 1 << 16  # by one fold, which saves its own node and usually a few after it
MAX_WEIGHTS = 1 << 20  # in one form
MAX_RUNS, MIN_RUN = 512, 8  # a gather is quick if it copies few runs of elements, or long ones


@dataclass(frozen=True, eq=False)
class Step:
    """An operation that must run. An operand is a form, or the name of one of the traced graph's weights."""

    name: str
    operator: str
    operands: list[Form | str]
    results: list[Indices]
    attributes: dict[str, Any] = field(default_factory=dict)
    elementwise: bool = False  # every form is a float, and broadcasts to the result's shape
    joinable: bool = False  # it may run as one node with others like it


class Folding:
    """`steps` are in running order, and give every id that they and `outputs` read, but for those of `inputs`."""

    def __init__(self, graph: Rewrite) -> None:
        self._graph = graph
        self._forms: dict[str, Form] = {}
        self.id_count = 0
        self.steps: list[Step] = []
        self.inputs = {name: self._new_ids(name) for name in graph.inputs}
        found = without_factors(graph, operations(graph))
        # The conversions to FP16 and INT8 choose layers by what they depend on, which joining would blur.
        self._backbone = graph.upstream(each.inputs[0] for each in found if each.operator == "Conv")
        self._trunk = self._backbone | graph.upstream(each.inputs[0] for each in found if self._is_token_layer(each))
        for operation in found:
            if not self._fold(operation):
                self._keep(operation)
        self.outputs = {name: self._form(name) for name in graph.outputs}

    def _is_token_layer(self, operation: Operation) -> bool:
        if operation.operator != "Linear":
            return False
        source, weight = map(self._graph.shape, operation.inputs[:2])
        return math.prod(source[:-1]) > 1 and math.prod(weight) >= MAX_SMALL

    def _new_ids(self, name: str) -> Indices:
        ids = numbered(self._graph.shape(name), self.id_count)
        self.id_count += ids.size
        self._forms[name] = Selection(ids)
        return ids

    def _form(self, name: str) -> Form:
        return constant(self._graph.weight(name)) if self._graph.is_weight(name) else self._forms[name]

    def _compute(self, name: str) -> None:
        """Later readers get its elements, and do not work it out again."""
        form = self._forms[name]
        self.steps.append(Step(name, "Identity", [form], [self._new_ids(name)], elementwise=True))

    def _keep(self, operation: Operation) -> None:
        graph, name = self._graph, operation.node.output[0]
        forms = operation.inputs[:1] if operation.operator in ("Clip", "Pow") else operation.inputs
        elementwise = (
            operation.operator in ELEMENTWISE
            and name not in self._backbone
            and all(graph.element_type(each) == TensorProto.FLOAT for each in forms)
            and all(graph.is_weight(each) and not graph.shape(each) for each in operation.inputs[len(forms) :])
        )
        joinable = elementwise and name not in self._trunk and math.prod(graph.shape(name)) <= MAX_SMALL
        for source in () if joinable else operation.inputs:
            if isinstance(self._forms.get(source), Affine) and len(graph.readers[source]) > 1:
                self._compute(source)
        operands = [
            self._form(source) if elementwise and place < len(forms) else self._forms.get(source, source)
            for place, source in enumerate(operation.inputs)
        ]
        results = [self._new_ids(output) for output in operation.node.output]
        if (
            operation.operator == "Abs"
            and isinstance(form := operands[0], Affine)
            and not (form.macs or form.offset.any())
        ):
            # |k x| is |k| |x|, and the factor is free once it has folded into the next reader.
            operands[0] = Selection(form.ids[np.abs(form.weights).argmax(0)]) if form.ids.size else form
            self._forms[name] = as_affine(self._forms[name]).mapped(lambda x: x * np.abs(form.weights).sum(0))
        attributes = operation.attributes
        self.steps.append(Step(name, operation.operator, operands, results, attributes, elementwise, joinable))

    def _fold(self, operation: Operation) -> bool:
        graph, node = self._graph, operation.node
        if rearranges(graph, node) and node.input[0] in self._forms:
            form = self._forms[node.input[0]]
            indices = rearranged(graph, node, numbered(form.shape))
            if isinstance(form, Affine) and max(index.size for index in indices) * len(form.ids) > MAX_WEIGHTS:
                return False
            forms = [form.take(index) for index in indices]
            if not all(isinstance(each, Affine) or _quick_to_gather(each.ids) for each in forms):
                return False
            self._forms.update(zip(node.output, forms, strict=True))
            return True
        name = node.output[0]
        if name in self._backbone or graph.element_type(name) != TensorProto.FLOAT or not self._is_affine(operation):
            return False
        sources = [source for source in dict.fromkeys(operation.inputs) if source in self._forms]
        folded = self._folded_cheaply(operation, sources)
        if folded is None and (costly := [source for source in sources if _macs(self._forms[source])]):
            for source in costly:  # such as the few knots of a long spline
                self._compute(source)
            folded = self._folded_cheaply(operation, sources)
        if folded is not None:
            self._forms[name] = folded
        return folded is not None

    def _is_affine(self, operation: Operation) -> bool:
        fixed = [self._graph.is_weight(name) for name in operation.inputs]
        match operation.operator:
            case "Add" | "Concat" | "Linear" | "Neg" | "Sub":
                return True
            case "Mul":
                return any(fixed)
            case "Div":
                return fixed[1] and bool(self._graph.weight(operation.inputs[1]).all())
            case "MatMul":
                left, right = (len(self._graph.shape(name)) for name in operation.inputs)
                return (fixed[1] and right == 1) or (fixed[0] and left == 2 <= right)
            case "ReduceMean" | "ReduceSum":
                return fixed[1:] == [True] and self._graph.weight(operation.inputs[1]).size > 0
            case "CumSum":
                return fixed[1] and not any(operation.attributes.values())
        return False

    def _folded_cheaply(self, operation: Operation, sources: list[str]) -> Form | None:
        graph, forms = self._graph, [self._forms[source] for source in sources]
        size, columns = math.prod(graph.shape(operation.node.output[0])), sum(form.ids.size for form in forms)
        copies = operation.operator == "Concat" and all(
            isinstance(self._forms.get(x), Selection) for x in operation.inputs
        )
        widest = max([size, *(math.prod(form.shape) for form in forms)])
        if widest > 4 * MAX_SMALL or (not copies and widest * columns > MAX_WEIGHTS):
            return None
        folded = self._folded(operation)
        if copies and size > MAX_SMALL and _runs(folded.ids) > len(operation.inputs):
            return None  # it interleaves long rows, which only a `Concat` does in one node
        own = size * graph.shape(operation.inputs[0])[-1] if operation.operator == "Linear" else 0
        return folded if _macs(folded) <= own + sum(map(_macs, forms)) + MAX_ADDED_MACS else None

    def _folded(self, operation: Operation) -> Form:
        graph, names = self._graph, operation.inputs
        shape = graph.shape(operation.node.output[0])

        def operand(place: int) -> Affine:
            return as_affine(self._form(names[place]))

        def spread(place: int) -> Affine:
            return as_affine(broadcast(self._form(names[place]), shape))

        match operation.operator:
            case "Add":
                return added(spread(0), spread(1))
            case "Sub":
                return added(spread(0), spread(1).mapped(np.negative))
            case "Neg":
                return operand(0).mapped(np.negative)
            case "Mul":
                fixed = 0 if graph.is_weight(names[0]) else 1
                return spread(1 - fixed).mapped(lambda x: x * graph.weight(names[fixed]))
            case "Div":
                return spread(0).mapped(lambda x: x / graph.weight(names[1]))
            case "Linear":
                weight = graph.weight(names[1]).astype(np.float64)
                weight = weight.T if operation.attributes.get("transB") else weight
                product = operand(0).mapped(lambda x: (x.reshape(-1, len(weight)) @ weight).reshape(len(x), *shape))
                return added(product, spread(2)) if names[2:] else product
            case "MatMul" if graph.is_weight(names[0]):
                return operand(1).mapped(lambda x: graph.weight(names[0]) @ x)
            case "MatMul":
                return operand(0).mapped(lambda x: x @ graph.weight(names[1]))
            case "Concat":
                starts = np.cumsum([0, *(math.prod(graph.shape(name)) for name in names)])
                parts = [numbered(graph.shape(name), start) for name, start in zip(names, starts, strict=False)]
                return stacked([self._form(name) for name in names]).take(
                    np.concatenate(parts, operation.attributes["axis"])
                )
        axes = tuple(graph.weight(names[1]).ravel() % len(graph.shape(names[0])) + 1)
        if operation.operator == "CumSum":
            return operand(0).mapped(lambda x: x.cumsum(axes[0]))
        reduce = np.mean if operation.operator == "ReduceMean" else np.sum
        return operand(0).mapped(lambda x: reduce(x, axes).reshape(len(x), *shape))


def _macs(form: Form) -> int:
    return form.macs if isinstance(form, Affine) else 0


def _quick_to_gather(ids: Indices) -> bool:
    return _runs(ids) <= max(MAX_RUNS, ids.size // MIN_RUN)


def _runs(ids: Indices) -> int:
    return 1 + int(np.count_nonzero(np.diff(ids.ravel()) != 1))
