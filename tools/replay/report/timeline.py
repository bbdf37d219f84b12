"""What the page knows of each step, as one line of JSON."""

import base64
import json
import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from selfdrive_e2e.carried_leads import MIN_LEAD_PROB
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.schema import READ_ERRORS, decode_event
from selfdrive_e2e.replay.answer import Answer, light_of

Cell = float | str | None

_OF_EACH_BUNDLE = (
    *("grade", "reason", "curvature", "accel", "shouldStop", "seenSpeed", "roadProb", "path"),
    *("lead", "leadY", "light", "stopLine"),
)
COLUMNS = (
    *("time", "speed", "yawRate", "drivenCurvature", "drivenAccel", "reward"),
    *("laneProb", "leadProb", "leadSpeed", "narrowVisibility", "wideVisibility", "lines", "edges"),
    *("loggedCurvature", "loggedAccel", "loggedShouldStop", "loggedLeftY", "loggedRightY"),
    *("loggedLead", "loggedLeadY", "loggedPath", "loggedLines"),
    *_OF_EACH_BUNDLE,
    *(f"other{name[0].upper()}{name[1:]}" for name in _OF_EACH_BUNDLE),
)
LINE_POINTS = [0, 6, 9, 12, 15, 18, 21]  # of the grid's 33 distances: out to 83 m
_PATH_POINTS = [0, 6, 9, 12, 15, 18, 21, 24, 28, 32]
_LINE_INDEX, _PATH_INDEX = np.array(LINE_POINTS), np.array(_PATH_POINTS)
_MAX_PACKED = 327.0  # in hundredths, it fits 16 bits


def step_json(answer: Answer, other: Answer | None, reward: float | None = None) -> str:
    """In the order of `COLUMNS`. Without `other`, its columns are left off."""
    step, logged = answer.step, answer.step.logged
    cells = [
        *(step.vehicle.speed_mps, logged.yaw_rate_rps, answer.driven_curvature, logged.accel_mps2, reward),
        *_sight(answer),
        *(logged.model_curvature, logged.model_accel_mps2, logged.model_should_stop, *logged.model_lane_y_m),
        logged.lead_distance_m,
        *_logged_scene(logged.model_event),
        *_of_bundle(answer),
        *(_of_bundle(other) if other else ()),
    ]
    return f"[{step.time_s:.3f},{','.join(map(_json, cells))}]"


def _json(cell: Cell) -> str:
    if isinstance(cell, str):
        return json.dumps(cell).replace("<", "\\u003c")
    return "null" if cell is None or not math.isfinite(cell) else f"{cell:.4g}"


def _of_bundle(answer: Answer) -> list[Cell]:
    prediction, outputs = answer.prediction, answer.prediction.outputs
    cells: list[Cell] = ["invalid", prediction.reason, None, None, None]
    if prediction.valid:
        command = prediction.desired_curvature, prediction.desired_accel, prediction.should_stop
        cells = [prediction.confidence.value, None, *command]
    if not outputs:
        return cells + [None] * (len(_OF_EACH_BUNDLE) - len(cells))
    light, has_lead = light_of(outputs), outputs["lead_probs"].item(0) > MIN_LEAD_PROB
    return [
        *cells,
        answer.seen_speed_mps,
        outputs["road_prob"].item() if "road_prob" in outputs else None,
        _packed(outputs["plan_position"][_PATH_INDEX, :2]),
        *(outputs["leads"][0, 0, :2].tolist() if has_lead else (None, None)),
        light,
        outputs["stop_line_m"].item() if "stop_line_m" in outputs and light != "none" else None,
    ]


def _sight(answer: Answer) -> list[Cell]:
    if not (outputs := answer.prediction.outputs):
        return [None] * 7
    probs, lead_prob = outputs["lane_line_probs"], outputs["lead_probs"].item(0)
    return [
        *(
            min(probs.item(1), probs.item(2)),
            lead_prob,
            outputs["leads"].item(2) if lead_prob > MIN_LEAD_PROB else None,
        ),
        *(outputs["visibility"].tolist() if "visibility" in outputs else (None, None)),
        _packed(np.concatenate([probs[:, None], outputs["lane_lines"][:, _LINE_INDEX, 0]], axis=1)),
        _packed(outputs["road_edges"][:, _LINE_INDEX, 0]),
    ]


def _logged_scene(event: bytes | None) -> list[Cell]:
    """Each part by itself, since releases and forks log different ones, and a message may be damaged."""
    cells: list[Cell] = [None] * len(_LOGGED_PARTS)
    if event:
        with suppress(InputError, *READ_ERRORS):
            model = decode_event(event)[1].modelV2
            for index, read in enumerate(_LOGGED_PARTS):
                with suppress(IndexError, *READ_ERRORS):
                    cells[index] = read(model)
    return cells


def _logged_path(model: Any) -> Cell:
    position = model.position
    x, y = position.x, position.y
    return _packed_if_finite([(x[index], y[index]) for index in _PATH_POINTS])


def _logged_lines(model: Any) -> Cell:
    lines, probs = model.laneLines, model.laneLineProbs
    ys = [lines[line].y for line in range(4)]
    return _packed_if_finite([(probs[line], *[y[index] for index in LINE_POINTS]) for line, y in enumerate(ys)])


_LOGGED_PARTS: tuple[Callable[[Any], Cell], ...] = (lambda model: model.leadsV3[0].y[0], _logged_path, _logged_lines)


def _packed_if_finite(rows: list[tuple[float, ...]]) -> str | None:
    values = np.array(rows)
    return _packed(values) if np.isfinite(values).all() else None


def _packed(values: NDArray[Any]) -> str:
    """Hundredths, as 16-bit integers in base64. The top view is most of the page's data."""
    hundredths = np.rint(100 * np.minimum(np.maximum(values, -_MAX_PACKED), _MAX_PACKED))
    return base64.b64encode(hundredths.astype("<i2").tobytes()).decode()
