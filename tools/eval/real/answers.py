"""What each contestant said at one moment: the policy, the logged model, and a car that steers straight."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np

from selfdrive_e2e.carried_leads import MIN_LEAD_PROB
from selfdrive_e2e.drives.drive import LABEL_SHAPES, Array
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.eval.course import HALF_TRACK_M
from selfdrive_e2e.eval.real.truth import MIN_LINE_PROB
from selfdrive_e2e.firmware_shims.schema import READ_ERRORS, decode_event
from selfdrive_e2e.grids import PLAN_TIMES_S
from selfdrive_e2e.prediction import Confidence, Prediction
from selfdrive_e2e.recordings.footage import Logged

_LINES, _PLAN = LABEL_SHAPES["lane_lines"], (len(PLAN_TIMES_S), 3)
_HALF_LANE_M = 2 * HALF_TRACK_M


@dataclass(frozen=True, eq=False)
class Answer:
    """NaN is not said, and is not scored. Stacked, each field has a row for each moment."""

    curvature: Any = np.nan
    accel_mps2: Any = np.nan
    plan_m: Array = field(default_factory=lambda: np.full(_PLAN, np.nan, np.float32))
    lead_m: Any = np.nan  # infinite if it sees none
    lane_lines: Array = field(default_factory=lambda: np.full(_LINES, np.nan, np.float32))  # NaN if it sees none
    says_lines: Any = False
    travel_mps: Any = np.nan
    yaw_rate_rps: Any = np.nan
    green: Any = np.nan
    invalid: Any = np.nan

    @classmethod
    def stacked(cls, answers: Sequence[Self]) -> Self:
        return cls(*(np.array([getattr(answer, entry.name) for answer in answers]) for entry in fields(cls)))

    def only_where_said(self, other: Self) -> Self:
        """These stacked answers, less whatever `other` does not say, so that the two are scored alike."""
        names = (entry.name for entry in fields(self) if entry.name not in ("lane_lines", "says_lines"))
        kept = {name: np.where(np.isnan(getattr(other, name)), np.nan, getattr(self, name)) for name in names}
        return replace(self, says_lines=self.says_lines & other.says_lines, **kept)


def policy_answer(prediction: Prediction, published: Prediction, uninformed: Prediction | None) -> Answer:
    """What the runtime withholds is scored too, so that giving up hides no error.

    `uninformed` comes from a run that was not told the speed, and so cannot have copied it.
    """
    green = published.valid and published.confidence is Confidence.GREEN
    answer = Answer(prediction.desired_curvature, prediction.desired_accel, lead_m=np.inf, says_lines=True)
    answer = replace(answer, green=float(green), invalid=float(not published.valid))
    if outputs := prediction.outputs:
        lead_m = _lead_m(outputs["lead_probs"].item(0), outputs["leads"].item(0))
        lines = _seen_lines(outputs["lane_lines"], outputs["lane_line_probs"])
        answer = replace(answer, plan_m=outputs["plan_position"].copy(), lead_m=lead_m, lane_lines=lines)
    if uninformed and uninformed.outputs:
        translation_mps, rotation_rps = uninformed.outputs["translation_mps"], uninformed.outputs["rotation_rps"]
        answer = replace(answer, travel_mps=float(np.linalg.norm(translation_mps)), yaw_rate_rps=rotation_rps.item(2))
    return answer


def straight_answer(speed_mps: float, height_m: float) -> Answer:
    """It keeps its speed, sees no lead, and takes itself to be in the middle of a straight lane."""
    lines = np.full(_LINES, np.nan, np.float32)
    lines[1], lines[2] = (-_HALF_LANE_M, height_m), (_HALF_LANE_M, height_m)
    plan_m = np.outer(PLAN_TIMES_S, [speed_mps, 0.0, 0.0]).astype(np.float32)
    return Answer(0.0, 0.0, plan_m, np.inf, lines, says_lines=True, yaw_rate_rps=0.0)


def logged_answer(logged: Logged) -> Answer:
    answer = Answer(np.nan if logged.model_curvature is None else logged.model_curvature)
    if logged.model_event is None:
        return answer
    # Each part by itself, since releases and forks log different ones.
    for read in (_logged_action, _logged_plan, _logged_lines, _logged_lead):
        with suppress(InputError, ValueError, IndexError, *READ_ERRORS):
            answer = replace(answer, **read(decode_event(logged.model_event)[1].modelV2))
    return answer


def _logged_action(model: Any) -> dict[str, Any]:
    """Releases that log no acceleration of their own leave a zero, and their plan's stands in."""
    return {
        "accel_mps2": model.action.desiredAcceleration or model.acceleration.x[0],
        "green": float(model.confidence == "green"),
    }


def _logged_plan(model: Any) -> dict[str, Any]:
    return {"plan_m": _finite([list(getattr(model.position, axis)) for axis in "xyz"]).T.reshape(_PLAN)}


def _logged_lines(model: Any) -> dict[str, Any]:
    lines = _finite([[list(line.y), list(line.z)] for line in list(model.laneLines)[:4]]).reshape(4, 2, -1)
    probs = _finite(list(model.laneLineProbs)[:4]).reshape(4)
    return {"lane_lines": _seen_lines(lines.swapaxes(1, 2).reshape(_LINES), probs), "says_lines": True}


def _logged_lead(model: Any) -> dict[str, Any]:
    return {"lead_m": _lead_m(model.leadsV3[0].prob, model.leadsV3[0].x[0])}


def _finite(values: Any) -> Array:
    array = np.array(values, np.float32)
    return np.where(np.isfinite(array), array, np.nan)


def _lead_m(prob: float, distance_m: float) -> float:
    return distance_m if prob > MIN_LEAD_PROB else np.inf


def _seen_lines(lines: Array, probs: Array) -> Array:
    return np.where((probs > MIN_LINE_PROB)[:, None, None], lines, np.nan)
