"""The cheapest nodes that compute a form."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from selfdrive_e2e.export.simplify.forms import Affine, Floats, Form, Selection, stacked
from selfdrive_e2e.export.simplify.operators import Indices, Shape, numbered
from selfdrive_e2e.export.simplify.values import NODE_MACS, Value, Values

GATHER_MACS = 24  # what copying one run of elements is worth


def padded(shape: Shape, rank: int) -> Shape:
    """With leading axes of 1 dropped or added, to come as near to `rank` as it can."""
    while len(shape) > rank and shape[0] == 1:
        shape = shape[1:]
    return (1,) * (rank - len(shape)) + shape


class Builder:
    """Unless `exact`, a value may have any number of leading axes of 1, as long as it has two axes."""

    def __init__(self, id_count: int) -> None:
        self.values = Values()
        self._homes: list[Value] = []
        self._home, self._position = np.zeros((2, id_count), np.int32)  # of each id
        self._pool_ids: dict[Value, Indices] = {}

    def place(self, value: Value, ids: Indices) -> None:
        """Choose `value`, whose elements have these ids."""
        self._home[ids.ravel()], self._position[ids.ravel()] = len(self._homes), np.arange(ids.size)
        self._homes.append(self.values.choose(value))

    def build(self, form: Form, shape: Shape, exact: bool = True) -> Value:
        shape = shape if exact else padded(shape, 2)
        options: Iterable[Value]
        if isinstance(form, Selection):
            pools = self._pools(form.ids.ravel())
            options = (value for pool, index in pools for value in self._selections(pool, index, shape))
        elif not form.ids.size:
            return Value("Identity", [form.offset.reshape(shape).astype(np.float32)], shape)
        else:
            options = self._sums(form, shape)
        return self._cheapest(self._reshaped(value, shape, exact) for value in options)

    def build_rows(self, rows: Sequence[Form]) -> list[Value]:
        """Apart, or as slices of one."""
        apart = [self.build(row, row.shape) for row in rows]
        if len(rows) == 1 or not all(row.ids.size for row in rows):
            return apart
        ends = np.cumsum([0, *(row.shape[1] for row in rows)]).tolist()
        whole = self.build(stacked(rows), (1, ends[-1]))
        if self.values.cost([whole]) + NODE_MACS >= self.values.cost(apart):
            return apart
        boxes = ({"starts": [start], "stops": [stop], "axes": [1]} for start, stop in itertools.pairwise(ends))
        return [
            Value("Slice", [whole], row.shape, box, -NODE_MACS // len(rows))
            for row, box in zip(rows, boxes, strict=True)
        ]

    def _cheapest(self, options: Iterable[Value]) -> Value:
        return min(options, key=lambda value: self.values.cost([value]))

    def _reshaped(self, value: Value, shape: Shape, exact: bool = True) -> Value:
        if value.shape == shape or (not exact and len(value.shape) > 1 and padded(value.shape, 2) == padded(shape, 2)):
            return value
        if value.operator == "Reshape" and isinstance(value.inputs[0], Value):
            return self._reshaped(value.inputs[0], shape, exact)
        return self.values.shared(Value("Reshape", [value, np.array(shape, np.int64)], shape))

    def _row(self, value: Value) -> Value:
        return self._reshaped(value, (1, math.prod(value.shape)))

    def _pools(self, ids: Indices) -> Iterator[tuple[Value, Indices]]:
        """Values that hold all these elements, and where in them each one is."""
        homes, positions = self._home[ids], self._position[ids].astype(np.int64)
        if (homes == homes[0]).all():
            yield self._homes[homes[0]], positions
            return
        unique, firsts = np.unique(homes, return_index=True)
        fresh = unique[np.argsort(firsts)].astype(np.int64)
        size = sum(math.prod(self._homes[home].shape) for home in fresh)
        rows = [self._row(self._homes[home]) for home in fresh]
        joined = self.values.shared(Value("Concat", rows, (1, size), {"axis": 1}))
        self._pool_ids[joined] = fresh
        for pool, members in list(self._pool_ids.items()):
            if pool is joined or (pool in self.values.chosen and set(unique) <= set(members)):
                starts = np.zeros(len(self._homes), np.int64)
                starts[members] = np.cumsum([0, *(math.prod(self._homes[home].shape) for home in members[:-1])])
                yield pool, starts[homes] + positions

    def _selections(self, source: Value, index: Indices, shape: Shape) -> Iterator[Value]:
        """Ways to get the elements of `source` at the flat `index`, in `shape` where that is free."""
        size, shared = math.prod(source.shape), self.values.shared
        breaks = np.flatnonzero(np.diff(index) != 1) + 1
        if index.size == size and not breaks.size:
            yield source
            return
        every = numbered(source.shape)
        starts, lasts = (np.array(np.unravel_index(end, source.shape or (1,))) for end in (index[0], index[-1]))
        box = every[tuple(map(slice, starts, lasts + 1))] if source.shape else every
        if np.array_equal(box.ravel(), index):
            axes = np.flatnonzero(np.not_equal(box.shape, source.shape))
            bounds = {"starts": starts[axes].tolist(), "stops": (lasts + 1)[axes].tolist(), "axes": axes.tolist()}
            yield shared(Value("Slice", [source], box.shape, bounds))
        if index.size == size and len(source.shape) <= 4:
            for order in itertools.permutations(range(len(source.shape))):
                if np.array_equal(every.transpose(order).ravel(), index):
                    yield shared(Value("Transpose", [source], every.transpose(order).shape, {"perm": order}))
        run = int(np.gcd.reduce([size, index.size, index[0], *breaks, *index[breaks]]))
        if run > 1:
            leading = shape[:-1] if run % shape[-1] == 0 else (index.size // run,)
            run = index.size // math.prod(leading)
            table, rows = self._reshaped(source, (size // run, run)), (index[::run] // run).reshape(leading)
            yield shared(Value("Gather", [table, rows.astype(np.int32)], (*leading, run), {}, GATHER_MACS * rows.size))
        if run == 1 or index.size * GATHER_MACS < 1 << 16:
            columns = index.reshape(shape[1:] if shape[:1] == (1,) else shape).astype(np.int32)
            inputs = self._row(source), columns
            yield shared(Value("Gather", inputs, (1, *columns.shape), {"axis": 1}, GATHER_MACS * index.size))

    def _sums(self, form: Affine, shape: Shape) -> Iterator[Value]:
        """As one matrix product; or with the elements that are only scaled kept out of it."""
        matrix, offset, homes = form.matrix, form.offset.ravel(), self._home[form.ids]
        yield self._product(form.ids, matrix, offset)
        used = matrix != 0
        parts = [np.ones(len(homes), bool)] if used.sum(0).max() == 1 else [homes == home for home in np.unique(homes)]
        parts = [part for part in parts if (counts := used[part].sum(0)).max() == 1 and counts.mean() > 0.5]
        if not parts:
            return
        terms = []
        for part in parts:
            term = self.build(Selection(form.ids[part][used[part].argmax(0)]), shape, exact=False)
            gain = matrix[part].sum(0)
            terms.append(term if (gain == 1).all() else Value("Mul", [term, _compact(gain, term.shape)], term.shape))
        if (rest := ~np.any(parts, axis=0)).any():
            terms.append(self._reshaped(self._product(form.ids[rest], matrix[rest], offset), shape, exact=False))
        full = max((term.shape for term in terms), key=len)
        inputs: list[Value | np.ndarray] = [
            *terms,
            *([_compact(offset, full)] if offset.any() and not rest.any() else []),
        ]
        yield terms[0] if len(inputs) == 1 else Value("Add" if len(inputs) == 2 else "Sum", inputs, full)

    def _product(self, ids: Indices, matrix: Floats, offset: Floats) -> Value:
        options = [(self._row(pool), index) for pool, index in self._pools(ids)]
        options.append((self.build(Selection(ids), (1, len(ids))), numbered(ids.shape)))
        row, index = min(options, key=lambda option: self.values.cost(option[:1]) + option[0].shape[1] * len(offset))
        weights = np.zeros((row.shape[1], len(offset)), np.float32)
        weights[index] = matrix
        return Value("Gemm", [row, weights, offset.astype(np.float32)], (1, len(offset)), macs=weights.size)


def _compact(values: Floats, shape: Shape) -> np.ndarray:
    return np.asarray(values[0] if (values == values[0]).all() else values.reshape(shape), np.float32)
