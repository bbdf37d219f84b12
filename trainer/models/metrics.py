"""Training metrics in physical units. Each is NaN when the batch holds no label for it."""

from collections.abc import Mapping

import torch
from torch import Tensor

from selfdrive_e2e.trainer.models.bases import LINE_DISTANCES_M, PLAN_TIMES_S
from selfdrive_e2e.trainer.models.heads import Outputs
from selfdrive_e2e.trainer.models.likelihood import known
from selfdrive_e2e.trainer.models.policy import likeliest

NEAR_POINTS = int((LINE_DISTANCES_M <= 30).sum())
TWO_SECONDS = int((PLAN_TIMES_S - 2).abs().argmin())


def _mean(values: Tensor) -> Tensor:
    values, mask = known(values)
    return values.sum() / mask.sum()


def _accuracy(logits: Tensor, label: Tensor) -> Tensor:
    return _mean(((logits > 0) == (label > 0.5)).float() + (label - label))  # the last term keeps NaN labels NaN


@torch.no_grad()
def physical_metrics(outputs: Outputs, labels: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Mean absolute errors and accuracies for whichever outputs have labels."""
    error = {name: (outputs[name] - labels[name]).abs() for name in labels if name in outputs and name != "plan"}
    metrics: dict[str, Tensor] = {}
    if "lane_lines" in error:
        near = error["lane_lines"][..., 1:3, :NEAR_POINTS, 0]
        if "lane_line_probs" in labels:
            near = torch.where(labels["lane_line_probs"][..., 1:3, None] > 0.5, near, torch.nan)
        metrics |= {"lane_y_near_m": _mean(near), "lane_y_0_m": _mean(near[..., 0])}
    if "lane_line_probs" in labels:
        metrics["lane_prob_accuracy"] = _accuracy(
            outputs["lane_line_logits"][..., 1:3], labels["lane_line_probs"][..., 1:3]
        )
    if "road_prob" in labels:
        metrics["road_accuracy"] = _accuracy(outputs["road_logits"], labels["road_prob"])
    if "lead_probs" in labels:
        metrics["lead_prob_accuracy"] = _accuracy(outputs["lead_logits"][..., 0], labels["lead_probs"][..., 0])
    if "leads" in error:
        metrics["lead_distance_m"] = _mean(error["leads"][..., 0, 0, 0])
    if "plan" in labels:
        plan = likeliest(outputs["plan"], outputs["plan_logits"])
        metrics["plan_y_2s_m"] = _mean((plan - labels["plan"])[..., TWO_SECONDS, 1].abs())
    if "speed" in error:
        metrics |= {"speed_mps": _mean(error["speed"]), "direction_deg": torch.rad2deg(_mean(error["direction"]))}
    if "rotation_rps" in error:
        metrics["yaw_rate_dps"] = torch.rad2deg(_mean(error["rotation_rps"][..., 2]))
    if "camera_height_m" in error:
        metrics["camera_height_m"] = _mean(error["camera_height_m"])
    if "curvature" in error:
        metrics["curvature_per_km"] = 1000 * _mean(error["curvature"])
    if "acceleration" in error:
        metrics["acceleration_mps2"] = _mean(error["acceleration"])
    return metrics
