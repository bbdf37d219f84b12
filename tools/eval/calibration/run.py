"""Close the loop between the policy's `cameraOdometry` and a calibrator's `liveCalibration`."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from selfdrive_e2e.bundle import Bundle
from selfdrive_e2e.driver import Driver
from selfdrive_e2e.eval.calibration.calibrator import Calibrator, gates
from selfdrive_e2e.eval.calibration.drives import MAX_STEPS, ColdDrive, ColdStart
from selfdrive_e2e.eval.closed_loop import cameras_of
from selfdrive_e2e.eval.device_camera import DeviceWindows
from selfdrive_e2e.eval.wire import wired_car
from selfdrive_e2e.firmware_shims.car_side import Reply
from selfdrive_e2e.firmware_shims.messages import MessageBuilder
from selfdrive_e2e.frames import FramePair
from selfdrive_e2e.geometry import Calibration
from selfdrive_e2e.jobs.workers import in_workers
from selfdrive_e2e.roadgen.road import Floats
from selfdrive_e2e.roadgen.traffic import STEP_S
from selfdrive_e2e.vehicle import VehicleState

MAX_ERROR_DEG = 0.3
QUANTITIES = (
    *(f"translation_{axis}_mps" for axis in "xyz"),
    *(f"rotation_{axis}_rps" for axis in "xyz"),
    *(f"wide_{axis}_rad" for axis in ("roll", "pitch", "yaw")),
    "height_m",
)
_STEPS_A_CALIBRATION = 5  # liveCalibration comes at 4 Hz

Step = Callable[[FramePair, VehicleState], Reply]


@dataclass
class ColdOutcome:
    """Lists have one entry for each valid `cameraOdometry`. Errors and deviations are of `QUANTITIES`."""

    start: ColdStart
    truth: Calibration
    found: Calibration = field(default_factory=Calibration)
    seconds: float | None = None  # until it was calibrated
    gates: list[dict[str, bool]] = field(default_factory=list)
    errors: list[Floats] = field(default_factory=list)
    stds: list[Floats] = field(default_factory=list)
    engaged: bool | None = None  # whether openpilot could then be engaged; None if it was not there
    alerts: list[str] = field(default_factory=list)

    @property
    def error_deg(self) -> float:
        """The angle between the true and the calibrated direction of travel. openpilot does not calibrate roll."""
        cosine = self.truth.device_from_calib[:, 0] @ self.found.device_from_calib[:, 0]
        return math.degrees(math.acos(min(float(cosine), 1.0)))

    @property
    def passed(self) -> bool:
        refused = self.engaged is False or bool(self.alerts)
        return self.seconds is not None and self.error_deg <= MAX_ERROR_DEG and not refused

    def record(self, reply: Reply, drive: ColdDrive, step: int, live: Calibration, frame_gap_s: float) -> None:
        """Compare a step's odometry with the truth, in the axes of the calibration that the model was given."""
        before, odometry = step - round(frame_gap_s / STEP_S), reply.odometry
        if before < 0 or not reply.event("cameraOdometry").valid:
            return
        values, stds = (
            np.array(
                [value for name in ("trans", "rot", "wideFromDeviceEuler") for value in getattr(odometry, name + kind)]
                + [getattr(odometry, "roadTransformTrans" + kind)[2]]
            )
            for kind in ("", "Std")
        )
        rig = drive.rig
        self.gates.append(gates(odometry, drive.shown_speed_mps(step)))
        self.errors.append(
            values - np.hstack([*drive.motion(before, step, live), rig.wide_from_device_rad, rig.height_m])
        )
        self.stds.append(stds)


def run_cold_starts(
    starts: Sequence[ColdStart],
    bundle: Bundle,
    seed: int = 0,
    *,
    workers: int = 1,
    wire: bool = False,
    ray_address: str | None = None,
) -> Iterator[ColdOutcome]:
    return in_workers(partial(_run, bundle, seed, wire), starts, workers, ray_address)


def run_cold_start(start: ColdStart, bundle: Bundle, step_policy: Step, seed: int, steps: int) -> ColdOutcome:
    """Drive until the calibrator is satisfied, or for `steps`."""
    drive, calibrator = start.build(seed, steps), Calibrator(strict=start.strict)
    outcome = ColdOutcome(start, Calibration(drive.rig.misalignment_rad, height_m=drive.rig.height_m))
    live, windows = calibrator.calibration, DeviceWindows(cameras_of(bundle))
    for step in range(steps):
        if step % _STEPS_A_CALIBRATION == 0 and calibrator.calibration != live:
            live = calibrator.calibration
            windows = DeviceWindows(cameras_of(bundle), live)
        speed_mps, left_hand_traffic = drive.shown_speed_mps(step), drive.scene.road.left_hand_traffic
        vehicle = VehicleState(
            speed_mps, live, left_hand_traffic=left_hand_traffic, lateral_active=False, calibrating=True
        )
        reply = step_policy(windows.whole(drive.render(windows.to_draw, step)), vehicle)
        outcome.record(reply, drive, step, live, bundle.manifest.frame_gap_s)
        calibrator.update(reply.odometry, speed_mps)
        if calibrator.status == "calibrated":
            outcome.seconds = round((step + 1) * STEP_S, 2)
            break
    outcome.found = calibrator.calibration
    return outcome


@contextmanager
def open_policy(bundle: Bundle, wire: bool) -> Iterator[Step]:
    """A daemon process, or its step and its messages in this process."""
    if wire:
        with wired_car(bundle) as car:
            yield car.step
        return
    driver, builder = Driver(bundle), MessageBuilder()

    def step(frames: FramePair, vehicle: VehicleState) -> Reply:
        reply = Reply(builder.build(driver.step(frames, vehicle), frames.narrow.time_ns))
        driver.refine_odometry()
        return reply

    yield step


def _run(bundle: Bundle, seed: int, wire: bool, start: ColdStart) -> ColdOutcome:
    with open_policy(bundle, wire) as step_policy:
        return run_cold_start(start, bundle, step_policy, seed, MAX_STEPS)
