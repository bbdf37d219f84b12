"""Turn each step, or the lack of one, into a report and a line in the log."""

from dataclasses import replace

from selfdrive_e2e.driver import NO_PAST_FRAME
from selfdrive_e2e.fallback import Fallback
from selfdrive_e2e.fault_log import FaultLog
from selfdrive_e2e.prediction import Confidence, LaneChangeDirection, LaneChangeState, Outputs, Prediction
from selfdrive_e2e.sight_check import Sight
from selfdrive_e2e.stream_check import MAX_SLIP_FRAMES, StreamCheck
from selfdrive_e2e.transport import Capture, Report
from selfdrive_e2e.vehicle import MAX_SPEED_MPS, VehicleState

MOVING_MPS = 1.0


class Health:
    """Each report is about the last capture that it `saw`."""

    def __init__(self, rate_hz: float, stream: StreamCheck, *, log: bool) -> None:
        self.speed_mps = 0.0  # the latest that the car reported; negative in reverse
        self._period_s, self._stream = 1 / rate_hz, stream
        self._fallback = Fallback(rate_hz)
        self._log = FaultLog(rate_hz) if log else None
        self._frame_id = self._time_ns = self._wide_frame_id = self._wide_time_ns = 0
        self._end_of_frame_ns = 0
        self._last_step_s = self._waited_s = 0.0

    @property
    def moving(self) -> bool:
        return self.speed_mps > MOVING_MPS

    def saw(self, capture: Capture, vehicle: VehicleState) -> None:
        narrow, wide = capture.narrow.frame, (capture.wide or capture.narrow).frame
        elapsed_s = (narrow.time_ns - self._time_ns) / 1e9
        self._advance(max(elapsed_s - self._waited_s, 0.0) if elapsed_s >= 0 else self._period_s, vehicle)
        self._waited_s, self._end_of_frame_ns = 0.0, capture.narrow.end_time_ns
        self._frame_id, self._time_ns = narrow.frame_id, narrow.time_ns
        self._wide_frame_id, self._wide_time_ns = wide.frame_id, wide.time_ns

    def waited(self, waited_s: float, vehicle: VehicleState) -> None:
        self._waited_s += waited_s
        self._advance(waited_s, vehicle)

    def without_step(self, fault: str) -> Report:
        if self._log:
            self._log.invalid(self._frame_id, fault)
        return self._report(*self._fallback.hold(self._blank(fault, {})), 0.0)

    def farewell(self) -> Report:
        return self._report(*self._fallback.hold(self._blank("stopping", {})), 0.0)

    def after_step(
        self, prediction: Prediction, input_fault: str, sight: Sight, step_s: float, history_break: str = ""
    ) -> Report:
        """`history_break` is the driver's reason for having no past frame, if the frames themselves were the reason."""
        sees = prediction.valid and bool(prediction.outputs) and not (sight.fault or sight.in_doubt)
        if sees:
            self._fallback.remember_leads(prediction.outputs, live=sight.live)
        elif sight.in_doubt and not sight.live:
            self._fallback.forget_frozen_leads()

        fault = input_fault or prediction.reason or sight.fault or self._stream.drop_fault
        self._log_step(fault, history_break)
        self._last_step_s = step_s
        if fault:  # the outputs still go out: calibration is learned from the odometry
            prediction = self._blank(fault, prediction.outputs)
        elif sight.in_doubt:  # no action was ever taught for such a picture
            prediction = replace(prediction, confidence=Confidence.RED)
        else:
            if prediction.confidence is Confidence.GREEN and not sight.sure:
                prediction = replace(prediction, confidence=Confidence.YELLOW)
            return self._report(self._fallback.follow(prediction), None, step_s)
        return self._report(*self._fallback.hold(prediction, trust_leads=sees), step_s)

    def _blank(self, reason: str, outputs: Outputs) -> Prediction:
        """The last frame's identity, with no action."""
        return Prediction(
            valid=False,
            reason=reason,
            frame_id=self._frame_id,
            time_ns=self._time_ns,
            wide_frame_id=self._wide_frame_id,
            wide_time_ns=self._wide_time_ns,
            desired_curvature=0.0,
            desired_accel=0.0,
            should_stop=False,
            confidence=Confidence.RED,
            lane_change_state=LaneChangeState.OFF,
            lane_change_direction=LaneChangeDirection.NONE,
            outputs=outputs,
        )

    def _advance(self, elapsed_s: float, vehicle: VehicleState) -> None:
        speed_mps = vehicle.last_speed_mps if vehicle.speed_mps is None else vehicle.speed_mps
        if speed_mps is not None and abs(speed_mps) <= MAX_SPEED_MPS:
            self.speed_mps = -abs(speed_mps) if vehicle.reversing else speed_mps
        self._fallback.advance(elapsed_s, self.speed_mps)

    def _log_step(self, fault: str, history_break: str) -> None:
        if self._log is None:
            return
        frame_id, stream = self._frame_id, self._stream
        slow = f": a step took {self._last_step_s * 1e3:.0f} ms" if self._last_step_s > self._period_s else ""
        if fault == NO_PAST_FRAME:
            cause = f"{fault}: {history_break}" if history_break else fault
            self._log.invalid(frame_id, cause, aftermath=not history_break)
        elif fault and fault == stream.drop_fault:
            self._log.invalid(frame_id, fault + slow, aftermath=stream.dropped > MAX_SLIP_FRAMES)
        elif fault:
            self._log.invalid(frame_id, fault)
        else:
            self._log.valid(frame_id)
            if stream.dropped:
                self._log.dropped(frame_id, f"frames were dropped{slow or f': {stream.dropped} missing'}")

    def _report(self, prediction: Prediction, carried_leads: Outputs | None, step_s: float) -> Report:
        return Report(prediction, self._end_of_frame_ns, self._stream.drop_percent, step_s, carried_leads)
