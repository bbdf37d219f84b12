"""The policy's speed, yaw rate and camera height, on a KITTI odometry sequence."""

from collections import deque
from dataclasses import replace
from pathlib import Path

import numpy as np

from selfdrive_e2e.bundle import Bundle
from selfdrive_e2e.driver import Driver
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.frames import FramePair
from selfdrive_e2e.recordings.data_sets.kitti_odometry import RATE_HZ, read_matrices
from selfdrive_e2e.recordings.footage import Hints
from selfdrive_e2e.recordings.images import list_images
from selfdrive_e2e.recordings.reader import open_footage
from selfdrive_e2e.roadgen.road import Floats

_HEIGHTS = ("camera_height_m", "camera_height_m_std")  # reported as of the last picture


def motion_report(bundle: Bundle, folder: Path) -> dict[str, float]:
    """`folder` holds image_0/, calib.txt and poses.txt. Errors are of the mean motion over the model's frame gap."""
    projections, poses = read_matrices(folder / "calib.txt", rows=1), read_matrices(folder / "poses.txt")
    if (images := len(list_images(folder / "image_0"))) != len(poses):
        raise InputError(f"{folder} has {images} images in image_0 but {len(poses)} poses")
    footage = open_footage(folder / "image_0", Hints(focal_px=float(projections[0, 0, 0]), fps=RATE_HZ))
    driver, gap_s, rows = Driver(bundle), bundle.manifest.frame_gap_s, []
    heights: dict[str, float] = {}
    informed = Driver(bundle)  # this one is told the speed, as in a car, and sees each picture once
    shown: deque[int] = deque(maxlen=round(gap_s * bundle.manifest.rate_hz) + 1)
    for step in footage.steps():
        prediction = driver.step(step.frames, step.vehicle)
        if (index := step.source_frame) and index not in shown:
            speed_mps = true_motion(poses[index - 1], poses[index], 1 / RATE_HZ)[0]
            frames = FramePair(replace(step.frames.narrow, time_ns=index * 10**9 // RATE_HZ))
            outputs = informed.step(frames, replace(step.vehicle, speed_mps=speed_mps)).outputs
            informed.refine_odometry()
            heights |= {name: outputs[name].item() for name in _HEIGHTS if outputs}
        shown.append(index)
        if prediction.valid and shown[-1] - shown[0] == round(gap_s * RATE_HZ):
            seen = np.linalg.norm(prediction.outputs["translation_mps"]), prediction.outputs["rotation_rps"][2]
            rows.append((*seen, *true_motion(poses[shown[0]], poses[shown[-1]], gap_s)))
    if not rows:
        raise InputError(f"{folder} is too short to measure motion")
    speed, yaw_rate, true_speed, true_yaw_rate = np.array(rows, np.float64).T
    return {
        "speed_mae_mps": float(np.abs(speed - true_speed).mean()),
        "mean_speed_mps": float(speed.mean()),
        "true_mean_speed_mps": float(true_speed.mean()),
        "yaw_rate_mae_rps": float(np.abs(yaw_rate - true_yaw_rate).mean()),
        "true_mean_abs_yaw_rate_rps": float(np.abs(true_yaw_rate).mean()),
        **heights,
    }


def true_motion(before: Floats, after: Floats, seconds: float) -> tuple[float, float]:
    """Speed and rightward yaw rate between two 3x4 poses, whose axes are right, down and forward."""
    right, _, forward = before[:, :3].T @ after[:, 2]
    return float(np.linalg.norm(after[:, 3] - before[:, 3])) / seconds, float(np.arctan2(right, forward)) / seconds
