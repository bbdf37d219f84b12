"""Which way the model's two nearest lane lines run, and the chance that a wheel is about to cross one."""

import math

import numpy as np

from selfdrive_e2e.csrc.step import weigh_rows
from selfdrive_e2e.grids import LINE_DISTANCES_M
from selfdrive_e2e.prediction import Outputs

HALF_WIDTH_M = 0.9  # of the car, with the camera in its middle
CROSSING_HORIZON_S = 1.0

_NEAR_POINTS = int(LINE_DISTANCES_M.searchsorted(25.0))
# The linear term of a parabola, so that neither a bend nor a crest passes for a heading.
_SLOPE_FROM_LINE = np.linalg.pinv(np.vander(LINE_DISTANCES_M[:_NEAR_POINTS], 3, increasing=True))[1:2].astype(
    np.float64, order="C"
)


def line_slopes(outputs: Outputs) -> list[list[float]]:
    """dy/dx and dz/dx at the car, of the line on its left and of the one on its right."""
    lines = np.ascontiguousarray(outputs["lane_lines"], np.float32)
    return [weigh_rows(_SLOPE_FROM_LINE, lines[1]), weigh_rows(_SLOPE_FROM_LINE, lines[2])]


def crossing_probs(outputs: Outputs) -> tuple[float, float]:
    """Left and right: the line exists, the car nears it, and the time to line crossing is within the horizon."""
    forward_mps, sideways_mps = max(outputs["translation_mps"].item(0), 1.0), outputs["translation_mps"].item(1)
    ahead_m = max(outputs["plan_velocity"].item(0), 0.0) * CROSSING_HORIZON_S
    drift_std_m = ahead_m * outputs["translation_mps_std"].item(1) / forward_mps

    def crossing(line: int, side: int, slope: float) -> float:
        # Against the direction of travel and not the camera's axis, so that an error of calibration cancels.
        drift_m = side * ahead_m * (sideways_mps / forward_mps - slope)
        if drift_m <= 0:
            return 0.0
        room_m = side * outputs["lane_lines"].item(line, 0, 0) - HALF_WIDTH_M
        std_m = math.hypot(outputs["lane_lines_std"].item(line, 0, 0), drift_std_m, 0.01)
        exists = min(max(outputs["lane_line_probs"].item(line), 0.0), 1.0)
        return exists * math.erfc((room_m - drift_m) / (std_m * math.sqrt(2))) / 2

    (left_slope, _), (right_slope, _) = line_slopes(outputs)
    return crossing(1, -1, left_slope), crossing(2, 1, right_slope)
