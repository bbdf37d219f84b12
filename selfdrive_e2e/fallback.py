"""What is published in place of an answer that cannot be followed.

openpilot goes on acting on invalid messages for the seconds that it takes to hand over. So they hold the curve, never
ask for more speed, and keep the leads.
"""

from dataclasses import replace

import numpy as np

from selfdrive_e2e.action import HARD_BRAKE_COLUMNS, MIN_ACCEL, Action, limit_curvature
from selfdrive_e2e.carried_leads import EgoMotion, Sighting, braking_for
from selfdrive_e2e.prediction import Outputs, Prediction

GENTLE_BRAKING_MPS2 = 1.0  # needs no lead to account for it, and surprises no one behind


class Fallback:
    """Every command that is published passes through here, and so keeps within openpilot's limits."""

    def __init__(self, rate_hz: float) -> None:
        self._period_s = 1 / rate_hz
        self._ego = EgoMotion()
        self._action = Action()
        self._sighting: Sighting | None = None
        self._live_sighting: Sighting | None = None

    def advance(self, elapsed_s: float, speed_mps: float) -> None:
        self._ego = self._ego.after(elapsed_s, speed_mps)

    def remember_leads(self, outputs: Outputs, *, live: bool) -> None:
        """Unless `live`, the picture may yet prove to have been frozen."""
        self._sighting = Sighting(outputs, self._ego)
        if live:
            self._live_sighting = self._sighting

    def forget_frozen_leads(self) -> None:
        self._sighting = self._live_sighting

    def follow(self, prediction: Prediction) -> Prediction:
        """The driver limits each action against its own last one, which need not be the one that was published."""
        curvature = self._limited(prediction.desired_curvature)
        self._action = Action(curvature, prediction.desired_accel, prediction.should_stop)
        if curvature == prediction.desired_curvature:
            return prediction
        return replace(prediction, desired_curvature=curvature)

    def hold(self, prediction: Prediction, *, trust_leads: bool = False) -> tuple[Prediction, Outputs | None]:
        """`prediction` with the held action and the carried leads; and those leads, for a message with no outputs."""
        leads = self._sighting.carried(self._ego) if self._sighting else None
        speed_mps = max(self._ego.speed_mps, 0.0)
        hardest = max(braking_for(leads, speed_mps) if leads else 0.0, GENTLE_BRAKING_MPS2)
        # Eased, if the car has since become too fast for it.
        self._action = replace(self._action, curvature=self._limited(self._action.curvature))
        outputs = prediction.outputs
        return replace(
            prediction,
            desired_curvature=self._action.curvature,
            desired_accel=max(min(self._action.accel, 0.0), -hardest),
            should_stop=self._action.should_stop,
            outputs=_with_leads(outputs, leads, speed_mps) if outputs and not trust_leads else outputs,
        ), leads

    def _limited(self, curvature: float) -> float:
        return limit_curvature(self._action.curvature, curvature, self._ego.speed_mps, self._period_s)


def _with_leads(outputs: Outputs, leads: Outputs | None, speed_mps: float) -> Outputs:
    """Outputs in which nothing that the model imagines makes openpilot brake, or warn of a collision."""
    changed = {**outputs, **(leads or {})}
    if not leads and "lead_probs" in outputs:
        changed["lead_probs"] = np.zeros_like(outputs["lead_probs"])
    if "plan_velocity" in outputs:  # radard takes a lead's speed relative to this one
        changed["plan_velocity"] = outputs["plan_velocity"].copy()
        changed["plan_velocity"][0, 0] = speed_mps
    for name in {"acceleration", "plan_acceleration"} & outputs.keys():
        changed[name] = np.maximum(outputs[name], np.float32(MIN_ACCEL))
    if "disengage_probs" in outputs:
        changed["disengage_probs"] = outputs["disengage_probs"].copy()
        changed["disengage_probs"][:, HARD_BRAKE_COLUMNS] = 0.0
    return changed
