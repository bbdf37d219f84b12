"""Calibration from cold, through openpilot's own calibrationd."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from selfdrive_e2e.bundle import Bundle
from selfdrive_e2e.eval.calibration.drives import MAX_STEPS, ColdDrive, ColdStart
from selfdrive_e2e.eval.calibration.run import ColdOutcome
from selfdrive_e2e.eval.closed_loop import cameras_of
from selfdrive_e2e.eval.device_camera import DeviceWindows
from selfdrive_e2e.eval.wire import muted_stdout
from selfdrive_e2e.firmware_shims.stack.process import Stack
from selfdrive_e2e.firmware_shims.stack.session import GRAVITY_MPS2, CarSetup, CarState, open_session
from selfdrive_e2e.geometry import DEFAULT_HEIGHT_M, Calibration
from selfdrive_e2e.jobs.workers import in_workers
from selfdrive_e2e.roadgen.traffic import STEP_S

_ENGAGING_STEPS = round(2 / STEP_S)


def run_through_calibrationd(
    starts: Sequence[ColdStart], stack: Stack, bundle: Bundle, seed: int = 0, workers: int = 1
) -> Iterator[ColdOutcome]:
    """calibrationd has its own rules, so none of the drives is a strict one."""
    return in_workers(partial(_run, stack, bundle, seed), [replace(one, strict=False) for one in starts], workers)


def _run(stack: Stack, bundle: Bundle, seed: int, start: ColdStart) -> ColdOutcome:
    """A person drives until calibrationd is satisfied, and then tries to engage."""
    drive = start.build(seed)
    outcome = ColdOutcome(start, Calibration(drive.rig.misalignment_rad, height_m=drive.rig.height_m), engaged=False)
    setup = CarSetup(drive.shown_speed_mps(0), left_hand_traffic=drive.scene.road.left_hand_traffic, calibrated=False)
    live, windows, calibrated_steps = Calibration(), DeviceWindows(cameras_of(bundle)), 0
    with muted_stdout(), open_session(stack, setup, bundle.path) as session:
        session.start_cameras(windows.whole(drive.render(windows.to_draw, 0)))
        for step in range(MAX_STEPS):
            controls = session.advance(_car_state(drive, step, cruise_on=calibrated_steps > _ENGAGING_STEPS // 2))
            roll, pitch, yaw = controls.calibration_rpy_rad
            found = Calibration((roll, pitch, yaw), height_m=controls.camera_height_m or DEFAULT_HEIGHT_M)
            if found != live:
                live, windows = found, DeviceWindows(cameras_of(bundle), found)
            if outcome.seconds is None:
                outcome.found, outcome.seconds = live, round(step * STEP_S, 2) if controls.calibrated else None
            outcome.alerts += [name for name in controls.alerts if name not in outcome.alerts]
            calibrated_steps += outcome.seconds is not None
            if calibrated_steps == _ENGAGING_STEPS:
                outcome.engaged = controls.engaged
                break
            if reply := session.show(session.stamped(windows.whole(drive.render(windows.to_draw, step)))):
                outcome.record(reply, drive, step, live, bundle.manifest.frame_gap_s)
    return outcome


def _car_state(drive: ColdDrive, step: int, cruise_on: bool) -> CarState:
    """The IMU is in the misaligned device, and feels the body sway."""
    middle = min(max(step, 1), MAX_STEPS - 2)
    world_from_device = drive.world_from_device[step, :3, :3]
    roll, pitch, yaw = drive.motion(middle - 1, middle + 1, Calibration())[1].tolist()
    trip, device_from_body = drive.trip, Calibration(drive.rig.misalignment_rad).device_from_calib
    felt = device_from_body @ (trip.accel_mps2[step], trip.curvature[step] * trip.speed_mps[step] ** 2, 0.0)
    x, y, z = (felt - np.array([0.0, 0.0, GRAVITY_MPS2]) @ world_from_device).tolist()
    motion = float(trip.accel_mps2[step]), float(trip.curvature[step])
    return CarState(drive.shown_speed_mps(step), *motion, (roll, pitch, yaw), (x, y, z), cruise_on)
