"""The training objectives. Labels are the arrays of a drive by name; a missing name or a NaN is not trained on."""

from collections.abc import Mapping

import torch
from torch import Tensor

from selfdrive_e2e.trainer.models.bases import LEAD_TIMES_S, LINE_DISTANCES_M, PLAN_TIMES_S
from selfdrive_e2e.trainer.models.heads import MotionHead, Outputs
from selfdrive_e2e.trainer.models.likelihood import binary_loss, class_loss, laplace_loss, mhp_loss, surface_loss
from selfdrive_e2e.trainer.models.metrics import physical_metrics

Labels = Mapping[str, Tensor]
Weights = Mapping[str, float]

SCENE_WEIGHTS = {
    "lane_lines": 4.0,
    "lane_line_probs": 2.0,
    "road_edges": 0.4,
    "road_prob": 0.5,
    "plan": 1.0,
    "plan_choice": 0.1,
    "leads": 1.0,
    "lead_probs": 1.0,
}
EXTRACTOR_WEIGHTS = SCENE_WEIGHTS | {
    "surface": 4.0,
    "lane_change": 0.2,
    "curvature": 0.4,
    "acceleration": 0.1,
    "speed": 0.5,
    "direction": 0.6,
    "rotation_rps": 0.5,
    "wide_from_device_rad": 0.1,
    "camera_height_m": 0.3,
    "feature_speed": 0.2,
    "feature_direction": 0.2,
    "feature_rotation_rps": 0.15,
}
TEMPORAL_WEIGHTS = SCENE_WEIGHTS | {"lane_change": 1.0, "curvature": 4.0, "acceleration": 1.0}

# Within a head, what is near, soon and in our own lane counts most.
_ALONG_LINE = torch.outer(1 / (1 + (LINE_DISTANCES_M / 50) ** 3) + 0.03, torch.tensor([1.0, 0.25]))
_BY_LINE = torch.tensor([0.3, 1.0, 1.0, 0.3])
_BY_LEAD = torch.tensor([1.0, 0.3, 0.3])
_BY_PLAN_FIELD = torch.tensor([2.0, 8.0, 0.5, 1.0, 0.5, 0.2, 1.0, 1.0, 0.1, 0.2, 0.3, 2.0, 0.1, 0.1, 1.0])
ELEMENT_WEIGHTS = {
    "lane_lines": _BY_LINE[:, None, None] * _ALONG_LINE,
    "lane_line_probs": _BY_LINE.sqrt(),
    "road_edges": _ALONG_LINE,
    "plan": torch.outer(1 / (1 + (PLAN_TIMES_S / 4) ** 2), _BY_PLAN_FIELD),
    "leads": _BY_LEAD[:, None, None]
    * torch.outer(1 / (1 + LEAD_TIMES_S**2) + 0.03, torch.tensor([3.0, 1.0, 1.0, 0.3])),
    "lead_probs": _BY_LEAD,
    "rotation_rps": torch.tensor([0.3, 0.5, 2.0]),
    "feature_rotation_rps": torch.tensor([0.1, 0.2, 2.0]),
}
SURFACE_CLASS_WEIGHTS = torch.tensor([0.5, 0.7, 1.0, 1.0, 1.0, 1.0, 1.5, 3.0])
LOGITS = {"lane_line_probs": "lane_line_logits", "lead_probs": "lead_logits", "road_prob": "road_logits"}

ACTION_INDEX = 6  # of future_curvature and future_acceleration: 0.3 s ahead, a typical actuator delay
MIN_DIRECTION_SPEED_MPS = 2.0  # a standing car has no direction of travel


def extractor_loss(
    outputs: Outputs, labels: Labels, weights: Weights = EXTRACTOR_WEIGHTS
) -> tuple[Tensor, dict[str, Tensor]]:
    """The loss of an `Extractor` on labels (B, ...), and detached scalar metrics."""
    targets = {name: value if name == "surface" else value.float() for name, value in labels.items()}
    for name in ("curvature", "acceleration"):
        if f"future_{name}" in targets:
            targets[name] = targets[f"future_{name}"][:, ACTION_INDEX]
    if "translation_mps" in targets:
        speed, sideways = targets["translation_mps"].split([1, 2], dim=-1)
        targets |= {
            "speed": speed,
            "direction": sideways / torch.where(speed > MIN_DIRECTION_SPEED_MPS, speed, torch.nan),
        }
    if "camera_height_m" in targets:
        targets["camera_height_m"] = targets["camera_height_m"].reshape(-1, 1)
    targets |= {f"feature_{name}": targets[name] for name, _, _ in MotionHead.FIELDS if name in targets}
    return _total(outputs, targets, {name: weights[name] for name in EXTRACTOR_WEIGHTS})


def temporal_loss(
    outputs: Outputs, labels: Labels, weights: Weights = TEMPORAL_WEIGHTS
) -> tuple[Tensor, dict[str, Tensor]]:
    """The loss of a `TemporalPolicy` on labels (B, T, ...), and detached metrics. Absent positions do not count."""
    present = outputs["present"]
    targets = {
        name: torch.where(present.reshape(present.shape + (1,) * (value.ndim - 2)), value.float(), torch.nan)
        for name, value in labels.items()
        if name in TEMPORAL_WEIGHTS
    }
    return _total(outputs, targets, {name: weights[name] for name in TEMPORAL_WEIGHTS})


def _total(outputs: Outputs, labels: Labels, weights: Weights) -> tuple[Tensor, dict[str, Tensor]]:
    labels = {name: labels[name] for name in weights if name in labels}
    if not labels:
        raise ValueError(f"nothing to train on: expected at least one label of {', '.join(weights)}")
    terms: dict[str, Tensor] = {}
    with torch.autocast(outputs["plan"].device.type, enabled=False):
        for name, label in labels.items():
            terms |= _terms(name, outputs, label)
        loss = torch.stack([weights[name] * term for name, term in terms.items()]).sum()
        return loss, physical_metrics(outputs, labels) | {f"loss/{name}": term.detach() for name, term in terms.items()}


def _terms(name: str, outputs: Outputs, label: Tensor) -> dict[str, Tensor]:
    weight = ELEMENT_WEIGHTS[name].to(label.device) if name in ELEMENT_WEIGHTS else None
    if name == "plan":
        plan, choice = mhp_loss(
            outputs["plan"], outputs["plan_scale"], outputs["plan_logits"], outputs["plan_unit"], label, weight
        )
        return {"plan": plan, "plan_choice": choice}
    if name == "surface":
        return {name: surface_loss(outputs["surface_logits"], label, SURFACE_CLASS_WEIGHTS.to(label.device))}
    if name == "lane_change":
        return {name: class_loss(outputs["lane_change_logits"], label)}
    predicted = outputs[LOGITS.get(name, name)]
    if label.shape != predicted.shape:  # broadcasting would silently train every sample on every label
        raise ValueError(f"label {name} has shape {tuple(label.shape)}, expected {tuple(predicted.shape)}")
    if name in LOGITS:
        return {name: binary_loss(predicted, label, weight)}
    return {name: laplace_loss(predicted, outputs[f"{name}_scale"], outputs[f"{name}_unit"], label, weight)}
