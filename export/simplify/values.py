"""The new graph's nodes, as values that can be priced before any is chosen."""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray
from onnx import helper

from selfdrive_e2e.export.editing import Rewrite
from selfdrive_e2e.export.simplify.operators import Shape

NODE_MACS = 1 << 14  # what one node is worth: a few microseconds of a product with one row, which memory limits


@dataclass(eq=False)
class Value:
    """An input is a value, a new constant, or the name of one of the traced graph's tensors.

    `Input` is one of the graph's, `Output` one more of another value's node, and `Slice` has a box for attributes.
    """

    operator: str
    inputs: Sequence["Value | NDArray[Any] | str"]
    shape: Shape
    attributes: Mapping[str, Any] = field(default_factory=dict)
    macs: int = 0
    name: str = ""


class Values:
    def __init__(self) -> None:
        self._known: dict[Hashable, Value] = {}
        self.chosen: dict[Value, None] = {}  # in running order

    def shared(self, value: Value) -> Value:
        """An equal one that was proposed before, or else this."""
        inputs = [(each.shape, each.tobytes()) if isinstance(each, np.ndarray) else each for each in value.inputs]
        return self._known.setdefault((value.operator, *inputs, repr(value.attributes)), value)

    def cost(self, values: Iterable[Value]) -> int:
        """Of all that is not chosen yet, in MACs."""
        return sum(NODE_MACS + value.macs for value in self._missing(values, {}))

    def choose(self, value: Value) -> Value:
        self.chosen |= self._missing([value], {})
        return value

    def _missing(self, values: Iterable[object], found: dict[Value, None]) -> dict[Value, None]:
        for value in values:
            if isinstance(value, Value) and value not in self.chosen and value not in found:
                self._missing(value.inputs, found)[value] = None
        return found


def write(graph: Rewrite, values: Iterable[Value], outputs: Mapping[str, Value]) -> None:
    """Add the nodes of `values`, which are in running order, to `graph`."""
    values = _join_sums(_join_products(list(values)), outputs.values())
    names = {value: value.name for value in values if value.operator == "Input"}
    for name, value in outputs.items():
        names.setdefault(value, name)
    for number, value in enumerate(values):
        names.setdefault(value, f"{value.name or value.operator.lower()}.{number}")
    constants: dict[str, str] = {}

    def named(source: Value | NDArray[Any] | str) -> str:
        if not isinstance(source, np.ndarray):
            return names[source] if isinstance(source, Value) else source
        digest = hashlib.sha256(f"{source.dtype}{source.shape}".encode() + source.tobytes()).hexdigest()
        if digest not in constants:
            constants[digest] = graph.constant(f"constant.{len(constants)}", source, source.dtype)
        return constants[digest]

    splits = _splits(values)
    written: set[Value] = set()
    for value in values:
        if value in written or value.operator in ("Input", "Output"):
            continue
        if value.operator == "Identity" and names[value] not in outputs:  # of a constant
            names[value] = named(value.inputs[0])
            continue
        operator, inputs, attributes = value.operator, list(value.inputs), value.attributes
        results = [
            names[value],
            *(names[other] for other in values if other.operator == "Output" and other.inputs[0] is value),
        ]
        if value in splits:
            axis, parts = splits[value]
            operator, inputs, attributes = "Split", [*inputs, np.array([size for size, _ in parts])], {"axis": axis}
            results = [names[part] if part else f"{results[0]}.unused{place}" for place, (_, part) in enumerate(parts)]
            written.update(part for _, part in parts if part)
        elif operator == "Slice" and attributes:
            inputs, attributes = [*inputs, *(np.array(attributes[key]) for key in ("starts", "stops", "axes"))], {}
        graph.keep(helper.make_node(operator, list(map(named, inputs)), results, results[0], **attributes))
    for name, value in outputs.items():
        if names[value] != name:
            graph.add("Identity", [names[value]], name)


def _join_products(values: list[Value]) -> list[Value]:
    """Three or more products of one row with new weights become one product, and slices of it."""
    siblings: dict[object, list[Value]] = defaultdict(list)
    for value in values:
        if value.operator == "Gemm" and isinstance(value.inputs[1], np.ndarray):
            siblings[value.inputs[0]].append(value)
    for products in siblings.values():
        if len(products) >= 3:
            weights, biases = (
                np.concatenate([np.asarray(each.inputs[place]) for each in products], -1) for place in (1, 2)
            )
            joined, start = Value("Gemm", [products[0].inputs[0], weights, biases], (1, len(biases))), 0
            values.insert(values.index(products[0]), joined)
            for product in products:
                box = {"starts": [start], "stops": [start := start + product.shape[1]], "axes": [1]}
                product.operator, product.inputs, product.attributes = "Slice", [joined], box
    return values


def _join_sums(values: list[Value], outputs: Iterable[Value]) -> list[Value]:
    """A sum that only another reads becomes part of it."""
    reads = Counter([*outputs, *(each for value in values for each in value.inputs if isinstance(each, Value))])
    for value in values:
        first = value.inputs[0] if value.operator == "Add" else None
        if isinstance(first, Value) and first.operator in ("Add", "Sum") and reads[first] == 1:
            value.operator, value.inputs = "Sum", [*first.inputs, *value.inputs[1:]]
    return values


def _splits(values: Iterable[Value]) -> dict[Value, tuple[int, list[tuple[int, Value | None]]]]:
    """For each slice that can be one part of a `Split`: its axis, and the size and slice of every part."""
    siblings: dict[tuple[Value, int], list[Value]] = defaultdict(list)
    for value in values:
        if value.operator == "Slice" and len(value.attributes.get("axes", ())) == 1:
            assert isinstance(value.inputs[0], Value)
            siblings[value.inputs[0], value.attributes["axes"][0]].append(value)
    splits: dict[Value, tuple[int, list[tuple[int, Value | None]]]] = {}
    for (source, axis), slices in siblings.items():
        parts: list[tuple[int, Value | None]] = []
        end = 0
        for value in sorted(slices, key=lambda each: each.attributes["stops"]):
            if (gap := value.attributes["starts"][0] - end) >= 0:
                parts += [(gap, None), (value.shape[axis], value)]
                end += gap + value.shape[axis]
        parts = [part for part in (*parts, (source.shape[axis] - end, None)) if part[0]]
        if len(joined := [value for _, value in parts if value]) > 1:
            splits |= dict.fromkeys(joined, (axis, parts))
    return splits
