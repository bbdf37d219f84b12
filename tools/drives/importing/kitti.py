"""KITTI odometry sequences (Geiger, Lenz and Urtasun)."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.drives.importing.posed import posed_recording
from selfdrive_e2e.drives.importing.recording import Recording
from selfdrive_e2e.drives.importing.trajectory import Trajectory
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.geometry import VIEW_FROM_DEVICE
from selfdrive_e2e.recordings.footage import Hints
from selfdrive_e2e.recordings.images import ImageSequence, list_images
from selfdrive_e2e.recordings.video import Warn

RATE_HZ = 10
HEIGHT_M = 1.65
_CAMERAS = (2, 0)  # the left ones, colour first
_MAX_TEXT_BYTES = 16 << 20


def image_folder(folder: Path) -> Path | None:
    choices = (folder / f"image_{camera}" for camera in _CAMERAS)
    return next((choice for choice in choices if choice.is_dir() and list_images(choice)), None)


def read_kitti(folder: Path, hints: Hints, warn: Warn) -> Recording:
    """The poses are beside the images, or where the download puts them: `poses/NN.txt`, next to `sequences`."""
    pictures = image_folder(folder)
    assert pictures is not None
    images, camera = list_images(pictures), int(pictures.name[-1])
    downloaded = folder.absolute().parent.parent / "poses" / f"{folder.absolute().name}.txt"
    poses = read_matrices(downloaded if downloaded.is_file() else folder / "poses.txt")
    if len(poses) != len(images):
        raise InputError(f"{folder} has {len(images)} images in {pictures.name} but {len(poses)} poses")
    projection = read_matrices(folder / "calib.txt", rows=camera + 1)[-1]
    times_s = np.arange(len(images)) / RATE_HZ
    if (folder / "times.txt").is_file():
        times_s = _read_numbers(folder / "times.txt", 1)[:, 0]
        if len(times_s) != len(images) or (np.diff(times_s) <= 0).any():
            raise InputError(f"{folder / 'times.txt'} must hold a rising time for each of the {len(images)} images")
    if projection[0, 0] <= 0:
        raise InputError(f"{folder / 'calib.txt'} gives no focal length")
    # The poses are camera 0's, and the colour camera sits 6 cm to its left.
    positions_m = poses[:, :, 3] + poses[:, :, 0] * (-projection[0, 3] / projection[0, 0])
    device_from_view = VIEW_FROM_DEVICE.T
    trajectory = Trajectory.from_poses(
        times_s, positions_m @ VIEW_FROM_DEVICE, device_from_view @ poses[:, :, :3] @ VIEW_FROM_DEVICE
    )
    shots = ImageSequence(images, warn, RATE_HZ).shots()
    lens = projection[0, 0], projection[0, 2], projection[1, 2]
    recording = posed_recording(shots, times_s, lens, trajectory, hints)
    return replace(recording, height_m=hints.height_m or HEIGHT_M)


def read_matrices(path: Path, rows: int | None = None) -> Array:
    """One 3x4 matrix a line."""
    return _read_numbers(path, 12, rows).reshape(-1, 3, 4)


def _read_numbers(path: Path, columns: int, rows: int | None = None) -> Array:
    """A line may start with a label, such as "P0:"."""
    if not path.is_file() or path.stat().st_size > _MAX_TEXT_BYTES:
        raise InputError(f"{path} must be a file of at most 16 MiB: KITTI needs image_0/, calib.txt and poses.txt")
    lines = [line for line in path.read_text("utf-8-sig", "replace").splitlines() if line.strip()][:rows]
    try:
        values = np.array([line.rpartition(":")[2].split() for line in lines], np.float64)
    except ValueError:
        values = np.empty(0)
    if values.shape[1:] != (columns,) or not np.isfinite(values).all():
        raise InputError(f"{path} must hold {columns} finite number{'s' * (columns > 1)} a line")
    return values
