"""The step with every rule of validity around it. The daemon and replay both judge by this one object."""

import time
from dataclasses import replace

from selfdrive_e2e.action import MIN_ROAD_PROB
from selfdrive_e2e.driver import Driver
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.frames import FramePair
from selfdrive_e2e.health import Health
from selfdrive_e2e.picture_check import PictureCheck
from selfdrive_e2e.prediction import Prediction
from selfdrive_e2e.self_check import MotionCheck, VisibilityCheck, sure_of_acceleration
from selfdrive_e2e.sight_check import CLEAR, Patience, Sight, SightCheck
from selfdrive_e2e.stream_check import OVERWRITTEN, StreamCheck
from selfdrive_e2e.transport import Capture, Exposure, Report
from selfdrive_e2e.vehicle import VehicleState
from selfdrive_e2e.watchdog import Watchdog

NO_ROAD_S = 1.0  # glare, or the wiper, passes sooner
OVERRUN = "the model overran its time"


class Supervisor:
    """Steps a driver, and reports what may be published. It goes by the frames' times and counts, never by a clock.

    A `recording` may repeat a picture several times to keep its rate. Unless `guarded`, neither the pictures nor what
    the model sees in them are judged. With `log`, each fault gets a line in the log.
    """

    def __init__(self, driver: Driver, *, recording: bool = False, guarded: bool = True, log: bool = False) -> None:
        manifest = driver.manifest
        self._driver, self._recording, self._guarded = driver, recording, guarded
        self._stream = StreamCheck(manifest.rate_hz)
        self._health = Health(manifest.rate_hz, self._stream, log=log)
        self._picture_checks = PictureCheck("narrow"), PictureCheck("wide")
        self._sight_checks = SightCheck("narrow", manifest), SightCheck("wide", manifest)
        self._no_road = Patience(round(NO_ROAD_S * manifest.rate_hz))
        self._visibility, self._motion = VisibilityCheck(manifest.rate_hz), MotionCheck(manifest.rate_hz)
        self._checked_ns, self._last_picture_fault = -1, ""
        self._blindness = ""  # the last fault of a picture, until the cameras are known to see again

    def step(self, frames: FramePair, vehicle: VehicleState, *, held_picture: bool = False) -> Report:
        """`held_picture` says that the caller shows the last picture again, as its source is slower than the policy."""
        narrow = Exposure(frames.narrow, frames.narrow.time_ns)
        wide = Exposure(frames.wide, frames.wide.time_ns) if frames.wide else None
        return self.step_capture(Capture(narrow, wide), vehicle, held_picture=held_picture)

    def step_capture(
        self,
        capture: Capture,
        vehicle: VehicleState,
        vehicle_fault: str = "",
        watchdog: Watchdog | None = None,
        *,
        held_picture: bool = False,
    ) -> Report:
        """`watchdog` is armed while the model runs, and may then call `without_capture`."""
        health, stream, frames = self._health, self._stream, capture.frames
        stream.saw(capture)
        health.saw(capture, vehicle)
        if stream.restart:
            self._driver.forget_frames()
        if fault := stream.restart or stream.skew_fault or ("" if capture.intact() else OVERWRITTEN):
            return health.without_step(fault)
        if self._guarded and (fault := self._picture_fault(frames)):
            self._blindness = fault
            self._driver.forget_frames()  # the camera may have been failing for a while
            return health.without_step(fault)

        start_s = time.perf_counter()
        if watchdog:
            watchdog.arm(OVERRUN)
        try:
            prediction = self._driver.step(frames, vehicle)
        except InputError as error:
            fault = str(error)
        overran = watchdog is not None and watchdog.disarm()
        if fault := fault or ("" if capture.intact() else OVERWRITTEN):  # the camera may have reused the memory
            self._driver.forget_frames()  # its history may now hold a torn frame
            return health.without_step(OVERRUN if overran else fault)
        if overran:  # the answer is to a moment that has passed
            return health.without_step(OVERRUN)
        step_s = time.perf_counter() - start_s

        sight = CLEAR
        if self._guarded and prediction.outputs:
            sight = self._sight(frames, held_picture)
            self._blindness = sight.fault or (self._blindness if sight.in_doubt else "")
            if sight.fault:
                self._driver.forget_frames()
            if self._driver.manifest.checks_itself and prediction.frame_gap_s:
                sight |= self._self_check(prediction, vehicle, held_picture)
            # No outputs: calibrationd would learn from the odometry, valid or not.
            if blindness := self._blindness or self._visibility.fault:
                return health.after_step(replace(prediction, outputs={}), blindness, sight, step_s)
            sight |= self._road(prediction)
        return health.after_step(prediction, vehicle_fault, sight, step_s, self._driver.history_break)

    def without_capture(self, fault: str, vehicle: VehicleState, waited_s: float) -> Report:
        """For when no frames have come, `waited_s` after the last capture or the last such call."""
        self._health.waited(waited_s, vehicle)
        return self._health.without_step(fault)

    def farewell(self) -> Report:
        return self._health.farewell()

    def _picture_fault(self, frames: FramePair) -> str:
        if (time_ns := frames.narrow.time_ns) != self._checked_ns:  # the same frame again is no frozen camera
            must_change = self._health.moving and not self._recording
            narrow = self._picture_checks[0].fault(frames.narrow, must_change)
            wide = self._picture_checks[1].fault(frames.wide, must_change) if frames.wide else ""
            self._checked_ns, self._last_picture_fault = time_ns, narrow or wide
        return self._last_picture_fault

    def _sight(self, frames: FramePair, held_picture: bool) -> Sight:
        cameras = [frame.camera for frame in (frames.narrow, frames.wide) if frame]
        sight = CLEAR
        if not all(check.only_patterns for check in self._picture_checks[: len(cameras)]):
            speed_mps = self._health.speed_mps if self._health.moving and not held_picture else 0.0
            for check, camera, packed in zip(self._sight_checks, cameras, self._driver.model_frames, strict=False):
                sight |= check.judge(packed, camera, self._driver.device_from_calib, speed_mps)
        return sight

    def _self_check(self, prediction: Prediction, vehicle: VehicleState, held_picture: bool) -> Sight:
        """The history is kept through these faults: the model needs its past frame to say that they have passed."""
        outputs = prediction.outputs
        sight = self._visibility.judge(outputs)
        if not (sight.in_doubt or held_picture):
            self._motion.update(self._driver.seen_motion, prediction, vehicle)
        speed_mps = outputs["plan_velocity"].item(0) if vehicle.speed_mps is None else vehicle.speed_mps
        sure = sure_of_acceleration(outputs, max(speed_mps, 0.0))
        return sight | self._motion.sight | (CLEAR if sure else Sight(sure=False))

    def _road(self, prediction: Prediction) -> Sight:
        """Nothing in openpilot reads `confidence`, so only an invalid message says that the model is lost."""
        in_doubt = False
        if prediction.valid and "road_prob" in prediction.outputs:
            # A standing car needs no road, but stopping does not bring a lost one back.
            needs_road = self._health.moving or self._no_road.run_out
            in_doubt = needs_road and prediction.outputs["road_prob"].item() < MIN_ROAD_PROB
            self._no_road.update(in_doubt)
        lost = self._no_road.run_out
        return Sight("the model sees no road" if lost else "", in_doubt) if lost or in_doubt else CLEAR
