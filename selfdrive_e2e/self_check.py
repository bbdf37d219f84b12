"""Judge a step by what the model itself reports: how well it sees, how it moves, and why it brakes.

Only a bundle with a `visibility` output is judged so, because only those were trained to have honest deviations.
Every threshold of these rules is here. docs/faults.md explains them.
"""

import math

from selfdrive_e2e.action import MAX_LATERAL_ACCEL
from selfdrive_e2e.carried_leads import braking_for
from selfdrive_e2e.ego_lane import line_slopes
from selfdrive_e2e.grids import PLAN_TIMES_S
from selfdrive_e2e.odometry import SeenMotion
from selfdrive_e2e.prediction import Outputs, Prediction
from selfdrive_e2e.sight_check import CLEAR, Patience, Sight
from selfdrive_e2e.vehicle import VehicleState

# Visibility: the share of the road ahead that a camera shows.
GREEN_VISIBILITY = 0.8  # of the worse camera
MIN_VISIBILITY = 0.6  # of the better one
RECOVERED_VISIBILITY = 0.7  # of the better one, once it has been blind
BLIND_S = 0.75  # a wiper passes sooner

# The motion that the network sees, against the car's speed and the calibration.
# The speed that is seen, over the car's. On unfamiliar roads a network sees too little of it, and seldom too much.
GREEN_SPEED_RATIOS, VALID_SPEED_RATIOS = (0.55, 1.6), (0.33, 2.0)
MIN_SPEED_ERROR_MPS = 3.0
MAX_HEIGHT_RATIO = 1.5  # the most that the camera's height may explain: calibrationd learns it from the car's speed
GREEN_AIM_ERROR_RAD, MAX_AIM_ERROR_RAD = math.radians(1.5), math.radians(2.5)
MIN_AIM_SPEED_MPS = 5.0
MAX_REAR_AXLE_M = 2.0  # a camera this far ahead of it moves sideways in a turn
MIN_LINE_PROB = 0.5
MIN_DEVIATIONS = 2.0  # a smaller error, in the network's own standard deviations, is no evidence
UNSURE_S, MISMATCH_S = 0.3, 1.0  # until it is not green, and until it is invalid
# While the car's speed limits the steering, no command can be held. Only green ratios are then valid, and a mismatch is
# invalid this many times sooner.
URGENCY = 3

# Braking.
GREEN_ACCEL_STD_MPS2 = 0.6
BRAKING_MPS2 = 1.0  # harder than this is green only for a lead, a light or a bend that it is sure of
SURE_PROB = 0.8
SURE_DISTANCE_SHARE, SURE_DISTANCE_M = 0.2, 1.5  # the deviation of a distance is within one of them
MIN_LEAD_BRAKING_SHARE = 0.25  # of the braking, that a careful driver would choose behind that lead
BEND_MPS2, BEND_HORIZON_S = 1.5, 5.0  # sideways, if the plan's path were driven at the present speed

BLIND = "the model cannot see the road: the cameras are covered, dazzled, blurred or frozen"
WRONG_SPEED = "the motion in the pictures does not fit the car's speed: a wrong speed or lens, or a frozen picture"
WRONG_AIM = "the direction of travel in the pictures does not fit the calibration"

_AMBER, _RED = 2, 3
BEND_POINTS = int(PLAN_TIMES_S.searchsorted(BEND_HORIZON_S))


class VisibilityCheck:
    """It drives on while one camera sees."""

    def __init__(self, rate_hz: float) -> None:
        self._blind = Patience(round(BLIND_S * rate_hz))

    @property
    def fault(self) -> str:
        return BLIND if self._blind.run_out else ""

    def judge(self, outputs: Outputs) -> Sight:
        worse, better = sorted(outputs["visibility"].tolist())
        blind = better < (RECOVERED_VISIBILITY if self._blind.run_out else MIN_VISIBILITY)
        self._blind.update(blind)
        in_doubt, sure = blind or self._blind.run_out, worse >= GREEN_VISIBILITY
        return CLEAR if sure and not in_doubt else Sight(self.fault, in_doubt, sure=sure)


class MotionCheck:
    """Compares what the network sees with what it is told."""

    def __init__(self, rate_hz: float) -> None:
        self._speed, self._aim = _Mismatch(WRONG_SPEED, rate_hz), _Mismatch(WRONG_AIM, rate_hz)

    @property
    def sight(self) -> Sight:
        return self._aim.sight | self._speed.sight  # a wrong aim spoils the speed too, and not the other way round

    def update(self, seen: SeenMotion, prediction: Prediction, vehicle: VehicleState) -> None:
        if vehicle.reversing or vehicle.calibration is None:
            self._speed.pause()
            self._aim.pause()
            return
        # Until it has calibrated, openpilot cannot engage, the camera is known to be askew, and odometry is needed.
        may_fail = not vehicle.calibrating
        speed_mps = max(seen.translation_mps[0] if vehicle.speed_mps is None else vehicle.speed_mps, 0.0)

        ratio = _seen_speed_ratio(seen, speed_mps, vehicle.calibration.height_m)
        limited = abs(prediction.desired_curvature) * speed_mps**2 > 0.99 * MAX_LATERAL_ACCEL
        least, most = GREEN_SPEED_RATIOS if limited else VALID_SPEED_RATIOS
        unsure = not GREEN_SPEED_RATIOS[0] <= ratio <= GREEN_SPEED_RATIOS[1]
        self._speed.update(unsure, may_fail and not least <= ratio <= most, URGENCY if limited else 1)

        if min(seen.translation_mps[0], speed_mps) >= MIN_AIM_SPEED_MPS:
            error_rad = _aim_error_rad(seen, prediction.outputs)
            self._aim.update(error_rad > GREEN_AIM_ERROR_RAD, may_fail and error_rad > MAX_AIM_ERROR_RAD)
        else:
            self._aim.pause()


