"""Holds the learner's newest weights for the actors. It imports no PyTorch, so it starts at once."""

from typing import Any

from numpy.typing import NDArray

Weights = dict[str, NDArray[Any]]


class ParameterServer:
    def __init__(self) -> None:
        self._step, self._weights = -1, Weights()

    def publish(self, step: int, weights: Weights) -> None:
        self._step, self._weights = step, weights

    def newer_than(self, step: int) -> tuple[int, Weights] | None:
        return (self._step, self._weights) if self._step > step else None
