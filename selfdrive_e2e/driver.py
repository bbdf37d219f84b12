"""The one step that the daemon, replay and evaluation share: frames and car state in, a prediction out."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from numpy.typing import NDArray

from selfdrive_e2e.action import STANDSTILL_MPS, Action, grade_confidence, limit_action, limit_curvature
from selfdrive_e2e.backends import Backend
from selfdrive_e2e.backends.onnx_runtime import OnnxRuntimeBackend
from selfdrive_e2e.bundle import Bundle
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.frames import FramePair, Plane
from selfdrive_e2e.geometry import Camera, Euler, Rotation, rotation_from_euler
from selfdrive_e2e.history import History, nanoseconds
from selfdrive_e2e.lane_change import LaneChange
from selfdrive_e2e.manifest import Manifest
from selfdrive_e2e.odometry import Odometer, SeenMotion, doubt_forward_motion, rescale_motion
from selfdrive_e2e.prediction import Confidence, LaneChangeDirection, Outputs, Prediction
from selfdrive_e2e.preprocess import Warper
from selfdrive_e2e.stock_action import StockAction
from selfdrive_e2e.vehicle import MAX_SPEED_MPS, VehicleState

if TYPE_CHECKING:
    from selfdrive_e2e.point_warp import PointWarper

PIPELINE_DELAY_S = 0.075  # a frame is one period old when it is used, and its action is then held for another
MAX_FRAME_INTERVAL_S = 0.5  # after a longer silence the car is somewhere else
MAX_CALIBRATION_JUMP_RAD = math.radians(1.0)  # across a larger one, the model would see the car swerve
SPEED_SMOOTHING_S = 0.5
MAX_PLAN_M = 1e6  # beyond any plan, and far short of overflowing what is computed from it
NO_PAST_FRAME = "no past frame"


@dataclass
class StepTiming:
    """Where the last step spent its time. All zero unless the driver was given a clock."""

    preprocess_ns: int = 0
    inference_ns: int = 0


def make_warpers(manifest: Manifest) -> "Sequence[Warper | PointWarper]":
    """The narrow and the wide one, of the kind that the model was trained with."""
    cameras = manifest.narrow_camera, manifest.wide_camera
    if manifest.modeld is None:
        return [Warper(camera) for camera in cameras]
    from selfdrive_e2e.point_warp import PointWarper  # OpenCV would cost every other daemon its memory

    return [PointWarper(camera, manifest.modeld.sampling) for camera in cameras]


class Driver:
    """Runs a bundle. Time comes only from the frames, so the same inputs always give the same predictions.

    `clock` returns nanoseconds and feeds `timing`, nothing else. One driver serves one stream, from one thread.
    """

    def __init__(self, bundle: Bundle, *, backend: Backend | None = None, clock: Callable[[], int] = lambda: 0) -> None:
        self.manifest = bundle.manifest
        self.timing = StepTiming()
        self._clock = clock
        self._backend = backend or OnnxRuntimeBackend(bundle)
        modeld = self.manifest.modeld
        self._narrow_warper, self._wide_warper = make_warpers(self.manifest)
        # The model looks ahead by as much as the pipeline and its filters lag.
        self._pipeline_delay_s = modeld.pipeline_delay_s if modeld else PIPELINE_DELAY_S
        self._acceleration_smoothing_s = modeld.acceleration_smoothing_s if modeld else 0.0
        self._history = History(self.manifest, self._backend.inputs)
        self._odometer = Odometer(self.manifest)
        self._impulse_spacing_ns = nanoseconds(self.manifest.history_spacing_s)
        self._period_ns = nanoseconds(1 / self.manifest.rate_hz)
        self._half_smoothed = 0.0  # the state of a second-order filter's first stage
        self.reset()

    @property
    def model_frames(self) -> tuple[Plane, Plane]:
        """The last step's packed narrow and wide frames. The next step overwrites them."""
        return self._backend.inputs["narrow"], self._backend.inputs["wide"]

    @property
    def device_from_calib(self) -> Rotation:
        """What they were warped with."""
        return self._device_from_calib

    def reset(self) -> None:
        """Forget everything, as before the first step."""
        self._lane_change = LaneChange()
        self._action = Action()
        lags_s = self.manifest.steering_smoothing_s, self._acceleration_smoothing_s
        self._stock = StockAction(*lags_s) if self.manifest.modeld else None
        self._clear_history()
        self._odometer.forget()
        self.history_break = ""  # what the last step found wrong with its frames, if that made it drop the history
        self.seen_motion = SeenMotion()  # at the last step that had a past frame
        self._time_ns: int | None = None
        self._speed_mps: float | None = None
        self._lane_change_prob: float | None = None
        self._cameras: tuple[Camera, Camera] | None = None
        self._rpy_rad: Euler = (0.0, 0.0, 0.0)
        self._device_from_calib = rotation_from_euler(self._rpy_rad)

    def forget_frames(self) -> None:
        """Drop the history, as when a frame proves to have been damaged. The action goes on from where it was."""
        self._clear_history()
        self._odometer.forget()
        self._lane_change.forget()

    def refine_odometry(self) -> None:
        """Call between steps, to sharpen later steps' translation and height. Steering does not depend on it.

        Four calls a second take a few milliseconds each, and the others return at once.
        """
        self._odometer.measure()

    def request_lane_change(self, direction: LaneChangeDirection) -> None:
        """Start a lane change at the next step, at any speed, with no blinker or nudge.

        The request is dropped if lateral control is off, that blind spot is occupied, or the model is changing lane.
        """
        self._lane_change.request(LaneChangeDirection(direction))

    def step(self, frames: FramePair, vehicle: VehicleState) -> Prediction:
        """The frames' memory is not needed after this returns."""
        self.timing, self.history_break = StepTiming(), ""
        time_ns = int(frames.narrow.time_ns)
        if time_ns == self._time_ns:
            return self._prediction(frames, "repeated frame")
        if fault := vehicle.fault():
            return self._prediction(frames, fault)

        elapsed_s = self._advance_time(time_ns)
        self._follow_cameras(frames, vehicle)
        self._warp(frames)
        gap_s = self._history.advance(time_ns)
        if vehicle.reversing:  # the model knows only driving forward
            self._speed_mps = 0.0
        elif vehicle.speed_mps is not None:
            self._speed_mps = max(float(vehicle.speed_mps), 0.0)
        self._lane_change.update(time_ns, vehicle, self._speed_mps or 0.0, self._lane_change_prob)
        self._lane_change_prob = None

        fault = self._infer(time_ns, vehicle)
        if not fault and gap_s is not None and vehicle.speed_mps is None and not vehicle.reversing:
            first_estimate = self._speed_mps is None
            self._estimate_speed(gap_s, elapsed_s)
            if first_estimate:  # the action depends on speed, and that run was told the car stood still
                fault = self._infer(time_ns, vehicle)
        if fault:
            return self._prediction(frames, fault)

        outputs = self._backend.outputs.copy()
        if gap_s is None:
            return self._prediction(frames, NO_PAST_FRAME, outputs)
        self._history.remember_features(time_ns, outputs["features"])
        self._history.remember_state(time_ns, outputs)
        self._correct_motion(time_ns, gap_s, vehicle, outputs)
        self._lane_change_prob = sum(outputs["lane_change_probs"][0, 1:].tolist())
        if vehicle.calibration is None:
            return self._prediction(frames, "no calibration", outputs, gap_s)

        if vehicle.reversing:  # to the model the car stands before an open road, so it would move off
            self._action = Action(self._action.curvature, 0.0, should_stop=True)
            self._half_smoothed = self._action.curvature
            return self._prediction(frames, "", outputs, gap_s)

        speed_mps = self._speed_mps or 0.0
        if self._stock:
            self._action = self._stock.follow(self._action, outputs, speed_mps, elapsed_s)
            confidence = self._stock.grade(outputs, frames.narrow.frame_id)
        else:
            curvature = self._smooth(outputs["curvature"].item(), speed_mps, elapsed_s)
            self._action = limit_action(self._action, curvature, outputs["acceleration"].item(), speed_mps, elapsed_s)
            confidence = grade_confidence(outputs["road_prob"].item(), outputs["curvature_std"].item(), speed_mps)
        if confidence is Confidence.GREEN and not vehicle.lens_known:
            confidence = Confidence.YELLOW
        return self._prediction(frames, "", outputs, gap_s, confidence)

    def expect_inputs(self, time_ns: int, vehicle: VehicleState, inputs: Mapping[str, NDArray[Any]]) -> bool:
        """Fill all `inputs` but the present frames, as a step at `time_ns` would if nothing changed before it.

        Returns whether they can be foreseen, which they cannot while the speed is the policy's own estimate.
        """
        if vehicle.speed_mps is None or vehicle.fault():
            return False
        self._write_state(time_ns, 0.0 if vehicle.reversing else max(float(vehicle.speed_mps), 0.0), vehicle, inputs)
        return self._history.recall(time_ns, inputs) is not None

    def _correct_motion(self, time_ns: int, gap_s: float, vehicle: VehicleState, outputs: Outputs) -> None:
        rescale_motion(outputs, self.manifest.frame_gap_s / gap_s)
        self.seen_motion = SeenMotion.of(outputs)
        if self._stock:  # openpilot's calibration and localiser are tuned to this odometry as it is
            return
        if vehicle.reversing:
            doubt_forward_motion(outputs, vehicle.speed_mps or 0.0)
        narrow, forward_mps = self._backend.inputs["narrow"], None if vehicle.reversing else vehicle.speed_mps
        self._odometer.correct(time_ns, narrow, self._device_from_calib, forward_mps, outputs)

    def _smooth(self, curvature: float, speed_mps: float, elapsed_s: float) -> float:
        """The model was asked to look ahead by as much as this filter lags, so it costs no timing."""
        order = self.manifest.steering_filter_order
        lag_s = self.manifest.steering_smoothing_s / order
        if order == 2:
            curvature += (self._half_smoothed - curvature) * lag_s / (lag_s + elapsed_s)
            if speed_mps < STANDSTILL_MPS:
                curvature = self._action.curvature
            # Or it would wind up past what the car may do, and be late to leave a bend.
            self._half_smoothed = curvature = limit_curvature(curvature, curvature, speed_mps, elapsed_s)
        return curvature + (self._action.curvature - curvature) * lag_s / (lag_s + elapsed_s)

    def _clear_history(self) -> None:
        self._history.clear()
        self._half_smoothed = self._action.curvature

    def _advance_time(self, time_ns: int) -> float:
        """Seconds since the last step. When time breaks, what was remembered belongs to another moment."""
        elapsed_s = math.inf if self._time_ns is None else (time_ns - self._time_ns) / 1e9
        self._time_ns = time_ns
        if 0.0 < elapsed_s <= MAX_FRAME_INTERVAL_S:
            return elapsed_s
        self.forget_frames()
        self._speed_mps = None
        if elapsed_s < 0.0:
            self.history_break = "the frames went back in time"
        return 1 / self.manifest.rate_hz

    def _follow_cameras(self, frames: FramePair, vehicle: VehicleState) -> None:
        """Track the mounting, and drop frames that were seen through a different one."""
        cameras = (frames.narrow.camera, (frames.wide or frames.narrow).camera)
        roll, pitch, yaw = (0.0, 0.0, 0.0) if vehicle.calibration is None else vehicle.calibration.rpy_rad
        if (rpy_rad := (roll, pitch, yaw)) != self._rpy_rad:
            if math.dist(rpy_rad, self._rpy_rad) > MAX_CALIBRATION_JUMP_RAD and self._cameras:
                self._clear_history()
                self.history_break = "the calibration jumped"
            self._rpy_rad, self._device_from_calib = rpy_rad, rotation_from_euler(rpy_rad)
        if self._cameras and cameras != self._cameras:
            self._clear_history()
            self.history_break = "the camera changed its size or its lens"
        self._cameras = cameras

    def _warp(self, frames: FramePair) -> None:
        inputs = self._backend.inputs
        start_ns = self._clock()
        self._narrow_warper.warp(frames.narrow, self._device_from_calib, inputs["narrow"])
        self._wide_warper.warp(frames.wide or frames.narrow, self._device_from_calib, inputs["wide"])
        self.timing.preprocess_ns = self._clock() - start_ns

    def _write_state(
        self, time_ns: int, speed_mps: float, vehicle: VehicleState, inputs: Mapping[str, NDArray[Any]]
    ) -> None:
        inputs["speed_mps"][0] = speed_mps or 0.0
        inputs["left_hand_traffic"][0] = vehicle.left_hand_traffic
        delays_s, impulses = inputs["action_delay_s"], inputs["lane_change_impulses"]
        delays_s[0] = vehicle.lateral_delay_s + self._pipeline_delay_s + self.manifest.steering_smoothing_s
        delays_s[1] = vehicle.longitudinal_delay_s + self._pipeline_delay_s + self._acceleration_smoothing_s
        if self._stock:
            self._lane_change.write_stock_impulses(time_ns, self._impulse_spacing_ns, self._period_ns, impulses)
        else:
            self._lane_change.write_impulses(time_ns, self._impulse_spacing_ns, impulses)

    def _infer(self, time_ns: int, vehicle: VehicleState) -> str | None:
        """Run the model. Returns what went wrong, if anything did."""
        self._write_state(time_ns, self._speed_mps or 0.0, vehicle, self._backend.inputs)
        start_ns = self._clock()
        try:
            self._backend.run()
        except InputError as error:
            return str(error)
        finally:
            self.timing.inference_ns += self._clock() - start_ns
        if names := self._backend.outputs.non_finite():
            return f"model output is not finite: {', '.join(names)}"
        plan = self._backend.outputs.arrays["plan_position"]
        if max(plan.item(plan.argmax()), -plan.item(plan.argmin())) > MAX_PLAN_M:
            return "model output is absurd: plan_position"
        return None

    def _estimate_speed(self, gap_s: float, elapsed_s: float) -> None:
        seen_mps = self._backend.outputs.arrays["translation_mps"].item(0) * self.manifest.frame_gap_s / gap_s
        seen_mps = min(max(seen_mps, 0.0), MAX_SPEED_MPS)
        if self._speed_mps is None:
            self._speed_mps = seen_mps
        else:
            self._speed_mps += (seen_mps - self._speed_mps) * -math.expm1(-elapsed_s / SPEED_SMOOTHING_S)

    def _prediction(
        self,
        frames: FramePair,
        reason: str,
        outputs: Outputs | None = None,
        gap_s: float = 0.0,
        confidence: Confidence = Confidence.RED,
    ) -> Prediction:
        wide = frames.wide or frames.narrow
        return Prediction(
            valid=not reason,
            reason=reason,
            frame_id=frames.narrow.frame_id,
            time_ns=frames.narrow.time_ns,
            wide_frame_id=wide.frame_id,
            wide_time_ns=wide.time_ns,
            desired_curvature=self._action.curvature,
            desired_accel=self._action.accel,
            should_stop=self._action.should_stop,
            confidence=confidence,
            lane_change_state=self._lane_change.state,
            lane_change_direction=self._lane_change.direction,
            outputs=outputs or {},
            frame_gap_s=gap_s,
        )
