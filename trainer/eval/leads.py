"""Leads as openpilot's planner gets them, a cruise control that brakes on nothing else, and their errors."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from selfdrive_e2e.action import MOVE_OFF_ACCEL, STANDSTILL_MPS
from selfdrive_e2e.prediction import Prediction
from selfdrive_e2e.trainer.eval.world import Truth
from selfdrive_e2e.trainer.world.expert import BONNET_M
from selfdrive_e2e.trainer.world.road import Floats

MAX_SCORED_M = 100.0
BRAKING_MPS2 = -1.0

# openpilot's own figures, at its standard personality.
_MIN_PROB, _RADAR_AHEAD_M = 0.5, 1.52
_COMFORT_BRAKE_MPS2, _HEADWAY_S, _STOP_M, _CRUISE_MPS2 = 2.5, 1.45, 6.0, 1.2
_SETTLING_S = 1.5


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
        Lead(x, v + bias_mps, a) if prob > _MIN_PROB else None
        for prob, (x, _, v, a) in zip(outputs["lead_probs"][:2], outputs["leads"][:2, 0].tolist(), strict=True)
    ]


def follow(leads: Sequence[Lead | None], speed_mps: float) -> tuple[float, bool]:
    """The acceleration, and whether to hold the car still, that keep openpilot's distance behind every lead.

    The margin is the gap that would be left if both braked comfortably from now on. Whatever it lacks or has to spare
    is made to die away in `_SETTLING_S`.
    """
    accel_mps2 = _CRUISE_MPS2
    for distance_m, lead_mps, lead_mps2 in filter(None, leads):
        lead_mps = max(lead_mps, 0.0)
        stopping_m = (speed_mps**2 - lead_mps**2) / (2 * _COMFORT_BRAKE_MPS2)
        margin_m = distance_m - _RADAR_AHEAD_M - stopping_m - _HEADWAY_S * speed_mps - _STOP_M
        growth_mps = lead_mps - speed_mps + lead_mps * lead_mps2 / _COMFORT_BRAKE_MPS2
        wanted_mps2 = (growth_mps + margin_m / _SETTLING_S) / (speed_mps / _COMFORT_BRAKE_MPS2 + _HEADWAY_S)
        accel_mps2 = min(accel_mps2, wanted_mps2)
    return accel_mps2, speed_mps < STANDSTILL_MPS and accel_mps2 < MOVE_OFF_ACCEL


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
