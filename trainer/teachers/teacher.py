"""The seam between on-policy training and its action ground truth: history and an anchor in, a plan out."""

from collections.abc import Sequence
from typing import Protocol, runtime_checkable

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.drives.track import Start
from selfdrive_e2e.trainer.sim.situation import (
    Situation,
)


class Teacher(Protocol):
    def plan(self, situation: Situation) -> Array:
        """The next 10 s (count, 33, 6), seen from the last pose of the history."""


class Watcher(Teacher, Protocol):
    def see(self, step: int, poses: Array, pictures: Array) -> None:
        """What `BatchViews.render` was given and gave, at every step, before any plan is asked for."""


@runtime_checkable
class SeeingTeacher(Protocol):
    """A teacher that looks at the pictures too, and so follows one batch of rollouts from its start."""

    def watch(self, starts: Sequence[Start]) -> Watcher: ...
