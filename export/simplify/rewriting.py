"""The whole pass: fold, schedule, build each step's operands, and write the nodes."""

import math
from collections.abc import Sequence

import numpy as np

from selfdrive_e2e.export.editing import Rewrite
from selfdrive_e2e.export.simplify.building import Builder, padded
from selfdrive_e2e.export.simplify.folding import MAX_WEIGHTS, Folding, Step
from selfdrive_e2e.export.simplify.forms import Affine, Form, Selection, broadcast, stacked
from selfdrive_e2e.export.simplify.idioms import SOFTPLUS_THRESHOLD
from selfdrive_e2e.export.simplify.operators import BROADCASTING, MAX_SMALL, Shape, numbered
from selfdrive_e2e.export.simplify.scheduling import batches
from selfdrive_e2e.export.simplify.values import NODE_MACS, Value, write


def simplify(model: bytes) -> bytes:
    """The same function, but for float32's rounding. Every shape in `model` must be known and fixed."""
    graph = Rewrite(model)
    folding = Folding(graph)
    outputs = {name: numbered(form.shape) for name, form in folding.outputs.items()}
    builder = Builder(folding.id_count + sum(ids.size for ids in outputs.values()))
    runner = _Runner(graph, builder)
    for name, ids in folding.inputs.items():
        builder.place(Value("Input", [], ids.shape, name=name), ids)
    for batch in batches(graph, folding):
        if batch[0].elementwise:
            runner.run_elementwise(batch)
        else:
            runner.run(batch[0])

    # Outputs that are rows are worked out together and split. Each of the others is then one gather.
    forms, first = dict(folding.outputs), folding.id_count
    rows: list[Step] = []
    others: list[Step] = []
    for name, form in folding.outputs.items():
        is_row = len(form.shape) == 2 and math.prod(form.shape) <= 16
        if is_row or (isinstance(form, Affine) and form.offset.size <= MAX_SMALL):
            forms[name] = Selection(numbered(form.shape, first))
            (rows if is_row else others).append(Step(name, "Identity", [form], [forms[name].ids]))
            first += forms[name].ids.size
    runner.run_elementwise(rows)
    runner.run_elementwise(others)
    values = {name: builder.values.choose(builder.build(form, form.shape)) for name, form in forms.items()}
    write(graph, builder.values.chosen, values)
    return graph.finish()


class _Runner:
    """Chooses the values that run steps."""

    def __init__(self, graph: Rewrite, builder: Builder) -> None:
        self._graph, self._builder, self._cost = graph, builder, builder.values.cost

    def run(self, step: Step) -> None:
        shape, first = step.results[0].shape, step.operands[0]
        if step.operator == "Linear" and not isinstance(first, str):
            rows = math.prod(first.shape[:-1])
            inputs: list[Value | str] = [
                self._builder.build(first, (rows, first.shape[-1])),
                *map(str, step.operands[1:]),
            ]
            value = Value("Gemm", inputs, (rows, shape[-1]), step.attributes, name=step.name)
        elif (
            step.operator == "Concat"
            and step.attributes["axis"] in (-1, len(shape) - 1)
            and step.operands == _forms(step)
        ):
            rows = math.prod(shape[:-1])
            parts = [self._builder.build(form, (rows, form.shape[-1])) for form in _forms(step)]
            value = Value("Concat", parts, (rows, shape[-1]), {"axis": 1}, name=step.name)
        else:
            value = self._in_own_shape(step)
        self._builder.place(value, step.results[0])
        for ids in step.results[1:]:
            self._builder.place(Value("Output", [value], ids.shape), ids)

    def run_elementwise(self, steps: Sequence[Step]) -> None:
        """Each joins the group with which it is cheapest, unless it is cheaper alone."""
        groups: list[tuple[list[Step], list[Value]]] = []
        for step in steps:
            alone = self._operands([step])
            best, most = None, -NODE_MACS * (len(alone) + (step.operator != "Identity"))
            for place, (group, operands) in enumerate(groups):
                forms = [form for each in (*group, step) for form in _forms(each)[:1]]
                if (
                    sum(form.ids.size for form in forms) * sum(math.prod(form.shape) for form in forms)
                    > 4 * MAX_WEIGHTS
                ):
                    continue
                joined = self._operands([*group, step])
                if (saving := self._cost([*operands, *alone]) - self._cost(joined)) > most:
                    best, most = (place, joined), saving
            if best is None:
                groups.append(([step], alone))
            else:
                groups[best[0]] = [*groups[best[0]][0], step], best[1]
        if len(groups) > 1 and steps[0].operator == "GuardedSoftplus":  # three nodes, so worth a `Concat`
            rows = [operands[0] for _, operands in groups]
            joined = [Value("Concat", rows, (1, sum(row.shape[1] for row in rows)), {"axis": 1})]
            groups = [([step for group, _ in groups for step in group], joined)]
        for group, operands in groups:
            ids = np.concatenate([step.results[0].ravel() for step in group])
            settings = [operand for operand in group[0].operands if isinstance(operand, str)]
            options = [self._applied(group[0], [*operands, *settings], (1, ids.size))]
            if len(group) == 1:
                options.append(self._in_own_shape(group[0]))
            self._builder.place(min(options, key=lambda value: self._cost([value])), ids)

    def _operands(self, steps: Sequence[Step]) -> list[Value]:
        """One row for each of their operands."""
        spread = [[broadcast(form, step.results[0].shape) for form in _forms(step)] for step in steps]
        rows = [stacked(forms) for forms in zip(*spread, strict=True)]
        return self._builder.build_rows(rows)

    def _in_own_shape(self, step: Step) -> Value:
        """Where leading axes of 1 mean nothing to the operator, operands are not reshaped for their sake."""
        shapes = [self._graph.shape(each) if isinstance(each, str) else each.shape for each in step.operands if each]
        loose = (
            step.operator in BROADCASTING | {"Identity"}
            or (step.operator == "MatMul" and min(map(len, shapes)) > 1)
            or (step.operator in ("LayerNormalization", "Softmax") and step.attributes.get("axis", -1) == -1)
        )
        inputs = [
            each if isinstance(each, str) else self._builder.build(each, each.shape, not loose)
            for each in step.operands
        ]
        shape = step.results[0].shape
        if loose:
            rank = max(len(self._graph.shape(each) if isinstance(each, str) else each.shape) for each in inputs if each)
            shape = padded(shape, rank)
        return self._applied(step, inputs, shape)

    def _applied(self, step: Step, inputs: Sequence[Value | str], shape: Shape) -> Value:
        x = inputs[0]
        match step.operator:
            case "Identity" if isinstance(x, Value):
                return x
            case "Silu":
                return Value("Mul", [x, Value("Sigmoid", [x], shape)], shape, name=step.name)
            case "GuardedSoftplus":  # a back end may take the exponential as it is written, and overflow
                limited = Value("Min", [x, np.array(SOFTPLUS_THRESHOLD, np.float32)], shape)
                return Value("Max", [x, Value("Softplus", [limited], shape)], shape, name=step.name)
        return Value(step.operator, inputs, shape, step.attributes, name=step.name)


def _forms(step: Step) -> list[Form]:
    return [operand for operand in step.operands if not isinstance(operand, str)]
