"""Holds the learner's newest weights for the actors. It imports no PyTorch, so it starts at once."""

from typing import Any

Update = tuple[int, Any]  # a step, and a reference to its weights in Ray's store, so that all actors read one copy


class ParameterServer:
    def __init__(self) -> None:
        self._newest: Update = -1, None

    def publish(self, update: Update) -> None:
        self._newest = update

    def newer_than(self, step: int) -> Update | None:
        return self._newest if self._newest[0] > step else None
