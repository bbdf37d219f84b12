"""What the car and its own model did at one step."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Logged:
    """What was recorded beside a picture, to compare with. The policy sees none of it. Right is positive."""

    yaw_rate_rps: float | None = None
    model_curvature: float | None = None
    model_event: bytes | None = None  # the modelV2 of this very frame
    wheel_angle_rad: float | None = None  # of the steering wheel
    lead_distance_m: float | None = None  # from the camera, by radar or the logged model; inf if there is no lead
    accel_mps2: float | None = None  # of the car, forward
    model_accel_mps2: float | None = None
    model_should_stop: bool | None = None
    model_lane_y_m: tuple[float | None, float | None] = (None, None)  # the lines of our lane, beside the camera
    odometry_event: bytes | None = None  # the cameraOdometry of this very frame
