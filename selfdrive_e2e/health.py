"""Decide what is published as valid, and log each change of that once."""

import logging
from dataclasses import replace

from selfdrive_e2e.prediction import Confidence, LaneChangeDirection, LaneChangeState, Prediction
from selfdrive_e2e.transport import Capture, Report

MAX_CAMERA_SKEW_NS = 10_000_000
MAX_FRAME_GAP_ERROR = 0.1  # ego motion is out by as much as the past frame's age is
DROP_FILTER_S = 10.0  # openpilot's threshold of 20% assumes this filter, and the next two numbers
MAX_COUNTED_DROPS = 10
WARM_UP_STEPS = 10

_log = logging.getLogger(__name__)

_NOTHING = Prediction(
    valid=False,
    reason="",
    frame_id=0,
    time_ns=0,
    wide_frame_id=0,
    wide_time_ns=0,
    desired_curvature=0.0,
    desired_accel=0.0,
    should_stop=False,
    confidence=Confidence.RED,
    lane_change_state=LaneChangeState.OFF,
    lane_change_direction=LaneChangeDirection.NONE,
    outputs={},
)


def capture_fault(capture: Capture) -> str:
    """Why the model must not see this capture; empty if it may."""
    if capture.wide and abs(capture.wide.frame.time_ns - capture.narrow.frame.time_ns) > MAX_CAMERA_SKEW_NS:
        return f"the cameras are out of sync by over {MAX_CAMERA_SKEW_NS / 1e6:g} ms"
    return "" if capture.intact() else "a frame was overwritten before it had been read"


class Health:
    """Turns each step, or the lack of one, into a report."""

    def __init__(self, rate_hz: float, frame_gap_s: float) -> None:
        self._frame_gap_s = frame_gap_s
        self._filter_gain = 1 / (1 + DROP_FILTER_S * rate_hz)
        self._drops_per_frame = 0.0
        self._dropped = 0
        self._captures = 0
        self._end_of_frame_ns = 0
        self._blank = _NOTHING  # the last frame's identity and the last valid action, with no outputs
        self._logged_fault: str | None = None

    def saw(self, capture: Capture) -> None:
        """Count a capture. The reports that follow are about it."""
        narrow, wide = capture.narrow.frame, (capture.wide or capture.narrow).frame
        self._dropped = max(narrow.frame_id - self._blank.frame_id - 1, 0) if self._captures else 0
        self._captures += 1
        if self._captures > WARM_UP_STEPS:
            self._drops_per_frame += (min(self._dropped, MAX_COUNTED_DROPS) - self._drops_per_frame) * self._filter_gain
        self._end_of_frame_ns = capture.narrow.end_time_ns
        self._blank = replace(
            self._blank,
            frame_id=narrow.frame_id,
            time_ns=narrow.time_ns,
            wide_frame_id=wide.frame_id,
            wide_time_ns=wide.time_ns,
        )

    def without_step(self, fault: str) -> Report:
        return self._report(replace(self._blank, reason=fault), 0.0)

    def after_step(self, prediction: Prediction, input_fault: str, execution_time_s: float) -> Report:
        if fault := input_fault or prediction.reason:
            # The outputs still go out: calibration is learned from the odometry.
            prediction = replace(self._blank, reason=fault, outputs=prediction.outputs)
        else:
            # openpilot follows an invalid action for the seconds it takes to hand over: hold the curve, never speed up.
            self._blank = replace(
                self._blank,
                desired_curvature=prediction.desired_curvature,
                desired_accel=min(prediction.desired_accel, 0.0),
                should_stop=prediction.should_stop,
            )
        return self._report(prediction, execution_time_s)

    def _report(self, prediction: Prediction, execution_time_s: float) -> Report:
        if prediction.reason != self._logged_fault:
            self._logged_fault = prediction.reason
            if prediction.valid:
                _log.info("valid from frame %d", prediction.frame_id)
            else:
                _log.warning("invalid at frame %d: %s", prediction.frame_id, prediction.reason)
        gap_is_true = abs(prediction.frame_gap_s / self._frame_gap_s - 1) <= MAX_FRAME_GAP_ERROR
        return Report(
            prediction,
            self._end_of_frame_ns,
            odometry_valid=prediction.valid and gap_is_true and not self._dropped,
            frame_drop_percent=100 * self._drops_per_frame / (1 + self._drops_per_frame),
            execution_time_s=execution_time_s,
        )
