"""Predictions in which every number differs, so one in the wrong field shows."""

from dataclasses import replace

import numpy as np

from selfdrive_e2e.firmware_shims.message_fields import OUTPUT_SHAPES
from selfdrive_e2e.prediction import Confidence, LaneChangeDirection, LaneChangeState, Prediction


def random_prediction(seed=0, **changes):
    rng = np.random.default_rng(seed)
    outputs = {name: rng.uniform(0.01, 1, shape).astype(np.float32) for name, shape in OUTPUT_SHAPES.items()}
    prediction = Prediction(
        valid=True,
        reason="",
        frame_id=41,
        time_ns=7_000_000_000,
        wide_frame_id=42,
        wide_time_ns=7_000_000_500,
        desired_curvature=-0.015625,
        desired_accel=0.75,
        should_stop=True,
        confidence=Confidence.YELLOW,
        lane_change_state=LaneChangeState.FINISHING,
        lane_change_direction=LaneChangeDirection.RIGHT,
        outputs=outputs,
    )
    return replace(prediction, **changes)
