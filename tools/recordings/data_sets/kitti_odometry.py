"""KITTI odometry sequences (Geiger, Lenz and Urtasun)."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.geometry import VIEW_FROM_DEVICE, Camera
from selfdrive_e2e.recordings.clip import Clip
from selfdrive_e2e.recordings.data_sets.kitti_text import camera_of, read_labelled, read_numbers
from selfdrive_e2e.recordings.footage import Assumption, Hints
from selfdrive_e2e.recordings.images import ImageSequence, list_images
from selfdrive_e2e.recordings.posed import Capture, PosedFootage
from selfdrive_e2e.recordings.poses import Poses
from selfdrive_e2e.recordings.series import Floats
from selfdrive_e2e.recordings.video import Warn

RATE_HZ = 10
HEIGHT_M = 1.65
CAMERAS = (2, 0, 3, 1)  # the left ones first, and colour before grey


def fits(folder: Path) -> bool:
    return (folder / "calib.txt").is_file() and _camera_number(folder) is not None


def files(folder: Path) -> list[Path]:
    texts = (folder / "calib.txt", folder / "times.txt", _poses_file(folder))
    return [*list_images(folder / f"image_{_camera_number(folder)}"), *filter(Path.is_file, texts)]


def open_sequence(folder: Path, hints: Hints, warn: Warn) -> PosedFootage | Clip:
    number, calibration = _camera_number(folder), folder / "calib.txt"
    assert number is not None
    images = list_images(folder / f"image_{number}")
    labelled = read_labelled(calibration, f"P{number}", 12)
    projection = read_matrices(calibration, rows=number + 1)[-1] if labelled is None else labelled.reshape(3, 4)
    times_s = _read_times(folder / "times.txt", len(images))
    pictures = ImageSequence(images, warn, times_s=times_s)
    camera, note = camera_of(projection, pictures.size, calibration), f"of camera {number} in calib.txt"
    if not _poses_file(folder).is_file():  # as in sequences 11 to 21
        warn(f"{folder} has no poses.txt, so only its calibration and times are used")
        return clip_without_poses(pictures, files(folder), camera, note, hints, warn)
    poses = read_matrices(_poses_file(folder))
    if len(poses) != len(images) or len(poses) < 2:
        raise InputError(f"{folder} has {len(images)} images in image_{number} but {len(poses)} poses")
    if not np.allclose(poses[:, :, :3] @ poses[:, :, :3].swapaxes(1, 2), np.eye(3), atol=0.02):
        raise InputError(f"{_poses_file(folder)} holds poses that are not rotations")
    # The poses are camera 0's, and the others sit to its side.
    positions_m = poses[:, :, 3] + poses[:, :, 0] * (-projection[0, 3] / projection[0, 0])
    rotations = VIEW_FROM_DEVICE.T @ poses[:, :, :3] @ VIEW_FROM_DEVICE
    device = Poses.from_poses(times_s, positions_m @ VIEW_FROM_DEVICE, rotations)
    footage = PosedFootage(
        Capture(folder, files(folder), pictures, times_s, camera, note, device, HEIGHT_M), hints, warn
    )
    if not (folder / "times.txt").is_file():
        footage.assumptions["fps"] = Assumption(
            float(RATE_HZ), "device", "KITTI's usual rate, as there is no times.txt"
        )
    return footage


def clip_without_poses(
    pictures: ImageSequence, paths: list[Path], camera: Camera, note: str, hints: Hints, warn: Warn
) -> Clip:
    """A KITTI drive of which only the camera and the times are known."""
    if hints.fps:
        warn("--fps is ignored: it has its own timestamps")
    given_px = hints.focal_px_for(pictures.size)
    known = replace(
        hints,
        focal_px=given_px or camera.focal_px,
        fov_deg=None,
        centre_px=hints.centre_px or (camera.cx, camera.cy),
        height_m=hints.height_m or HEIGHT_M,
        fps=None,
    )
    clip = Clip(pictures, paths, known, warn)
    if given_px is None:
        clip.assumptions["focal_px"] = Assumption(camera.focal_px, "file", note)
    if hints.height_m is None:
        clip.assumptions["height_m"] = Assumption(HEIGHT_M, "device", "of the data set's car")
    return clip


def read_matrices(path: Path, rows: int | None = None) -> Floats:
    """One 3x4 matrix a line."""
    return read_numbers(path, 12, rows).reshape(-1, 3, 4)


def _read_times(path: Path, count: int) -> Floats:
    if not path.is_file():
        return np.arange(count, dtype=np.float64) / RATE_HZ
    times_s = read_numbers(path, 1)[:, 0]
    if len(times_s) != count or (np.diff(times_s) <= 0).any():
        raise InputError(f"{path} must hold a rising time for each of the {count} images")
    return times_s


def _camera_number(folder: Path) -> int | None:
    return next((n for n in CAMERAS if (folder / f"image_{n}").is_dir() and list_images(folder / f"image_{n}")), None)


def _poses_file(folder: Path) -> Path:
    """Where the download puts it, in `poses` next to `sequences`; or else beside the images."""
    place = Path(os.path.abspath(folder))
    downloaded = place.parent.parent / "poses" / f"{place.name}.txt"
    return downloaded if downloaded.is_file() else folder / "poses.txt"
