"""The command and the confidence that openpilot's `modeld` makes of its own model's outputs, step by step."""

import math
from collections import deque

from selfdrive_e2e.action import STANDSTILL_MPS, Action, limit_action
from selfdrive_e2e.prediction import Confidence, Outputs

_HORIZONS = 5  # of `disengage_probs`
_FORECAST_FRAMES = 40  # the 2 s between them
_GREEN_RISK, _YELLOW_RISK = 0.01165, 0.06157


class StockAction:
    """It smooths what the model asked for, and not what the limits left of that."""

    def __init__(self, steering_smoothing_s: float, acceleration_smoothing_s: float) -> None:
        self._steering_s, self._acceleration_s = steering_smoothing_s, acceleration_smoothing_s
        self._curvature = self._accel = 0.0
        self._forecasts = deque([[0.0] * _HORIZONS] * _HORIZONS, maxlen=_HORIZONS)  # the newest first

    def follow(self, previous: Action, outputs: Outputs, speed_mps: float, elapsed_s: float) -> Action:
        self._accel = _lagged(self._accel, outputs["acceleration"].item(), self._acceleration_s, elapsed_s)
        if speed_mps > STANDSTILL_MPS:
            self._curvature = _lagged(self._curvature, outputs["curvature"].item(), self._steering_s, elapsed_s)
        limited = limit_action(previous, self._curvature, self._accel, speed_mps, elapsed_s)
        return Action(limited.curvature, limited.accel, outputs["should_stop"].item() > 0.5)

    def grade(self, outputs: Outputs, frame_id: int) -> Confidence:
        """By the risk that the driver takes over in the next 2 s, as the last five forecasts have each put it."""
        if frame_id % _FORECAST_FRAMES == 0:
            engaged = [1.0, *(1 - outputs["disengage_probs"][:, :3]).prod(axis=1).tolist()]
            self._forecasts.appendleft([1 - engaged[k + 1] / max(engaged[k], 1e-9) for k in range(_HORIZONS)])
        risk = sum(forecast[age] for age, forecast in enumerate(self._forecasts)) / _HORIZONS
        return Confidence.GREEN if risk < _GREEN_RISK else Confidence.YELLOW if risk < _YELLOW_RISK else Confidence.RED


def _lagged(last: float, wanted: float, lag_s: float, elapsed_s: float) -> float:
    return wanted + (last - wanted) * math.exp(-elapsed_s / lag_s) if lag_s else wanted
