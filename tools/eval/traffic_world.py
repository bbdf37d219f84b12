"""The built-in world with a car whose speed is commanded too, as openpilot's would be."""

import math
from collections import deque
from dataclasses import replace

from selfdrive_e2e.action import MAX_ACCEL, MIN_ACCEL
from selfdrive_e2e.drives.drive import Light
from selfdrive_e2e.eval.course import HALF_TRACK_M, BuiltInWorld
from selfdrive_e2e.eval.world import Truth
from selfdrive_e2e.frames import FramePair
from selfdrive_e2e.roadgen.expert import BONNET_M
from selfdrive_e2e.roadgen.traffic import STEP_S
from selfdrive_e2e.vehicle import VehicleState

_DEAD_STEPS, _LAG_S = 2, 0.2
_CRUISE_GAIN_PER_S = 0.8


class TrafficWorld:
    """Cruise control never lets the car pass `set_speed_mps`. It sees nothing, so only the pilot can brake."""

    def __init__(self, steered: BuiltInWorld, set_speed_mps: float) -> None:
        self._steered, self._set_speed_mps, self._step = steered, set_speed_mps, 0
        self.car, self._accel_mps2, self._commands = steered.car, 0.0, deque([0.0] * _DEAD_STEPS)

    def vehicle(self) -> VehicleState:
        return replace(self._steered.vehicle(), longitudinal_delay_s=_DEAD_STEPS * STEP_S + _LAG_S)

    def render(self, step: int) -> FramePair:
        return self._steered.render(step)

    def truth(self) -> Truth:
        course, car, step = self._steered.course, self.car, self._step
        ahead = [
            (
                float(other.rear_s[step]) - car.s - BONNET_M,
                float(other.speed_mps[step]),
                float(other.speed_mps[step] - other.speed_mps[max(step - 1, 0)]) / STEP_S,
            )
            for other in course.traffic
            if abs(other.d[step] - car.d) < other.body.width / 2 + HALF_TRACK_M and other.s[step] > car.s
        ]
        gap_m, lead_mps, lead_mps2 = min(ahead, default=(math.inf, 0.0, 0.0))
        signal, line_m = course.signal, math.inf
        if signal and signal.lights[step] != Light.GREEN:
            line_m = signal.line_s - car.s - BONNET_M
        truth = self._steered.truth()
        return replace(truth, gap_m=gap_m, lead_speed_mps=lead_mps, lead_accel_mps2=lead_mps2, stop_line_m=line_m)

    def hold(self) -> None:
        self._steered.hold()
        self._step += 1

    def pace(self, accel_mps2: float, should_stop: bool) -> None:
        wanted_mps2 = min(accel_mps2, _CRUISE_GAIN_PER_S * (self._set_speed_mps - self.car.speed_mps))
        self.accelerate(min(wanted_mps2, -0.5) if should_stop else wanted_mps2)

    def accelerate(self, accel_mps2: float) -> None:
        car = self.car
        self._commands.append(min(max(accel_mps2, MIN_ACCEL), MAX_ACCEL))
        self._accel_mps2 += (self._commands.popleft() - self._accel_mps2) * -math.expm1(-STEP_S / _LAG_S)
        car.speed_mps = max(car.speed_mps + self._accel_mps2 * STEP_S, 0.0)

    def steer(self, curvature: float) -> None:
        self._steered.steer(curvature)
        self._step += 1
