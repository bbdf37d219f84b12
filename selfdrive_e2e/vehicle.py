"""What the policy is told about the car."""

import math
from dataclasses import dataclass, field

from selfdrive_e2e.geometry import Calibration

MAX_SPEED_MPS = 100.0
MAX_DELAY_S = 1.0
ROLLING_BACK_MPS = 0.1  # a filtered speed dips a little below zero as the car stops


@dataclass(frozen=True)
class VehicleState:
    """The car at one step. Delays are the actuators' own: the step adds the pipeline's latency to them."""

    speed_mps: float | None = None  # None: unknown, so the model is fed its own smoothed estimate
    calibration: Calibration | None = field(default_factory=Calibration)  # None: not seen yet, so nothing is valid
    lateral_delay_s: float = 0.2
    longitudinal_delay_s: float = 0.3
    left_hand_traffic: bool = False
    left_blinker: bool = False
    right_blinker: bool = False
    steering_torque: float = 0.0  # the driver's, positive to the LEFT as in openpilot's carState; only its sign is used
    steering_pressed: bool = False
    left_blind_spot: bool = False
    right_blind_spot: bool = False
    lateral_active: bool = True
    # While the speed is unknown, the latest that was reported. It limits a held command, and the model never sees it.
    last_speed_mps: float | None = field(default=None, compare=False)
    reverse_gear: bool = False  # most cars report a positive speed whichever way they move
    lens_known: bool = True  # False: the focal length is a guess, and so are all distances, so confidence is not green
    calibrating: bool = False  # the calibration is a running estimate, so pictures that do not fit it are no fault

    @property
    def reversing(self) -> bool:
        return self.reverse_gear or (self.speed_mps is not None and self.speed_mps < -ROLLING_BACK_MPS)

    def fault(self) -> str | None:
        """Why the model cannot be run on this state, if it cannot. Each comparison is written so that NaN fails it."""
        if self.speed_mps is not None and not abs(self.speed_mps) <= MAX_SPEED_MPS:
            return f"speed {self.speed_mps} m/s is not within {MAX_SPEED_MPS:g} m/s"
        for name, delay_s in (("lateral", self.lateral_delay_s), ("longitudinal", self.longitudinal_delay_s)):
            if not 0.0 <= delay_s <= MAX_DELAY_S:
                return f"{name} delay {delay_s} s is not between 0 and {MAX_DELAY_S:g} s"
        if not math.isfinite(self.steering_torque):
            return "steering torque is not finite"
        if (mount := self.calibration) is not None:
            numbers = (*mount.rpy_rad, *mount.wide_from_device_rad, mount.height_m)
            if len(mount.rpy_rad) != 3 or not all(map(math.isfinite, numbers)):
                return "calibration is incomplete or not finite"
        return None
