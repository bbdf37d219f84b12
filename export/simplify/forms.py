"""Tensors that are not computed yet, but written down in terms of elements that are.

Every element that an input or a step gives has its own number, its id.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from selfdrive_e2e.export.simplify.operators import Indices, Shape, numbered

Floats = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Selection:
    """Copies of elements, of any type."""

    ids: Indices

    @property
    def shape(self) -> Shape:
        return self.ids.shape

    def take(self, index: Indices) -> "Selection":
        return Selection(np.asarray(self.ids.ravel()[index]))


@dataclass(frozen=True, eq=False)
class Affine:
    """`offset + sum(weights[k] * element ids[k])`. The ids are sorted, and each has some weight."""

    ids: Indices
    weights: Floats
    offset: Floats

    @property
    def shape(self) -> Shape:
        return self.offset.shape

    @property
    def matrix(self) -> Floats:
        return self.weights.reshape(len(self.ids), self.offset.size)

    @property
    def macs(self) -> int:
        """As a matrix product, which it need not be if it only scales and shifts."""
        return self.weights.size if (np.count_nonzero(self.matrix, axis=0) > 1).any() else 0

    def take(self, index: Indices) -> "Affine":
        return _trimmed(self.ids, self.matrix[:, index], np.asarray(self.offset.ravel()[index]))

    def mapped(self, linear: Callable[[Floats], Floats]) -> "Affine":
        """Through a linear function that leaves an extra first axis alone."""
        return _trimmed(self.ids, linear(self.weights), np.asarray(linear(self.offset[None])[0]))


Form = Selection | Affine


def constant(value: ArrayLike) -> Affine:
    offset = np.asarray(value, np.float64)
    return Affine(np.zeros(0, np.int64), np.zeros((0, *offset.shape)), offset)


def as_affine(form: Form) -> Affine:
    if isinstance(form, Affine):
        return form
    ids, rows = np.unique(form.ids.ravel(), return_inverse=True)
    weights = np.zeros((len(ids), form.ids.size))
    weights[rows, np.arange(form.ids.size)] = 1
    return Affine(ids, weights.reshape(len(ids), *form.shape), np.zeros(form.shape))


def broadcast(form: Form, shape: Shape) -> Form:
    return form if form.shape == shape else form.take(np.broadcast_to(numbered(form.shape), shape))


def added(first: Affine, second: Affine) -> Affine:
    """Of two of the same shape."""
    ids = np.union1d(first.ids, second.ids)
    weights = np.zeros((len(ids), *first.shape))
    for part in (first, second):
        weights[np.searchsorted(ids, part.ids)] += part.weights
    return _trimmed(ids, weights, np.asarray(first.offset + second.offset))


def stacked(forms: Sequence[Form]) -> Form:
    """All their elements in one row."""
    if all(isinstance(form, Selection) for form in forms):
        return Selection(np.concatenate([form.ids.ravel() for form in forms])[None])
    parts = [as_affine(form) for form in forms]
    ids = np.unique(np.concatenate([part.ids for part in parts]))
    offset = np.concatenate([part.offset.ravel() for part in parts])
    weights, start = np.zeros((len(ids), len(offset))), 0
    for part in parts:
        weights[np.searchsorted(ids, part.ids), start : start + part.offset.size] = part.matrix
        start += part.offset.size
    return Affine(ids, weights[:, None], offset[None])


def _trimmed(ids: Indices, weights: Floats, offset: Floats) -> Affine:
    used = weights.reshape(len(ids), offset.size).any(1)
    return Affine(ids, weights, offset) if used.all() else Affine(ids[used], weights[used], offset)
