"""Inference back ends. A back end owns fixed buffers, so the step writes pixels where the graph reads them."""

import math
from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from selfdrive_e2e.bundle import Bundle
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.manifest import TensorSpec

WARM_UP_RUNS = 2  # ONNX Runtime's first run traces the memory plan, and its second allocates it

Allocator = Callable[[int], NDArray[np.uint8]]  # that many zeroed bytes


def _zeros(size: int) -> NDArray[np.uint8]:
    return np.zeros(size, np.uint8)


class OutputBlock:
    """Every output in one allocation, so that checking or copying all of them is a single pass."""

    def __init__(self, specs: Mapping[str, TensorSpec], allocate: Allocator = _zeros, align_bytes: int = 4) -> None:
        spans, size = lay_out(specs, align_bytes)
        self._layout = [
            (name, slice(span.start // 4, span.stop // 4), specs[name].shape[1:]) for name, span in spans.items()
        ]
        self._memory = allocate(size).view(np.float32)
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


def lay_out(specs: Mapping[str, TensorSpec], align_bytes: int) -> tuple[dict[str, slice], int]:
    """The bytes that each tensor takes in one shared block, and the block's size."""
    spans, size = {}, 0
    for name, spec in specs.items():
        start = math.ceil(size / align_bytes) * align_bytes
        size = start + math.prod(spec.shape) * np.dtype(spec.dtype).itemsize
        spans[name] = slice(start, size)
    return spans, size


Signature = Mapping[str, tuple[str, list[Any]]]  # a tensor's name -> NumPy's name for its type, and its shape


def require_interface(bundle: Bundle, inputs: Signature, outputs: Signature) -> None:
    """Raw pointers are bound, so the manifest must describe the graph exactly."""
    manifest = bundle.manifest
    for kind, specs, found in (("input", manifest.inputs, inputs), ("output", manifest.outputs, outputs)):
        promised = {name: (spec.dtype, list(spec.shape)) for name, spec in specs.items()}
        for name in sorted(promised.keys() | found.keys()):
            if promised.get(name) != found.get(name):
                raise InputError(
                    f"{bundle.path}: {kind} {name!r} is {promised.get(name, 'absent')} in the manifest "
                    f"but {found.get(name, 'absent')} in the graph"
                )


def one_line(error: object) -> str:
    """A library's message, fit for one line of a log."""
    return " ".join(str(error).split())