class _Mismatch:
    def __init__(self, fault: str, rate_hz: float) -> None:
        self._fault, self._in_doubt = fault, False
        self._unsure, self._wrong = Patience(round(UNSURE_S * rate_hz)), Patience(round(MISMATCH_S * rate_hz))

    @property
    def sight(self) -> Sight:
        wrong = self._wrong.run_out
        if not (wrong or self._in_doubt or self._unsure.run_out):
            return CLEAR
        return Sight(self._fault if wrong else "", self._in_doubt or wrong, sure=not self._unsure.run_out)

    def update(self, unsure: bool, wrong: bool, urgency: int = 1) -> None:
        self._in_doubt = wrong  # at once: a moment later, the command that is held would already be a spoiled one
        self._unsure.update(unsure)
        for _ in range(urgency if wrong else 1):
            self._wrong.update(wrong)

    def pause(self) -> None:
        """With no evidence a fault stands, but a doubt must not hold the command for ever."""
        self._in_doubt = False


def _seen_speed_ratio(seen: SeenMotion, speed_mps: float, height_m: float) -> float:
    """The speed that is seen over the car's; 1 if the difference is no evidence.

    A picture gives speed only in camera heights. The network's height or the calibration's may be the right one.
    """
    rescaled = min(max(height_m / max(seen.height_m, 0.1), 1 / MAX_HEIGHT_RATIO), MAX_HEIGHT_RATIO)

    def ratio(scale: float) -> float:
        seen_mps = scale * seen.translation_mps[0]
        slack_mps = max(MIN_SPEED_ERROR_MPS, MIN_DEVIATIONS * scale * seen.translation_std_mps[0])
        return max(seen_mps, 0.1) / max(speed_mps, 0.1) if abs(seen_mps - speed_mps) > slack_mps else 1.0

    return min(ratio(1.0), ratio(rescaled), key=lambda value: max(value, 1 / value))


def _aim_error_rad(seen: SeenMotion, outputs: Outputs) -> float:
    """From the calibrated axis to the direction of travel. The lane's lines must bear it out, or its deviation."""
    forward_mps, right_mps, down_mps = seen.translation_mps
    slip_mps = MAX_REAR_AXLE_M * outputs["rotation_rps"].item(2)
    right_mps -= min(max(right_mps, min(slip_mps, 0.0)), max(slip_mps, 0.0))
    if min(outputs["lane_line_probs"].tolist()[1:3]) >= MIN_LINE_PROB:
        (left_y, left_z), (right_y, right_z) = line_slopes(outputs)
        vanishing = math.hypot(left_y + right_y, left_z + right_z) / 2
        return math.atan(min(math.hypot(right_mps, down_mps) / forward_mps, vanishing))
    across = zip((right_mps, down_mps), seen.translation_std_mps[1:], strict=True)
    return math.atan2(math.hypot(*(mps for mps, std in across if abs(mps) > MIN_DEVIATIONS * std)), forward_mps)


def sure_of_acceleration(outputs: Outputs, speed_mps: float) -> bool:
    if not 0.0 <= outputs["acceleration_std"].item() <= GREEN_ACCEL_STD_MPS2:
        return False
    braking_mps2 = -outputs["acceleration"].item()
    if braking_mps2 <= BRAKING_MPS2:
        return True
    return (
        _sure_of_lead(outputs, speed_mps, braking_mps2)
        or _sure_of_light(outputs)
        or bend_ahead(outputs, speed_mps) != 0
    )


def _sure_of_distance(distance_m: float, std_m: float) -> bool:
    return std_m <= max(SURE_DISTANCE_SHARE * distance_m, SURE_DISTANCE_M)


def _sure_of_lead(outputs: Outputs, speed_mps: float, braking_mps2: float) -> bool:
    leads, probs = outputs["leads"], outputs["lead_probs"].copy()
    for index, prob in enumerate(probs.tolist()):
        if prob < SURE_PROB or not _sure_of_distance(leads.item(index, 0, 0), outputs["leads_std"].item(index, 0, 0)):
            probs[index] = 0.0
    return braking_for({"leads": leads, "lead_probs": probs}, speed_mps) >= MIN_LEAD_BRAKING_SHARE * braking_mps2


def _sure_of_light(outputs: Outputs) -> bool:
    if (
        "light_probs" not in outputs
        or outputs["light_probs"].item(_AMBER) + outputs["light_probs"].item(_RED) < SURE_PROB
    ):
        return False
    return "stop_line_m" not in outputs or _sure_of_distance(
        outputs["stop_line_m"].item(), outputs["stop_line_m_std"].item()
    )


def bend_ahead(outputs: Outputs, speed_mps: float) -> float:
    """The plan's tightest curvature, or 0 if that is too gentle to brake for."""
    yaw_rates_rps = outputs["plan_orientation_rate"][:BEND_POINTS, 2].tolist()
    speeds_mps = outputs["plan_velocity"][:BEND_POINTS, 0].tolist()
    tightest: float = max((rate / max(mps, 1.0) for rate, mps in zip(yaw_rates_rps, speeds_mps, strict=True)), key=abs)
    return tightest if abs(tightest) * speed_mps**2 >= BEND_MPS2 else 0.0
