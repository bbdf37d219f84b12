"""Answers whose every figure a test chooses, made without a model."""

import numpy as np

from selfdrive_e2e.prediction import Confidence, LaneChangeDirection, LaneChangeState, Prediction
from selfdrive_e2e.recordings.footage import Logged, Step
from selfdrive_e2e.replay.answer import Answer
from selfdrive_e2e.transport import Report
from selfdrive_e2e.vehicle import VehicleState
from tests.bundles import OPTIONAL, straight_road

_ROAD = {name: np.asarray(value, np.float32) for name, value in straight_road().items()}


def answer(time_s=0.0, accel=0.0, curvature=0.0, *, speed_mps=20.0, reason="", logged=None, **changes):
    """On `straight_road`, but for the outputs that `changes` names."""
    outputs = _ROAD | {
        name: np.broadcast_to(np.float32(value), OPTIONAL.get(name) or _ROAD[name].shape)
        for name, value in changes.items()
    }
    stamps, command = (0, 0, 0, 0), (curvature, accel, speed_mps == 0)
    lane_change = LaneChangeState.OFF, LaneChangeDirection.NONE
    prediction = Prediction(not reason, reason, *stamps, *command, Confidence.GREEN, *lane_change, outputs)
    step = Step(None, VehicleState(speed_mps), time_s, 0, logged=logged or Logged())
    return Answer(step, Report(prediction, 0, 0.0, 0.0))
