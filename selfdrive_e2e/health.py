"""Decide what is published as valid, and which command goes out when it is not."""

from dataclasses import replace

from selfdrive_e2e.action import MIN_ROAD_PROB, limit_curvature
from selfdrive_e2e.driver import NO_PAST_FRAME
from selfdrive_e2e.fault_log import FaultLog
from selfdrive_e2e.prediction import Confidence, LaneChangeDirection, LaneChangeState, Prediction
from selfdrive_e2e.transport import MAX_CAMERA_SKEW_NS as MAX_CAMERA_SKEW_NS
from selfdrive_e2e.transport import Capture, Report
from selfdrive_e2e.vehicle import MAX_SPEED_MPS, VehicleState

MOVING_MPS = 1.0
NO_ROAD_S = 1.0  # glare, or the wiper, passes sooner
MAX_FRAME_GAP_ERROR = 0.1  # ego motion is out by as much as the past frame's age is
DROP_FILTER_S = 10.0  # openpilot's threshold of 20% assumes this filter, and the next two numbers
MAX_COUNTED_DROPS = 10
WARM_UP_STEPS = 10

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
    if capture.wide and abs(capture.wide.frame.time_ns - capture.narrow.frame.time_ns) > capture.max_skew_ns:
        return f"the cameras are out of sync by over {capture.max_skew_ns / 1e6:g} ms"
    return "" if capture.intact() else "a frame was overwritten before it had been read"


