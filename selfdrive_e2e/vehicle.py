"""What the policy is told about the car."""

from dataclasses import dataclass, field

from selfdrive_e2e.geometry import Calibration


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
