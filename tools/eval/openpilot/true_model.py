"""What a model that knew the simulator's state would publish. It is the control: it shows what openpilot can pass."""

import math

import numpy as np

from selfdrive_e2e.action import Action
from selfdrive_e2e.eval.course import HALF_TRACK_M
from selfdrive_e2e.eval.leads import true_lead
from selfdrive_e2e.eval.world import Truth
from selfdrive_e2e.firmware_shims.message_fields import OUTPUT_SHAPES
from selfdrive_e2e.geometry import DEFAULT_HEIGHT_M
from selfdrive_e2e.grids import LANE_CHANGE_TIMES_S
from selfdrive_e2e.prediction import Confidence, LaneChangeDirection, LaneChangeState, Prediction

_STD = 0.01


def true_prediction(truth: Truth, action: Action) -> Prediction:
    """Only what openpilot's controls read is filled in. The rest, which it draws, is zero."""
    outputs = {name: np.full(shape, _STD * name.endswith("_std"), np.float32) for name, shape in OUTPUT_SHAPES.items()}
    outputs["translation_mps"][0] = outputs["plan_velocity"][:, 0] = truth.speed_mps
    outputs["rotation_rps"][2] = truth.curvature * truth.speed_mps
    outputs["camera_height_m"][0] = DEFAULT_HEIGHT_M
    if lead := true_lead(truth):
        outputs["leads"][:, 0], outputs["lead_probs"][:] = (lead.distance_m, 0.0, *lead[1:]), 1.0

    width_m = truth.lane_width_m
    offset_m = math.remainder(truth.offset_m, width_m)
    outputs["lane_lines"][:, :, 0] = ((np.arange(4) - 1.5) * width_m - offset_m)[:, None]
    outputs["lane_line_probs"][:] = 1.0
    # A car whose wheel is about to cross a line is changing lane, whether or not its driver means to.
    soon_m = offset_m + truth.speed_mps * math.sin(truth.course_error_rad) * LANE_CHANGE_TIMES_S[1]
    side = LaneChangeDirection.LEFT if soon_m < 0 else LaneChangeDirection.RIGHT
    outputs["lane_change_probs"][:, side if abs(soon_m) > width_m / 2 - HALF_TRACK_M else 0] = 1.0
    return Prediction(
        valid=True,
        reason="",
        frame_id=0,
        time_ns=0,
        wide_frame_id=0,
        wide_time_ns=0,
        desired_curvature=action.curvature,
        desired_accel=action.accel,
        should_stop=action.should_stop,
        confidence=Confidence.GREEN,
        lane_change_state=LaneChangeState.OFF,
        lane_change_direction=LaneChangeDirection.NONE,
        outputs=outputs,
    )
