"""What one step returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum, StrEnum

import numpy as np
from numpy.typing import NDArray

Outputs = Mapping[str, NDArray[np.float32]]


class Confidence(StrEnum):
    RED = "red"
    YELLOW = "yellow"
    GREEN = "green"


class LaneChangeState(IntEnum):
    """Numbered as in openpilot's schema."""

    OFF = 0
    PRE_LANE_CHANGE = 1
    STARTING = 2
    FINISHING = 3


class LaneChangeDirection(IntEnum):
    """Numbered as in openpilot's schema, and as the columns of the `lane_change_probs` output."""

    NONE = 0
    LEFT = 1
    RIGHT = 2


@dataclass(frozen=True, eq=False)
class Prediction:
    """The policy's answer to one pair of frames. Every number in it is finite.

    When `valid` is false, `reason` says why and the action must not be followed: it repeats the last valid one.
    `outputs` holds the bundle's named arrays without their batch axis, and belongs to the caller. It is empty when
    the model could not run or gave non-finite numbers, and never empty in a valid prediction.
    """

    valid: bool
    reason: str
    frame_id: int
    time_ns: int
    wide_frame_id: int
    wide_time_ns: int
    desired_curvature: float  # 1/m, positive to the right
    desired_accel: float  # m/s^2
    should_stop: bool
    confidence: Confidence
    lane_change_state: LaneChangeState
    lane_change_direction: LaneChangeDirection
    outputs: Outputs
    # How much older the past frame was; 0 if there was none. A dropped frame moves it off the manifest's value.
    # The ego-motion outputs allow for that.
    frame_gap_s: float = 0.0
