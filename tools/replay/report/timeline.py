"""What the page knows of each step, as one line of JSON."""

import json
import math
from contextlib import suppress

import numpy as np
from numpy.typing import ArrayLike

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.schema import READ_ERRORS, decode_event
from selfdrive_e2e.replay.answer import Answer

COLUMNS = (
    *("time", "valid", "confidence", "latency", "curvature", "speed", "seenSpeed", "laneProb", "roadProb"),
    *("drivenCurvature", "yawRate", "loggedCurvature", "otherCurvature", "otherSpeed", "otherLatency"),
    *("reward", "loggedPath", "scene"),
)
LINE_POINTS = [0, 6, 9, 12, 15, 18, 21]  # of the grid's 33 distances: out to 83 m
_PATH_POINTS = [0, 6, 9, 12, 15, 18, 21, 24, 28, 32]
_SCENE_EVERY = 2  # steps. The top view is most of the page's data


def step_json(number: int, answer: Answer, other: Answer | None, reward: float | None = None) -> str:
    step, prediction, outputs = answer.step, answer.prediction, answer.prediction.outputs
    numbers = [
        answer.latency_ms,
        _curvature(answer),
        step.vehicle.speed_mps,
        answer.seen_speed_mps,
        min(outputs["lane_line_probs"][1:3]) if outputs else None,
        outputs["road_prob"][0] if outputs else None,
        answer.driven_curvature,
        step.logged.yaw_rate_rps,
        step.logged.model_curvature,
        *((_curvature(other), other.seen_speed_mps, other.latency_ms) if other else (None,) * 3),
        reward,
    ]
    row = [
        *(round(step.time_s, 3), int(prediction.valid), prediction.confidence.value[0]),
        *(None if value is None or not math.isfinite(value) else float(f"{value:.4g}") for value in numbers),
        _logged_path(step.logged.model_event),
        _scene(answer, other) if outputs and number % _SCENE_EVERY == 0 else None,
    ]
    return json.dumps(row, separators=(",", ":"))


def _curvature(answer: Answer) -> float | None:
    return answer.prediction.desired_curvature if answer.prediction.valid else None


def _scene(answer: Answer, other: Answer | None) -> dict[str, object]:
    """In centimetres and percent."""
    outputs = answer.prediction.outputs
    scene = {
        "path": outputs["plan_position"][_PATH_POINTS, :2],
        "lines": outputs["lane_lines"][:, LINE_POINTS, 0],
        "probs": outputs["lane_line_probs"],
        "edges": outputs["road_edges"][:, LINE_POINTS, 0],
    }
    if outputs["lead_probs"][0] > 0.5:
        scene["lead"] = outputs["leads"][0, 0, :2]
    if other and other.prediction.outputs:
        scene["other"] = other.prediction.outputs["plan_position"][_PATH_POINTS, :2]
    return {name: _hundredths(values) for name, values in scene.items()}


def _logged_path(event: bytes | None) -> object:
    with suppress(InputError, IndexError, *READ_ERRORS):  # a damaged or blank message has none
        if event:
            position = decode_event(event)[1].modelV2.position
            x, y = position.x, position.y
            return _hundredths([(x[index], y[index]) for index in _PATH_POINTS])
    return None


def _hundredths(values: ArrayLike) -> object:
    return np.rint(100 * np.nan_to_num(values).clip(-1e4, 1e4)).astype(int).tolist()
