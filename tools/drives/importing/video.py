"""A video or a sequence of images, with or without a table of how the car moved."""

from collections.abc import Iterator

import numpy as np

from selfdrive_e2e.bundle import load_bundle
from selfdrive_e2e.driver import Driver
from selfdrive_e2e.drives.frames import GAP_S
from selfdrive_e2e.drives.importing.assembly import every_gap
from selfdrive_e2e.drives.importing.recording import Recording
from selfdrive_e2e.drives.importing.trajectory import Trajectory, even_times
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.frames import FramePair
from selfdrive_e2e.geometry import Calibration
from selfdrive_e2e.recordings.assumptions import calibration_with
from selfdrive_e2e.recordings.clip import Clip
from selfdrive_e2e.recordings.series import Series
from selfdrive_e2e.recordings.video import Warn


def clip_recording(clip: Clip, warn: Warn) -> Recording:
    if any(clip.assumptions[name].source == "default" for name in ("pitch_deg", "yaw_deg")):
        raise InputError("the camera's aim cannot be seen in the footage: give --pitch-deg and --yaw-deg")
    if clip.assumptions["focal_px"].source == "default":
        warn("its focal length is a guess, and distances are out by the same factor: give --focal-px")
    motion = clip.motion if clip.motion and len(clip.motion.speed_mps) and len(clip.motion.yaw_rate_rps) else None
    if motion is None:
        warn("no table says how the car turned, so its poses are the policy's estimate and it gets no labels")
    speed, yaw_rate = (motion.speed_mps, motion.yaw_rate_rps) if motion else _estimated_motion(clip)
    if motion:
        moving = speed.values[:, 0] > 1.0  # a standing car has no course, and does not turn
        standing = np.column_stack([speed.times_s[~moving], np.zeros((~moving).sum())])
        yaw_rate = yaw_rate.then(Series.of(standing))

    def pictures() -> Iterator[tuple[float, FramePair]]:
        for time_s, shot in every_gap((shot.time_ns / 1e9, shot) for shot in clip.shots()):
            yield time_s, FramePair(clip.frame_of(shot))

    end_s = min(speed.times_s[-1], (clip.duration_s or np.inf) + 11)
    return Recording(
        clip,
        pictures(),
        Trajectory.planar(even_times(0.0, max(end_s, GAP_S)), speed, yaw_rate),
        calibration_with(clip.assumptions, Calibration()).rpy_rad,
        "table" if motion else "policy",
        height_m=clip.assumptions["height_m"].value,
        measured=motion is not None,
    )


def _estimated_motion(clip: Clip) -> tuple[Series, Series]:
    driver, rows = Driver(load_bundle()), []
    for step in clip.steps():
        prediction, known = driver.step(step.frames, step.vehicle), step.vehicle.speed_mps
        if prediction.valid:
            speed_mps = max(prediction.outputs["translation_mps"][0], 0) if known is None else known
            rows.append((step.time_s - GAP_S / 2, speed_mps, prediction.outputs["rotation_rps"][2]))
    if not rows:
        raise InputError("it is too short to show any motion")
    table = np.array(rows)
    return Series.of(table[:, :2]), Series.of(table[:, ::2])
