"""A policy's answer to one step, and the figures that several outputs take from it."""

from dataclasses import dataclass

from selfdrive_e2e.prediction import Outputs, Prediction
from selfdrive_e2e.recordings.footage import Step
from selfdrive_e2e.transport import Report

MIN_TURNING_SPEED_MPS = 2.0  # below it, yaw rate over speed is mostly noise


def light_of(outputs: Outputs) -> str | None:
    """The likeliest state of the light ahead, or None if the bundle does not say. Amber and red count together."""
    if "light_probs" not in outputs:
        return None
    none, green, amber, red = outputs["light_probs"].tolist()
    if amber + red > max(none, green):
        return "amber" if amber > red else "red"
    return "green" if green > none else "none"


def driven_curvature(step: Step) -> float | None:
    yaw_rate_rps, speed_mps = step.logged.yaw_rate_rps, step.vehicle.speed_mps
    if yaw_rate_rps is None or speed_mps is None or speed_mps < MIN_TURNING_SPEED_MPS:
        return None
    return yaw_rate_rps / speed_mps


@dataclass(frozen=True, eq=False)
class Answer:
    step: Step
    report: Report

    @property
    def prediction(self) -> Prediction:
        return self.report.prediction

    @property
    def seen_speed_mps(self) -> float | None:
        outputs = self.prediction.outputs
        return outputs["translation_mps"].item(0) if self.prediction.valid else None

    @property
    def speed_mps(self) -> float:
        """The car's, or else the policy's own estimate."""
        known = self.step.vehicle.speed_mps
        return (self.seen_speed_mps or 0.0) if known is None else known

    @property
    def lateral_accel_mps2(self) -> float:
        return self.prediction.desired_curvature * self.speed_mps**2

    @property
    def driven_curvature(self) -> float | None:
        return driven_curvature(self.step)
