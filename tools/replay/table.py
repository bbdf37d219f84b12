"""The rows of predictions.csv, and running totals of them for summary.json."""

import math
from collections import Counter
from dataclasses import dataclass

from selfdrive_e2e.prediction import Confidence, Prediction
from selfdrive_e2e.recordings.footage import Step
from selfdrive_e2e.recordings.timing import RATE_HZ
from selfdrive_e2e.replay.answer import driven_curvature, light_of

Row = dict[str, float | int | str | None]

COLUMNS = (
    *("time_s", "frame_id", "valid", "desired_curvature", "desired_accel"),
    *("left_lane_y", "right_lane_y", "left_lane_prob", "right_lane_prob"),
    *("lead_prob", "lead_distance_m", "speed_mps", "yaw_rate"),
    *("should_stop", "confidence", "road_prob", "camera_height_m", "lane_change_state", "vehicle_speed_mps"),
    *("segment", "source_frame", "reason"),
    *("driver_curvature", "driver_accel", "logged_curvature", "logged_accel", "logged_should_stop"),
    *("logged_lead_distance_m", "lead_speed_mps", "light", "green_light_prob", "amber_light_prob", "red_light_prob"),
    *("stop_line_m", "narrow_visibility", "wide_visibility"),
)
_FROM_OUTPUTS = {  # each column's output, and its place there
    "left_lane_y": ("lane_lines", (1, 0, 0)),
    "right_lane_y": ("lane_lines", (2, 0, 0)),
    "left_lane_prob": ("lane_line_probs", (1,)),
    "right_lane_prob": ("lane_line_probs", (2,)),
    "lead_prob": ("lead_probs", (0,)),
    "lead_distance_m": ("leads", (0, 0, 0)),
    "lead_speed_mps": ("leads", (0, 0, 2)),
    "speed_mps": ("translation_mps", (0,)),
    "yaw_rate": ("rotation_rps", (2,)),
    "road_prob": ("road_prob", (0,)),
    "camera_height_m": ("camera_height_m", (0,)),
    "green_light_prob": ("light_probs", (1,)),
    "amber_light_prob": ("light_probs", (2,)),
    "red_light_prob": ("light_probs", (3,)),
    "stop_line_m": ("stop_line_m", (0,)),
    "narrow_visibility": ("visibility", (0,)),
    "wide_visibility": ("visibility", (1,)),
}


def make_row(step: Step, prediction: Prediction) -> Row:
    """In the order of `COLUMNS`. What the model did not produce is None, which is an empty cell and never a zero."""
    logged, outputs = step.logged, prediction.outputs
    row: Row = dict.fromkeys(COLUMNS)
    row |= {
        "time_s": round(step.time_s, 4),
        "frame_id": prediction.frame_id,
        "valid": int(prediction.valid),
        "should_stop": int(prediction.should_stop),
        "confidence": prediction.confidence.value,
        "lane_change_state": prediction.lane_change_state.name.lower(),
        "segment": step.segment,
        "source_frame": step.source_frame,
        "reason": prediction.reason,
        "logged_should_stop": None if logged.model_should_stop is None else int(logged.model_should_stop),
        "light": light_of(outputs),
    }
    numbers = {
        "desired_curvature": prediction.desired_curvature,
        "desired_accel": prediction.desired_accel,
        "vehicle_speed_mps": step.vehicle.speed_mps,
        "driver_curvature": driven_curvature(step),
        "driver_accel": logged.accel_mps2,
        "logged_curvature": logged.model_curvature,
        "logged_accel": logged.model_accel_mps2,
        "logged_lead_distance_m": None if logged.lead_distance_m == math.inf else logged.lead_distance_m,
    }
    for column, (name, place) in _FROM_OUTPUTS.items():
        if name in outputs:
            numbers[column] = outputs[name].item(place)
    if row["light"] == "none":
        numbers["stop_line_m"] = None
    return row | {name: float(f"{value:.6g}") for name, value in numbers.items() if value is not None}


@dataclass
class _Spread:
    count: int = 0
    total: float = 0.0
    low: float = math.inf
    high: float = -math.inf

    def add(self, value: float) -> None:
        self.count, self.total = self.count + 1, self.total + value
        self.low, self.high = min(self.low, value), max(self.high, value)

    def summary(self) -> dict[str, float] | None:
        if not self.count:
            return None
        values = {"min": self.low, "mean": self.total / self.count, "max": self.high}
        return {name: float(f"{value:.4g}") for name, value in values.items()}


class Totals:
    """Counts and ranges over a replay, in constant memory. All but `steps` and `invalid_steps` are of valid steps."""

    def __init__(self) -> None:
        self.steps = self.valid_steps = self.lane_steps = self.lead_steps = 0
        self.duration_s = 0.0
        self._reasons: Counter[str] = Counter()
        self._confidence = {level.value: 0 for level in Confidence}
        names = ("desired_curvature", "desired_accel", "lateral_accel_mps2", "speed_mps", "lane_width_m")
        self._spreads = {name: _Spread() for name in names}

    def add(self, step: Step, prediction: Prediction) -> None:
        self.steps += 1
        self.duration_s = step.time_s + 1 / RATE_HZ
        if not prediction.valid:
            self._reasons[prediction.reason] += 1
            return
        outputs, spreads = prediction.outputs, self._spreads
        self.valid_steps += 1
        self._confidence[prediction.confidence.value] += 1
        self.lead_steps += outputs["lead_probs"].item(0) > 0.5
        if min(outputs["lane_line_probs"].tolist()[1:3]) > 0.5:
            self.lane_steps += 1
            spreads["lane_width_m"].add(float(outputs["lane_lines"][2, 0, 0] - outputs["lane_lines"][1, 0, 0]))
        seen_mps = float(outputs["translation_mps"][0])
        speed_mps = seen_mps if step.vehicle.speed_mps is None else step.vehicle.speed_mps
        spreads["speed_mps"].add(seen_mps)
        spreads["desired_curvature"].add(prediction.desired_curvature)
        spreads["desired_accel"].add(prediction.desired_accel)
        spreads["lateral_accel_mps2"].add(prediction.desired_curvature * speed_mps**2)

    def summary(self) -> dict[str, object]:
        return {
            "steps": self.steps,
            "duration_s": round(self.duration_s, 3),
            "valid_steps": self.valid_steps,
            "invalid_steps": dict(self._reasons),
            "lane_steps": self.lane_steps,
            "lead_steps": self.lead_steps,
            "confidence_steps": self._confidence,
            "ranges": {name: spread.summary() for name, spread in self._spreads.items()},
        }
