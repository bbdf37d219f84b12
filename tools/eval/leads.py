"""Leads as openpilot's planner gets them, and their errors."""

import math
from typing import NamedTuple

import numpy as np

from selfdrive_e2e.carried_leads import MIN_LEAD_PROB
from selfdrive_e2e.eval.world import Truth
from selfdrive_e2e.prediction import Prediction
from selfdrive_e2e.roadgen.expert import BONNET_M
from selfdrive_e2e.roadgen.road import Floats

MAX_SCORED_M = 100.0
BRAKING_MPS2 = -1.0


class Lead(NamedTuple):
    distance_m: float  # from the camera to its rear
    speed_mps: float
    accel_mps2: float


def true_lead(truth: Truth) -> Lead | None:
    known = math.isfinite(truth.gap_m)
    return Lead(truth.gap_m + BONNET_M, truth.lead_speed_mps, truth.lead_accel_mps2) if known else None


def published_leads(prediction: Prediction, speed_mps: float) -> list[Lead | None]:
    """What `radard` makes of the first two leads without a radar. It trusts their speed only relative to the plan's."""
    outputs = prediction.outputs
    if "leads" not in outputs:
        return []
    bias_mps = speed_mps - outputs["plan_velocity"].item(0)
    return [
        Lead(x, v + bias_mps, a) if prob > MIN_LEAD_PROB else None
        for prob, (x, _, v, a) in zip(outputs["lead_probs"][:2], outputs["leads"][:2, 0].tolist(), strict=True)
    ]


def lead_figures(true: Floats, seen: Floats) -> dict[str, float | None]:
    """From rows of `Lead`, NaN where there is none. A figure with nothing to measure is None."""
    present, reported = true[:, 0] <= MAX_SCORED_M, ~np.isnan(seen[:, 0])
    both = present & reported
    errors, braking = np.abs(seen - true)[both], both & (true[:, 2] <= BRAKING_MPS2)

    def mean(values: np.ndarray) -> float | None:
        return float(values.mean()) if values.size else None

    return {
        "missed_share": mean(~reported[present]),
        "false_share": mean(reported[np.isnan(true[:, 0])]),
        "distance_error_m": mean(errors[:, 0]),
        "speed_error_mps": mean(errors[:, 1]),
        "accel_error_mps2": mean(errors[:, 2]),
        "braking_true_mps2": mean(true[braking, 2]),
        "braking_seen_mps2": mean(seen[braking, 2]),
        "braking_speed_bias_mps": mean((seen - true)[braking, 1]),
    }
