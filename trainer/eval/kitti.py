"""The policy's speed and yaw rate against the true poses of a KITTI odometry sequence."""

from collections import deque
from pathlib import Path

import numpy as np

from selfdrive_e2e.bundle import Bundle
from selfdrive_e2e.driver import Driver
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.replay import Hints, open_footage
from selfdrive_e2e.replay.images import list_images
from selfdrive_e2e.trainer.world.road import Floats

RATE_HZ = 10
_MAX_TEXT_BYTES = 16 << 20


def motion_report(bundle: Bundle, folder: Path) -> dict[str, float]:
    """`folder` holds image_0/, calib.txt and poses.txt. Errors are of the mean motion over the model's frame gap."""
    projections, poses = _matrices(folder / "calib.txt", rows=1), _matrices(folder / "poses.txt")
    if (images := len(list_images(folder / "image_0"))) != len(poses):
        raise InputError(f"{folder} has {images} images in image_0 but {len(poses)} poses")
    footage = open_footage(folder / "image_0", Hints(focal_px=float(projections[0, 0, 0]), fps=RATE_HZ))
    driver, gap_s, rows = Driver(bundle), bundle.manifest.frame_gap_s, []
    shown: deque[int] = deque(maxlen=round(gap_s * bundle.manifest.rate_hz) + 1)
    for step in footage.steps():
        prediction = driver.step(step.frames, step.vehicle)
        shown.append(step.source_frame)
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
    }


def true_motion(before: Floats, after: Floats, seconds: float) -> tuple[float, float]:
    """Speed and rightward yaw rate between two 3x4 poses, whose axes are right, down and forward."""
    right, _, forward = before[:, :3].T @ after[:, 2]
    return float(np.linalg.norm(after[:, 3] - before[:, 3])) / seconds, float(np.arctan2(right, forward)) / seconds


def _matrices(path: Path, rows: int | None = None) -> Floats:
    """One 3x4 matrix a line, after a label such as "P0:" if there is one."""
    if not path.is_file() or path.stat().st_size > _MAX_TEXT_BYTES:
        raise InputError(f"{path} must be a file of at most 16 MiB: KITTI needs image_0/, calib.txt and poses.txt")
    lines = [line for line in path.read_text("utf-8-sig", "replace").splitlines() if line.strip()][:rows]
    try:
        values = np.array([line.rpartition(":")[2].split() for line in lines], np.float64)
    except ValueError:
        values = np.empty(0)
    if values.shape[1:] != (12,) or not np.isfinite(values).all():
        raise InputError(f"{path} must hold 12 finite numbers a line")
    return values.reshape(-1, 3, 4)
