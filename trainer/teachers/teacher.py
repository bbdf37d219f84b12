"""The seam between on-policy training and its action ground truth: history and an anchor in, a plan out."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from selfdrive_e2e.grids import PLAN_TIMES_S
from selfdrive_e2e.trainer.data.drive import Array
from selfdrive_e2e.trainer.data.interpolation import each_row_at
from selfdrive_e2e.trainer.sim.track import Start

HISTORY_POSES = 6  # the last second, 0.2 s apart, ending now
ANCHOR_POSES = 6  # one second of the recorded future
ANCHOR_RANGE_S = (2.0, 9.0)
X, Y, COURSE, SPEED, ACCEL, CURVATURE = range(6)  # the columns of a plan


@dataclass(frozen=True)
class Situation:
    """Poses are [x, y, course, speed], in any one plane."""

    history: Array  # (count, 6, 4)
    anchor: Array  # (count, 6, 4): where the recorded driver was; NaN for no anchor
    anchor_s: Array  # (count,): how far ahead the anchor starts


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


def planned(plans: Array, column: int, ahead_s: Array) -> Array:
    """Each plan's value at its own time."""
    return each_row_at(plans[..., column], PLAN_TIMES_S, ahead_s)
