"""The seam between on-policy training and whatever makes its pictures."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from selfdrive_e2e.trainer.data.drive import Array, Drive


class Views(Protocol):
    def render(self, frame: int, world_from_camera: Array) -> tuple[Array, Array]:
        """Both cameras as I420, at the time of a recorded frame but from another pose."""


class StateGenerator(Protocol):
    """Pose in, frames out, for one drive."""

    RANGE_M: float  # how far from the recorded pose it may be asked to go

    def episode(self, rng: np.random.Generator) -> Views: ...


GeneratorFactory = Callable[[Drive], StateGenerator]
