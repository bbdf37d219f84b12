"""Segments of comma2k19 (comma.ai): `video.hevc`, with a pose for each frame in `global_pose`."""

from pathlib import Path
from tokenize import TokenError

import numpy as np

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.cameras import camera_for_size
from selfdrive_e2e.recordings.data_sets.comma_poses import device_poses
from selfdrive_e2e.recordings.data_sets.radar import radar_leads
from selfdrive_e2e.recordings.footage import Hints
from selfdrive_e2e.recordings.posed import Capture, PosedFootage, scaled_camera
from selfdrive_e2e.recordings.poses import Poses
from selfdrive_e2e.recordings.series import Floats, LeadDistances, Series
from selfdrive_e2e.recordings.video import VideoFile, Warn

VIDEO = "video.hevc"
SIZE = (1164, 874)
MAX_SAMPLES = 1_000_000  # in one array; a minute of CAN has 5,000
_POSE_COLUMNS = {"frame_times": 1, "frame_positions": 3, "frame_orientations": 4}
_SPEED, _WHEEL, _RADAR = "CAN/speed", "CAN/steering_angle", "CAN/radar"


def fits(folder: Path) -> bool:
    return (folder / "global_pose").is_dir() or (folder / "processed_log/CAN").is_dir()


def files(folder: Path) -> list[Path]:
    sensors = [folder / "processed_log" / name / part for name in (_SPEED, _WHEEL, _RADAR) for part in ("t", "value")]
    return [folder / VIDEO, *(folder / "global_pose" / name for name in _POSE_COLUMNS), *filter(Path.is_file, sensors)]


def open_segment(folder: Path, hints: Hints, warn: Warn) -> PosedFootage:
    times_s, poses = read_poses(folder)
    if not (folder / VIDEO).is_file():
        raise InputError(f"{folder} is a comma2k19 segment with poses but no {VIDEO}")
    video, leads = VideoFile(folder / VIDEO, warn, square_pixels=True), LeadDistances()
    speed, wheel_left_deg = (
        read_sensor(folder, name, 1) if _has(folder, name) else Series() for name in (_SPEED, _WHEEL)
    )
    if _has(folder, _RADAR):
        leads = radar_leads(_samples(folder, _RADAR, 7)[:, :4], poses, times_s)
    capture = Capture(
        folder,
        files(folder),
        video,
        times_s,
        scaled_camera(camera_for_size(*SIZE, wide=False), video.size, video.path),
        "of comma2k19's camera",
        poses,
        speed_mps=Series(speed.times_s, np.abs(speed.values)),
        speed_note="from CAN" if len(speed) else "from the poses",
        wheel_angle_rad=Series(wheel_left_deg.times_s, -np.radians(wheel_left_deg.values)),
        lead_distance_m=leads,
    )
    return PosedFootage(capture, hints, warn)


def read_poses(folder: Path) -> tuple[Floats, Poses]:
    """Each frame's time, and the device's path in the axes that it had at the first."""
    times_s, ecef_m, quaternions = (_load(folder / "global_pose" / name, n) for name, n in _POSE_COLUMNS.items())
    return times_s[:, 0], device_poses(times_s[:, 0], ecef_m, quaternions, folder / "global_pose")


def read_sensor(folder: Path, name: str, columns: int) -> Series:
    return Series.of(_samples(folder, name, columns), columns)


def _has(folder: Path, sensor: str) -> bool:
    return all((folder / "processed_log" / sensor / part).is_file() for part in ("t", "value"))


def _samples(folder: Path, name: str, columns: int) -> Floats:
    """Rows of a time and its values."""
    times_s, values = (_load(folder / "processed_log" / name / part, n) for part, n in (("t", 1), ("value", columns)))
    if len(times_s) != len(values):
        raise InputError(f"{folder / 'processed_log' / name} has {len(times_s)} times for {len(values)} values")
    return np.hstack([times_s, values])


def _load(path: Path, columns: int) -> Floats:
    try:
        array = np.lib.format.open_memmap(path, mode="r")  # which refuses pickles
        if array.dtype.kind not in "fiu" or len(array) > MAX_SAMPLES:
            raise ValueError(f"it must hold at most {MAX_SAMPLES} rows of numbers")
        return np.array(array.reshape(len(array), columns), np.float64)
    except (OSError, ValueError, TypeError, EOFError, SyntaxError, TokenError) as error:
        raise InputError(f"{path} cannot be read as an array: {error}") from None
