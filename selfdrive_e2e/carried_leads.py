"""The last leads that the model could be trusted on, carried forward while it cannot."""

import math
from dataclasses import dataclass

import numpy as np

from selfdrive_e2e.grids import LEAD_TIMES_S
from selfdrive_e2e.prediction import Outputs

MAX_CARRY_S = 5.0  # a second of doubt, then openpilot's 3 s to hand over, and one to spare
MIN_LEAD_PROB = 0.5  # radard's
MIN_DISTANCE_M = 2.0  # from the camera to the bumper: a carried lead never passes through the car

# The Intelligent Driver Model's usual numbers.
_STANDING_GAP_M, _HEADWAY_S, _COMFORT_MPS2 = 4.0, 1.2, 1.5
_X, _V, _A = 0, 2, 3


@dataclass(frozen=True)
class EgoMotion:
    """The car's own progress, from any origin."""

    time_s: float = 0.0
    distance_m: float = 0.0
    speed_mps: float = 0.0

    def after(self, elapsed_s: float, speed_mps: float) -> "EgoMotion":
        distance_m = self.distance_m + (self.speed_mps + speed_mps) / 2 * elapsed_s
        return EgoMotion(self.time_s + elapsed_s, distance_m, speed_mps)


@dataclass(frozen=True, eq=False)
class Sighting:
    """One step's outputs, and where the car was."""

    outputs: Outputs
    ego: EgoMotion

    def carried(self, ego: EgoMotion) -> Outputs | None:
        """`leads`, `leads_std` and `lead_probs` as they would be now; None once they are too old.

        A lead that was braking goes on braking until it stands. No lead is counted on to speed up.
        """
        age_s = ego.time_s - self.ego.time_s
        if age_s > MAX_CARRY_S or not {"leads", "leads_std", "lead_probs", "plan_velocity"} <= self.outputs.keys():
            return None
        x, y, v, a = self.outputs["leads"][:, :1].astype(np.float64).transpose(2, 0, 1)  # each (leads, 1)
        # radard believes only the difference between a lead's speed and the model's idea of the car's.
        v = np.maximum(v - self.outputs["plan_velocity"].item(0) + self.ego.speed_mps, 0.0)
        a = np.minimum(a, 0.0)
        times_s = age_s + LEAD_TIMES_S
        moving_s = np.minimum(times_s, v / np.maximum(-a, 1e-9))
        x = x + v * moving_s + a * moving_s**2 / 2 - (ego.distance_m - self.ego.distance_m)
        columns = np.maximum(x, MIN_DISTANCE_M), y, np.maximum(v + a * moving_s, 0.0), a * (moving_s == times_s)
        std = self.outputs["leads_std"].astype(np.float64)
        std[..., _X] += std[:, :1, _V] * age_s
        std[..., _V] += std[:, :1, _A] * age_s
        largest = float(np.finfo(np.float32).max)
        return {
            "leads": np.stack(np.broadcast_arrays(*columns), -1).clip(-largest, largest).astype(np.float32),
            "leads_std": std.clip(-largest, largest).astype(np.float32),
            "lead_probs": self.outputs["lead_probs"],
        }


def braking_for(leads: Outputs, speed_mps: float) -> float:
    """The hardest braking, in m/s^2, that a careful driver might choose behind these leads."""
    hardest = 0.0
    for prob, (x, _, v, a) in zip(leads["lead_probs"][:2].tolist(), leads["leads"][:2, 0].tolist(), strict=False):
        if prob > MIN_LEAD_PROB:  # of the two that radard reads
            gap_m = max(x - MIN_DISTANCE_M, 0.1)
            wanted_m = _STANDING_GAP_M + max(speed_mps * (_HEADWAY_S + (speed_mps - v) / (2 * _COMFORT_MPS2)), 0.0)
            stopping_m = v**2 / (-2 * a) if a < 0 else math.inf
            to_stop_behind = speed_mps**2 / (2 * max(gap_m + stopping_m - _STANDING_GAP_M, 0.1))
            hardest = max(hardest, _COMFORT_MPS2 * (wanted_m / gap_m) ** 2, to_stop_behind)
    return hardest
