"""From the model's wish to a command that a car may follow, and how far to trust it."""

from collections import deque
from dataclasses import dataclass

from selfdrive_e2e.grids import PLAN_TIMES_S
from selfdrive_e2e.prediction import Confidence, Prediction

# openpilot's limits, which follow the EU rules for steering assistance.
MAX_CURVATURE = 0.2  # 1/m
MAX_LATERAL_ACCEL = 3.0  # m/s^2
MAX_LATERAL_JERK = 5.0  # m/s^3
MIN_ACCEL, MAX_ACCEL = -3.5, 2.0  # m/s^2

MIN_LIMIT_SPEED_MPS = 1.0  # limits divide by speed squared
STANDSTILL_MPS = 0.3
MOVE_OFF_ACCEL = 0.1  # m/s^2
MIN_ROAD_PROB = 0.5
HARD_BRAKE_HORIZON_S = 2.0
HARD_BRAKE_STEPS = 5  # one noisy answer must not sound the collision warning
_HARD_BRAKE_POINTS = int(PLAN_TIMES_S.searchsorted(HARD_BRAKE_HORIZON_S))
# openpilot's own model says how likely braking of 3 and of 5 m/s^2 is. These must be exceeded in the last five steps.
_STOCK_BRAKING_PROBS = ((-1.0, 0.05), (-1.0, 0.05), (-1.0, 0.15), (0.7, 0.15), (0.7, 0.15))
HARD_BRAKE_COLUMNS = slice(3, 6)  # of `disengage_probs`: 3, 4 and 5 m/s^2

# The least road probability, and the greatest deviation of lateral acceleration in m/s^2, for each grade.
_GRADES = ((Confidence.GREEN, 0.8, 0.3), (Confidence.YELLOW, MIN_ROAD_PROB, 1.0))


@dataclass(frozen=True)
class Action:
    curvature: float = 0.0
    accel: float = 0.0
    should_stop: bool = False


def limit_action(previous: Action, curvature: float, accel: float, speed_mps: float, elapsed_s: float) -> Action:
    """The action nearest the model's that keeps within the limits, `elapsed_s` after `previous`."""
    standing = speed_mps < STANDSTILL_MPS
    # Curvature means nothing at rest, and following it would saw at the wheel.
    curvature = previous.curvature if standing else limit_curvature(previous.curvature, curvature, speed_mps, elapsed_s)
    return Action(curvature, _clip(accel, MIN_ACCEL, MAX_ACCEL), should_stop=standing and accel < MOVE_OFF_ACCEL)


def limit_curvature(previous: float, curvature: float, speed_mps: float, elapsed_s: float) -> float:
    """If the speed has jumped so far that both limits cannot hold, acceleration's wins over jerk's, as in openpilot."""
    speed_squared = max(speed_mps, MIN_LIMIT_SPEED_MPS) ** 2
    change = MAX_LATERAL_JERK * elapsed_s / speed_squared
    bound = min(MAX_CURVATURE, MAX_LATERAL_ACCEL / speed_squared)
    return _clip(_clip(curvature, previous - change, previous + change), -bound, bound)


def wants_hard_braking(prediction: Prediction) -> bool:
    """Now or in its plan, the policy asks for more than openpilot can give, so the driver has to brake."""
    outputs = prediction.outputs
    if not prediction.valid or "plan_acceleration" not in outputs:
        return False
    planned = min(outputs["plan_acceleration"][:_HARD_BRAKE_POINTS, 0].tolist())
    return bool(planned < MIN_ACCEL or ("acceleration" in outputs and outputs["acceleration"].item() < MIN_ACCEL))


class CollisionWarning:
    """`hardBrakePredicted`, which openpilot shows as "BRAKE!". Update it once a step."""

    def __init__(self) -> None:
        self._steps = 0
        self._stock_probs = deque([(0.0, 0.0)] * len(_STOCK_BRAKING_PROBS), maxlen=len(_STOCK_BRAKING_PROBS))

    def update(self, prediction: Prediction) -> bool:
        if prediction.valid and "disengage_probs" in prediction.outputs:
            hard, _, hardest = prediction.outputs["disengage_probs"][0, HARD_BRAKE_COLUMNS].tolist()
            self._stock_probs.append((hard, hardest))
            steps = zip(self._stock_probs, _STOCK_BRAKING_PROBS, strict=True)
            return all(probs[0] > least[0] and probs[1] > least[1] for probs, least in steps)
        self._stock_probs.append((0.0, 0.0))
        self._steps = self._steps + 1 if wants_hard_braking(prediction) else 0
        return self._steps >= HARD_BRAKE_STEPS


def grade_confidence(road_prob: float, curvature_std: float, speed_mps: float) -> Confidence:
    """Lane lines play no part: an unmarked road can be driven with confidence."""
    lateral_accel_std = curvature_std * max(speed_mps, MIN_LIMIT_SPEED_MPS) ** 2
    for grade, least_road_prob, greatest_std in _GRADES:
        if road_prob >= least_road_prob and 0.0 <= lateral_accel_std <= greatest_std:
            return grade
    return Confidence.RED


def _clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)
