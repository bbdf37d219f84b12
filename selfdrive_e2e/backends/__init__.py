"""Inference back ends. A back end owns fixed buffers, so the step writes pixels where the graph reads them."""

import math
from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from selfdrive_e2e.manifest import TensorSpec


class OutputBlock:
    """Every output in one allocation, so that checking or copying all of them is a single pass."""

    def __init__(self, specs: Mapping[str, TensorSpec]) -> None:
        self._layout: list[tuple[str, slice, tuple[int, ...]]] = []
        size = 0
        for name, spec in specs.items():
            end = size + math.prod(spec.shape)
            self._layout.append((name, slice(size, end), spec.shape[1:]))
            size = end
        self._memory = np.zeros(size, np.float32)
        self.arrays = self._split(self._memory)  # live views, without the batch axis

    def non_finite(self) -> list[str]:
        """The names of the outputs that hold NaN or infinity."""
        # Both searches stop at a NaN. With the caches that inference leaves, they beat `np.isfinite(...).all()`.
        memory = self._memory
        if math.isfinite(memory.item(memory.argmin())) and math.isfinite(memory.item(memory.argmax())):
            return []
        return [name for name, array in self.arrays.items() if not np.isfinite(array).all()]

    def copy(self) -> dict[str, NDArray[np.float32]]:
        return self._split(self._memory.copy())

    def _split(self, memory: NDArray[np.float32]) -> dict[str, NDArray[np.float32]]:
        return {name: memory[span].reshape(shape) for name, span, shape in self._layout}


class Backend(Protocol):
    @property
    def inputs(self) -> Mapping[str, NDArray[Any]]:
        """One C-contiguous buffer for each input, without the batch axis. Write into them; they never move."""

    @property
    def outputs(self) -> OutputBlock:
        """Overwritten by each run."""

    def run(self) -> None:
        """Compute the outputs from the inputs, or raise `InputError` if the graph fails."""
