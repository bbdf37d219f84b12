"""What the car and its own model did at one step."""

from dataclasses import dataclass

import numpy as np

from selfdrive_e2e.recordings.series import Series

ACCEL_SPAN_S = 1.0  # between neighbouring samples, a change of speed is mostly noise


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


def acceleration_of(speed_mps: Series) -> Series:
    """The change of speed over the second around each sample, or over as much of it as has no hole."""
    times_s, speeds = speed_mps.times_s, speed_mps.values[:, 0]
    if len(times_s) < 2:
        return Series()
    run = np.r_[0, np.cumsum(np.diff(times_s) > speed_mps.max_gap_s)]
    first_s, last_s = times_s[run.searchsorted(run)], times_s[run.searchsorted(run, "right") - 1]
    from_s, to_s = np.maximum(times_s - ACCEL_SPAN_S / 2, first_s), np.minimum(times_s + ACCEL_SPAN_S / 2, last_s)
    span_s = np.where(to_s - from_s >= ACCEL_SPAN_S / 4, to_s - from_s, np.nan)
    change_mps = np.interp(to_s, times_s, speeds) - np.interp(from_s, times_s, speeds)
    return Series.of(np.column_stack([times_s, change_mps / span_s]), max_gap_s=speed_mps.max_gap_s)
