"""Segments of comma2k19 (comma.ai): `video.hevc`, with a pose for each frame in `global_pose`."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.drives.importing.posed import posed_recording
from selfdrive_e2e.drives.importing.recording import Recording
from selfdrive_e2e.drives.importing.trajectory import Trajectory
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.cameras import camera_for_size
from selfdrive_e2e.recordings.footage import Hints
from selfdrive_e2e.recordings.series import Series
from selfdrive_e2e.recordings.video import VideoFile, Warn

SIZE = (1164, 874)
MAX_SAMPLES = 1_000_000  # in one array; a minute of CAN has 5,000


def read_comma2k19(folder: Path, hints: Hints, warn: Warn) -> Recording:
    times_s, trajectory = read_poses(folder)
    if not (folder / "video.hevc").is_file():
        raise InputError(f"{folder} has poses but no video.hevc")
    video, camera = VideoFile(folder / "video.hevc", warn), camera_for_size(*SIZE, wide=False)
    scale = video.size[0] / camera.width
    lens = camera.focal_px * scale, (camera.cx + 0.5) * scale - 0.5, (camera.cy + 0.5) * scale - 0.5
    speed = read_sensor(folder, "CAN/speed", 1) if (folder / "processed_log/CAN/speed").is_dir() else Series()

    def arrays(at_s: Array, _: Array, known: Mapping[str, Array]) -> Mapping[str, Array]:
        reported = speed.at(at_s)[:, 0]
        return {"speed_mps": np.where(np.isfinite(reported), reported, known["speed_mps"])}

    return replace(posed_recording(video.numbered(), times_s, lens, trajectory, hints), arrays=arrays)


def read_poses(folder: Path) -> tuple[Array, Trajectory]:
    """Each frame's time, and the device's path in the axes that it had at the first."""
    shapes = {"times": 1, "positions": 3, "orientations": 4}
    times_s, ecef_m, quaternions = (_load(folder / "global_pose" / f"frame_{name}", n) for name, n in shapes.items())
    lengths = np.linalg.norm(quaternions, axis=1, keepdims=True)
    if not 1 < len(times_s) == len(ecef_m) == len(quaternions) or not (np.diff(times_s[:, 0]) > 0).all():
        raise InputError(f"{folder / 'global_pose'} must hold a rising time, a position and an orientation a frame")
    if not (np.isfinite(ecef_m).all() and np.isfinite(times_s).all() and np.allclose(lengths, 1, atol=0.01)):
        raise InputError(f"{folder / 'global_pose'} holds poses that are not finite, or not rotations")
    w, x, y, z = (quaternions / lengths).T
    halves = [
        [0.5 - y * y - z * z, x * y - w * z, x * z + w * y],
        [x * y + w * z, 0.5 - x * x - z * z, y * z - w * x],
        [x * z - w * y, y * z + w * x, 0.5 - x * x - y * y],
    ]
    ecef_from_device = 2 * np.moveaxis(np.array(halves), 2, 0)
    first = ecef_from_device[0]
    return times_s[:, 0], Trajectory.from_poses(times_s[:, 0], (ecef_m - ecef_m[0]) @ first, first.T @ ecef_from_device)


def read_sensor(folder: Path, name: str, columns: int) -> Series:
    times_s, values = (_load(folder / "processed_log" / name / part, n) for part, n in (("t", 1), ("value", columns)))
    if len(times_s) != len(values):
        raise InputError(f"{folder / 'processed_log' / name} has {len(times_s)} times for {len(values)} values")
    return Series.of(np.hstack([times_s, values]), columns)


def _load(path: Path, columns: int) -> Array:
    try:
        array = np.lib.format.open_memmap(path, mode="r")  # which refuses pickles
        if array.dtype.kind not in "fiu" or not 0 < len(array) <= MAX_SAMPLES:
            raise ValueError(f"it must hold from 1 to {MAX_SAMPLES} rows of numbers")
        return np.array(array.reshape(len(array), columns), np.float64)
    except (OSError, ValueError, TypeError, EOFError) as error:
        raise InputError(f"{path} cannot be read as an array: {error}") from None
