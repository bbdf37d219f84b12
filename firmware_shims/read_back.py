"""Published messages back into a prediction, so that what is drawn is what went over the wire."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from selfdrive_e2e.firmware_shims.schema import EventReader, enum_name
from selfdrive_e2e.prediction import Confidence, LaneChangeDirection, LaneChangeState, Prediction


def prediction_from_events(model_event: EventReader, odometry_event: EventReader) -> Prediction:
    """From one step's `modelV2` and `cameraOdometry`. `outputs` holds what an overlay needs, and no more."""
    model, odometry = model_event.modelV2, odometry_event.cameraOdometry
    confidence = Confidence(enum_name(model.confidence))
    outputs: dict[str, Any] = {}
    if len(model.velocity.x):  # a blank message may have lines, for the UI, and carried leads, but no plan
        edges = np.stack([_columns(edge, "yz") for edge in model.roadEdges])
        outputs = {
            "plan_position": _columns(model.position, "xyz"),
            "plan_velocity": _columns(model.velocity, "xyz"),
            "lane_lines": [_columns(line, "yz") for line in model.laneLines],
            "lane_line_probs": list(model.laneLineProbs),
            "road_edges": edges,
            "road_edges_std": np.ones_like(edges) * np.array(list(model.roadEdgeStds))[:, None, None],
            "leads": [_columns(lead, "xyva") for lead in model.leadsV3],
            "lead_probs": [lead.prob for lead in model.leadsV3],
            "road_prob": [confidence is not Confidence.RED],  # the wire carries only the grade
            "translation_mps": list(odometry.trans),
            "rotation_rps": list(odometry.rot),
            "camera_height_m": [odometry.roadTransformTrans[2]],
        }
    return Prediction(
        valid=model_event.valid,
        reason="" if model_event.valid else "marked invalid",
        frame_id=model.frameId,
        time_ns=model.timestampEof,
        wide_frame_id=model.frameIdExtra,
        wide_time_ns=model.timestampEof,
        desired_curvature=model.action.desiredCurvature,
        desired_accel=model.action.desiredAcceleration,
        should_stop=model.action.shouldStop,
        confidence=confidence,
        lane_change_state=LaneChangeState(model.meta.laneChangeState.raw),
        lane_change_direction=LaneChangeDirection(model.meta.laneChangeDirection.raw),
        outputs={name: np.asarray(values, np.float32) for name, values in outputs.items()},
    )


def _columns(struct: Any, names: str) -> NDArray[np.float32]:
    return np.array([list(getattr(struct, name)) for name in names], np.float32).T
