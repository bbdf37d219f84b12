"""Which of the policy's outputs goes into which field of openpilot's messages."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from selfdrive_e2e.geometry import DEFAULT_HEIGHT_M
from selfdrive_e2e.grids import LEAD_OFFSETS_S, LEAD_TIMES_S, LINE_DISTANCES_M, PLAN_TIMES_S
from selfdrive_e2e.manifest import STOCK_OUTPUTS
from selfdrive_e2e.prediction import Outputs

Fields = dict[str, Any]

_PLAN = ("position", "position_std", "velocity", "acceleration", "orientation", "orientation_rate")
_MOTION = ("translation_mps", "rotation_rps", "wide_from_device_rad")
OUTPUT_SHAPES: dict[str, tuple[int, ...]] = {
    **{f"plan_{name}": (33, 3) for name in _PLAN},
    **dict.fromkeys(("lane_lines", "lane_lines_std"), (4, 33, 2)),
    **dict.fromkeys(("road_edges", "road_edges_std"), (2, 33, 2)),
    **dict.fromkeys(("leads", "leads_std"), (3, 6, 4)),
    **{name + suffix: (3,) for name in _MOTION for suffix in ("", "_std")},
    **dict.fromkeys(("camera_height_m", "camera_height_m_std"), (1,)),
    "lane_line_probs": (4,),
    "lead_probs": (3,),
    "lane_change_probs": (4, 3),
}
STOCK_OUTPUT_SHAPES = OUTPUT_SHAPES | {name: shape[1:] for name, shape in STOCK_OUTPUTS.items()}
LEAD_OUTPUTS = ("leads", "leads_std", "lead_probs")

_UNKNOWN_STD = 10.0
_DISENGAGE_TIMES_S = [2.0, 4.0, 6.0, 8.0, 10.0]
# The columns of `disengage_probs`.
_DISENGAGEMENTS = (
    "gasDisengage",
    "brakeDisengage",
    "steerOverride",
    *(f"brake{n}MetersPerSecondSquared" for n in "345"),
)


def full_fields(outputs: Outputs, *, valid: bool = True) -> dict[str, Fields]:
    """Each service's payload. Values are only moved here, never computed: `messages.py` relies on that.

    `outputs` also holds `path_coefficients`, (5, 3), and `next_desire`, (3). With those of `STOCK_OUTPUT_SHAPES`, all
    that openpilot's own model predicts goes out as it is.
    """
    return {
        "modelV2": _model(outputs, valid),
        "drivingModelData": _summary(outputs),
        "cameraOdometry": _odometry(outputs),
    }


def blank_fields(drawable: bool = False, leads: Outputs | None = None) -> dict[str, Fields]:
    """Payloads for a step with no outputs, but perhaps `leads`. With no velocity, radard takes their speeds as true.

    openpilot's controls accept empty lists. Its UI indexes some without a check, and `drawable` fills those.
    """
    # calibrationd indexes the odometry without looking at `valid`, so it gets motion too slow and too vague to use.
    unknown = {name: np.zeros(3, np.float32) for name in _MOTION}
    unknown["camera_height_m"] = np.array([DEFAULT_HEIGHT_M], np.float32)
    unknown |= {f"{name}_std": np.full_like(mean, _UNKNOWN_STD) for name, mean in unknown.items()}
    model = {"action": {}, "meta": _unlearned_meta(valid=False), **(_nothing_to_draw() if drawable else {})}
    return {
        "modelV2": model | ({"leadsV3": _leads(leads)} if leads else {}),
        "drivingModelData": {"action": {}, "meta": {}},
        "cameraOdometry": _odometry(unknown),
    }


def _nothing_to_draw() -> Fields:
    """A path of no length, and lines that are never shown. With no velocity, the planner still sees no plan."""
    zeros = [0.0] * len(PLAN_TIMES_S)
    line = {"x": LINE_DISTANCES_M.tolist(), "y": zeros, "z": zeros}
    return {
        "position": dict.fromkeys("xyz", zeros),
        "laneLines": [line] * 4,
        "laneLineProbs": [0.0] * 4,
        "roadEdges": [line] * 2,
        "roadEdgeStds": [_UNKNOWN_STD] * 2,
    }


def _unlearned_meta(valid: bool) -> Fields:
    """The policy does not predict what the driver will do with the pedals, so these make openpilot cautious."""
    return {
        "engagedProb": 0.5,  # a scalar cannot be left out; nothing reads it
        "disengagePredictions": {
            "t": _DISENGAGE_TIMES_S,
            # Driver monitoring crashes on an empty list, is at its most lenient at 0, and at its strictest at 1.
            "brakeDisengageProbs": [1.0] * 5,
            # An empty list allows the throttle, and a low value cuts it. Outside Experimental Mode, nothing else
            # keeps the planner from speeding up while openpilot hands over.
            **({} if valid else {"gasPressProbs": [0.0] * 6}),
        },
    }


def _meta(outputs: Outputs, valid: bool) -> Fields:
    if "disengage_probs" not in outputs:
        # openpilot has eight desires. This policy's distribution is over three of them: it never turns or keeps aside.
        rows = [outputs["next_desire"].tolist(), *outputs["lane_change_probs"].tolist()]
        soon, now, *later = ([none, 0, 0, left, right, 0, 0, 0] for none, left, right in rows)
        return {"desireState": now, "desirePrediction": np.ravel([soon, *later]).tolist(), **_unlearned_meta(valid)}
    learned = {
        "engagedProb": outputs["engaged_prob"].item(),
        "disengagePredictions": {
            "t": _DISENGAGE_TIMES_S,
            **_columns(_DISENGAGEMENTS, outputs["disengage_probs"], "Probs"),
            "gasPressProbs": outputs["gas_press_probs"].tolist(),
        },
    }
    return {
        "desireState": outputs["desire_state"].tolist(),
        "desirePrediction": outputs["desire_prediction"].ravel().tolist(),
        **(learned if valid else _unlearned_meta(valid)),
    }


def _columns(names: Iterable[str], values: Any, suffix: str = "") -> Fields:
    return {name + suffix: column for name, column in zip(names, values.T.tolist(), strict=True)}


def _leads(outputs: Outputs) -> list[Fields]:
    return [
        {
            "prob": float(outputs["lead_probs"][index]),
            "probTime": float(offset_s),
            "t": LEAD_TIMES_S.tolist(),
            **_columns("xyva", outputs["leads"][index]),
            **_columns("xyva", outputs["leads_std"][index], "Std"),
        }
        for index, offset_s in enumerate(LEAD_OFFSETS_S)
    ]


def _model(outputs: Outputs, valid: bool) -> Fields:
    def plan(name: str) -> Fields:
        return {"t": PLAN_TIMES_S.tolist(), **_columns("xyz", outputs[f"plan_{name}"])}

    def lines(name: str) -> list[Fields]:
        return [{"x": LINE_DISTANCES_M.tolist(), **_columns("yz", line)} for line in outputs[name]]

    return {
        "position": plan("position") | _columns("xyz", outputs["plan_position_std"], "Std"),
        "velocity": plan("velocity"),
        "acceleration": plan("acceleration"),
        "orientation": plan("orientation"),
        "orientationRate": plan("orientation_rate"),
        "laneLines": lines("lane_lines"),
        "laneLineProbs": outputs["lane_line_probs"].tolist(),
        "laneLineStds": outputs["lane_lines_std"][:, 0, 0].tolist(),
        "roadEdges": lines("road_edges"),
        "roadEdgeStds": outputs["road_edges_std"][:, 0, 0].tolist(),
        "leadsV3": _leads(outputs),
        "action": {},
        "meta": _meta(outputs, valid),
    }


def _summary(outputs: Outputs) -> Fields:
    left_y, right_y = outputs["lane_lines"][1:3, 0, 0].tolist()
    left_prob, right_prob = outputs["lane_line_probs"][1:3].tolist()
    return {
        "laneLineMeta": {"leftY": left_y, "rightY": right_y, "leftProb": left_prob, "rightProb": right_prob},
        "path": _columns("xyz", outputs["path_coefficients"], "Coefficients"),
        "action": {},
        "meta": {},
    }


def _odometry(outputs: Outputs) -> Fields:
    if "road_translation_m" in outputs:
        road_m, road_std_m = outputs["road_translation_m"].tolist(), outputs["road_translation_m_std"].tolist()
    else:  # the road's origin is by definition straight below the camera
        road_m, road_std_m = (
            [0.0, 0.0, *outputs["camera_height_m"].tolist()],
            outputs["camera_height_m_std"].tolist() * 3,
        )
    return {
        "trans": outputs["translation_mps"].tolist(),
        "transStd": outputs["translation_mps_std"].tolist(),
        "rot": outputs["rotation_rps"].tolist(),
        "rotStd": outputs["rotation_rps_std"].tolist(),
        "wideFromDeviceEuler": outputs["wide_from_device_rad"].tolist(),
        "wideFromDeviceEulerStd": outputs["wide_from_device_rad_std"].tolist(),
        "roadTransformTrans": road_m,
        "roadTransformTransStd": road_std_m,
    }