class Health:
    """Turns each step, or the lack of one, into a report. Every command that is published passes its limits."""

    def __init__(self, rate_hz: float, frame_gap_s: float, *, needs_road: bool = False) -> None:
        self._period_s, self._frame_gap_s = 1 / rate_hz, frame_gap_s
        self._filter_gain = 1 / (1 + DROP_FILTER_S * rate_hz)
        self._drops_per_frame = 0.0
        self._dropped = 0
        self._captures = 0
        self._end_of_frame_ns = 0
        self._last_step_s = 0.0
        self._speed_mps = 0.0
        self._road = _RoadWatch(round(NO_ROAD_S * rate_hz)) if needs_road else None
        self._blank = _NOTHING  # the last frame's identity and the action to hold, with no outputs
        self._log = FaultLog(rate_hz)

    @property
    def moving(self) -> bool:
        return self._speed_mps > MOVING_MPS

    def follow(self, vehicle: VehicleState) -> None:
        """Take the speed at which the next reports must keep within the limits."""
        speed_mps = vehicle.last_speed_mps if vehicle.speed_mps is None else vehicle.speed_mps
        if speed_mps is not None and abs(speed_mps) <= MAX_SPEED_MPS:
            self._speed_mps = speed_mps

    def saw(self, capture: Capture) -> str:
        """Count a capture. The reports that follow are about it. Says why, if it does not continue the stream."""
        narrow, wide, last = capture.narrow.frame, (capture.wide or capture.narrow).frame, self._blank
        # When time goes back too, the driver notices by itself.
        restarted = self._captures and narrow.frame_id < last.frame_id and narrow.time_ns > last.time_ns
        self._dropped = max(narrow.frame_id - last.frame_id - 1, 0) if self._captures else 0
        self._captures += 1
        if self._captures > WARM_UP_STEPS:
            self._drops_per_frame += (min(self._dropped, MAX_COUNTED_DROPS) - self._drops_per_frame) * self._filter_gain
        self._end_of_frame_ns = capture.narrow.end_time_ns
        self._blank = replace(
            last,
            frame_id=narrow.frame_id,
            time_ns=narrow.time_ns,
            wide_frame_id=wide.frame_id,
            wide_time_ns=wide.time_ns,
        )
        return "the camera restarted: its frame IDs went back" if restarted else ""

    def without_step(self, fault: str) -> Report:
        self._log.invalid(self._blank.frame_id, fault)
        return self._report(self._held(fault), 0.0)

    def farewell(self) -> Report:
        return self._report(self._held("stopping"), 0.0)

    def after_step(
        self, prediction: Prediction, input_fault: str, execution_time_s: float, history_break: str = ""
    ) -> Report:
        """`history_break` is the driver's reason for having no past frame, if the frames themselves were the reason."""
        fault = input_fault or prediction.reason or self._road_fault(prediction)
        if not fault:
            prediction = self._limited(prediction)
            self._log_valid(prediction.frame_id)
        else:
            if fault == NO_PAST_FRAME:
                cause = f"{fault}: {history_break}" if history_break else fault
                self._log.invalid(prediction.frame_id, cause, aftermath=not history_break)
            else:
                self._log.invalid(prediction.frame_id, fault)
            # The outputs still go out: calibration is learned from the odometry.
            prediction = replace(self._held(fault), outputs=prediction.outputs)
        self._last_step_s = execution_time_s
        return self._report(prediction, execution_time_s)

    def _road_fault(self, prediction: Prediction) -> str:
        return self._road.fault(prediction.outputs["road_prob"].item(), self.moving) if self._road else ""

    def _limited(self, prediction: Prediction) -> Prediction:
        """The driver limits each action against its own last one, which need not be the one that was published."""
        held = self._blank
        curvature, accel = prediction.desired_curvature, prediction.desired_accel
        if self._road and self._road.in_doubt:  # no action was ever taught for such a picture
            curvature, accel = held.desired_curvature, min(accel, 0.0)
        curvature = limit_curvature(held.desired_curvature, curvature, self._speed_mps, self._period_s)
        if (curvature, accel) != (prediction.desired_curvature, prediction.desired_accel):
            prediction = replace(prediction, desired_curvature=curvature, desired_accel=accel)
        # openpilot follows an invalid action for the seconds it takes to hand over: hold the curve, never speed up.
        self._blank = replace(
            held, desired_curvature=curvature, desired_accel=min(accel, 0.0), should_stop=prediction.should_stop
        )
        return prediction

    def _held(self, fault: str) -> Prediction:
        """The last command, eased if the car has since become too fast for it."""
        curvature = self._blank.desired_curvature
        curvature = limit_curvature(curvature, curvature, self._speed_mps, self._period_s)
        self._blank = replace(self._blank, reason=fault, desired_curvature=curvature)
        return self._blank

    def _log_valid(self, frame_id: int) -> None:
        self._log.valid(frame_id)
        if self._dropped and self._last_step_s > self._period_s:
            self._log.dropped(frame_id, f"frames were dropped: a step took {self._last_step_s * 1e3:.0f} ms")
        elif self._dropped:
            self._log.dropped(frame_id, f"frames were dropped: {self._dropped} missing")

    def _report(self, prediction: Prediction, execution_time_s: float) -> Report:
        gap_is_true = abs(prediction.frame_gap_s / self._frame_gap_s - 1) <= MAX_FRAME_GAP_ERROR
        return Report(
            prediction,
            self._end_of_frame_ns,
            odometry_valid=prediction.valid and gap_is_true and not self._dropped,
            frame_drop_percent=100 * self._drops_per_frame / (1 + self._drops_per_frame),
            execution_time_s=execution_time_s,
        )


class _RoadWatch:
    """Nothing in openpilot reads `confidence`, so only an invalid message tells the driver that the model is lost."""

    def __init__(self, patience_steps: int) -> None:
        self.in_doubt = False
        self._patience_steps = patience_steps
        self._steps = 0  # up for each step without a road and down for each other, so flicker adds up
        self._lost = False

    def fault(self, road_prob: float, moving: bool) -> str:
        self.in_doubt = moving and road_prob < MIN_ROAD_PROB
        self._steps = min(self._steps + 1, self._patience_steps) if self.in_doubt else max(self._steps - 1, 0)
        self._lost = self._steps > 0 if self._lost else self._steps == self._patience_steps
        return "the model sees no road" if self._lost else ""
