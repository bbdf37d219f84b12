"""MetaDrive's car behind a steering actuator and a cruise control. Neither of them knows where the lane is."""

import math
from collections import deque
from dataclasses import asdict, dataclass

from selfdrive_e2e.eval.metadrive.maps import Map
from selfdrive_e2e.eval.metadrive.process import Child
from selfdrive_e2e.roadgen.traffic import STEP_S

WHEELBASE_M = 2.469
# Measured from steps of the wheel on a straight: the car turns a little less than its geometry says, and a little late.
_UNDERSTEER_PER_MPS, _YAW_LAG_S = 0.0021, 0.05
_DEAD_STEPS, _ACTUATOR_LAG_S = 3, 0.05
STEERING_DELAY_S = _DEAD_STEPS * STEP_S + _ACTUATOR_LAG_S + _YAW_LAG_S

_THROTTLE_PER_MPS = 1.0
_LEAST_THROTTLE = 1e-3  # at zero MetaDrive brakes
_START_M = 10.0


@dataclass(frozen=True)
class TrueState:
    """Of the chassis's centre, in the starting lane. Right is positive."""

    along_m: float
    offset_m: float
    heading_error_rad: float  # where the car points, which is not quite where it goes
    speed_mps: float
    yaw_rate_rps: float


def steering_angle_rad(curvature: float, speed_mps: float) -> float:
    return math.atan(WHEELBASE_M * curvature) * (1 + _UNDERSTEER_PER_MPS * speed_mps)


class Car:
    def __init__(self, child: Child, road: Map, offset_m: float, speed_mps: float) -> None:
        self._child, self._cruise_mps = child, speed_mps
        reply, _ = child.ask("place", road=asdict(road), along_m=_START_M, offset_m=offset_m, speed_mps=speed_mps)
        self.state = TrueState(**reply)
        self.drift_mps = 0.0  # from positions: Bullet's velocity is ahead of them, which in a bend reads as a drift
        self._curvature = road.parallel_curvature(offset_m)
        self._commands = deque([self._curvature] * _DEAD_STEPS)

    def steer(self, curvature: float) -> None:
        """Advance one step."""
        self._commands.append(curvature)
        self._curvature += (self._commands.popleft() - self._curvature) * -math.expm1(-STEP_S / _ACTUATOR_LAG_S)
        throttle = min(max(_THROTTLE_PER_MPS * (self._cruise_mps - self.state.speed_mps), _LEAST_THROTTLE), 1.0)
        steering_rad = steering_angle_rad(self._curvature, self.state.speed_mps)
        reply, _ = self._child.ask("drive", steering_rad=steering_rad, throttle=throttle, seconds=STEP_S)
        self.drift_mps = (reply["offset_m"] - self.state.offset_m) / STEP_S
        self.state = TrueState(**reply)
