"""The lane-change impulse, as the policy is given it."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.drives.frames import GAP_S
from selfdrive_e2e.trainer.data.context import IMPULSE_SLOTS

# The runtime clears the impulse only once the policy says that it is done. So the policy must meet impulses that have
# outlived their lane change, or it takes one for a reason to go on, into the lane beyond.
MAX_LINGER_S = 4.0


def impulse_inputs(side: Array, age_s: Array) -> Array:
    """(count, slots, [left, right]), oldest first, as the runtime fills it. Unknown counts as none."""
    impulses = np.zeros((len(side), IMPULSE_SLOTS, 2), np.float32)
    slot = np.floor(age_s / GAP_S + 1e-4)  # float32 puts some whole multiples of 0.2 s just short of their slot
    live = np.flatnonzero(((side == 1) | (side == 2)) & (slot >= 0) & (slot < IMPULSE_SLOTS))
    impulses[live, -1 - slot[live].astype(int), side[live].astype(int) - 1] = 1.0
    return impulses


@dataclass(frozen=True)
class LastImpulses:
    """For each frame, the last impulse of its clip, even if that lane change is over."""

    side: Array
    age_s: Array
    over_for_s: Array

    @classmethod
    def of(cls, side: Array, age_s: Array, earlier: Array) -> Self:
        """From the labels of the lane change under way, and each frame's index of the frame 0.2 s before it."""
        side, age_s, over_for_s = np.array(side), np.array(age_s), np.zeros(len(side))
        for _ in range(round(MAX_LINGER_S / GAP_S)):
            rows = np.flatnonzero((side == 0) & (earlier >= 0) & (side[earlier] > 0))
            before = earlier[rows]
            side[rows], age_s[rows] = side[before], age_s[before] + GAP_S
            over_for_s[rows] = over_for_s[before] + GAP_S
        return cls(side, age_s, over_for_s)

    def labels(self, rows: Array, linger_s: Array | float) -> dict[str, Array]:
        """As if the impulse were cleared `linger_s` after the lane change."""
        return {
            "impulse_side": self.side[rows] * (self.over_for_s[rows] <= linger_s),
            "impulse_age_s": self.age_s[rows],
        }
