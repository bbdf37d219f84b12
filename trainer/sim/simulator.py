"""The seam between on-policy training and whatever makes its pictures: one car at a time, or a batch of them."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Protocol, runtime_checkable

import numpy as np

from selfdrive_e2e.drives.drive import DEPTH, Array, Drive
from selfdrive_e2e.drives.track import Start


class Views(Protocol):
    def render(self, frame: int, world_from_camera: Array) -> tuple[Array, Array]:
        """Both cameras as I420, at the time of a recorded frame but from another pose."""


class StateGenerator(Protocol):
    """Pose in, frames out, for one drive."""

    RANGE_M: float  # how far from the recorded pose it may be asked to go

    def episode(self, rng: np.random.Generator) -> Views: ...


GeneratorFactory = Callable[[Drive], StateGenerator]


class BatchViews(Protocol):
    range_m: Array  # (count,): how far each car may go from its recorded pose

    def render(self, step: int, poses: Array, alive: Array) -> Array:
        """I420 (count, 2, H * 3 / 2, W) from planar `poses`, for steps in order. Only those `alive` are looked at."""


@runtime_checkable
class Simulator(Protocol):
    """Poses in, frames out, for a batch of cars."""

    @property
    def NEEDS(self) -> Sequence[str]:
        """The optional arrays that a drive must have."""

    def begin(self, starts: Sequence[Start], rng: np.random.Generator) -> BatchViews: ...


def as_simulator(generator: GeneratorFactory | Simulator) -> Simulator:
    return generator if isinstance(generator, Simulator) else _OneByOne(generator)


class _OneByOne:
    NEEDS = DEPTH

    def __init__(self, factory: GeneratorFactory) -> None:
        self._factory = factory
        self._generators: dict[Path, StateGenerator] = {}

    def begin(self, starts: Sequence[Start], rng: np.random.Generator) -> BatchViews:
        for start in starts:
            if start.drive.path not in self._generators:
                self._generators[start.drive.path] = self._factory(start.drive)
        return _EachCarsViews(starts, [self._generators[start.drive.path] for start in starts], rng)


class _EachCarsViews:
    def __init__(self, starts: Sequence[Start], generators: Sequence[StateGenerator], rng: np.random.Generator) -> None:
        self.range_m = np.array([generator.RANGE_M for generator in generators])
        self._starts, self._views = starts, [generator.episode(rng) for generator in generators]

    def render(self, step: int, poses: Array, alive: Array) -> Array:
        camera = self._starts[0].drive.cameras[0]
        pictures = np.zeros((len(poses), 2, camera.height * 3 // 2, camera.width), np.uint8)
        for car in np.flatnonzero(alive).tolist():
            clip, index = self._starts[car].clip, self._starts[car].index + step
            pictures[car] = self._views[car].render(clip.frames[index], clip.world_from_camera(index, poses[car]))
        return pictures
