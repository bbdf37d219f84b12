"""What a simulated car tells its teacher, and the plan that it gets back."""

from dataclasses import dataclass

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.grids import PLAN_TIMES_S
from selfdrive_e2e.trainer.data.interpolation import each_row_at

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


def planned(plans: Array, column: int, ahead_s: Array) -> Array:
    """Each plan's value at its own time."""
    return each_row_at(plans[..., column], PLAN_TIMES_S, ahead_s)
