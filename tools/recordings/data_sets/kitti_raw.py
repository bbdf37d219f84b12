"""KITTI's raw drives, synced and rectified (Geiger, Lenz, Stiller and Urtasun). Poses come from the OXTS unit."""

import os
import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.geometry import VIEW_FROM_DEVICE, rotation_from_euler
from selfdrive_e2e.recordings.clip import Clip
from selfdrive_e2e.recordings.data_sets.kitti_odometry import CAMERAS, HEIGHT_M, clip_without_poses
from selfdrive_e2e.recordings.data_sets.kitti_text import camera_of, read_labelled, read_lines, read_numbers
from selfdrive_e2e.recordings.folders import children
from selfdrive_e2e.recordings.footage import Hints
from selfdrive_e2e.recordings.images import ImageSequence, list_images
from selfdrive_e2e.recordings.posed import Capture, PosedFootage, scaled_camera
from selfdrive_e2e.recordings.poses import Poses
from selfdrive_e2e.recordings.series import Floats, Series
from selfdrive_e2e.recordings.video import Warn

_LENSES, _LIDAR_FROM_IMU, _CAMERA_FROM_LIDAR = "calib_cam_to_cam.txt", "calib_imu_to_velo.txt", "calib_velo_to_cam.txt"
_OXTS_COLUMNS, _FORWARD_SPEED = 30, 8
_USUAL_CAMERA_IN_IMU_M = (1.08, -0.32, 0.72)  # forward, left and up
_SEMI_MAJOR_M, _ECCENTRICITY_SQUARED = 6_378_137.0, 6.694_379_990_14e-3  # WGS 84
_STAMP = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d(\.\d{1,9})?")


def fits(folder: Path) -> bool:
    return _camera_number(folder) is not None


def files(folder: Path) -> list[Path]:
    camera = folder / f"image_0{_camera_number(folder)}"
    texts = [camera / "timestamps.txt", folder / "oxts/timestamps.txt"]
    texts += [_calibration_file(folder, name) for name in (_LENSES, _LIDAR_FROM_IMU, _CAMERA_FROM_LIDAR)]
    return [*list_images(camera / "data"), *_packet_files(folder), *filter(Path.is_file, texts)]


def open_drive(folder: Path, hints: Hints, warn: Warn) -> PosedFootage | Clip:
    number, lenses = _camera_number(folder), _calibration_file(folder, _LENSES)
    if os.path.abspath(folder).endswith("_extract"):
        raise InputError(f"{folder} is not rectified: use the download that ends in _sync")
    if not lenses.is_file():
        raise InputError(f"{folder} needs {_LENSES} in or beside it: unpack that day's calibration there")
    images = list_images(folder / f"image_0{number}/data")
    stamps_ns = _stamps_ns(folder / f"image_0{number}/timestamps.txt", images)
    times_s = (stamps_ns - stamps_ns[0]) / 1e9
    if len(images) < 2 or (np.diff(times_s) <= 0).any():
        raise InputError(f"{folder / f'image_0{number}'} must hold two images or more, with rising timestamps")
    pictures = ImageSequence(images, warn, times_s=times_s)
    projection = _required(lenses, f"P_rect_0{number}", 12).reshape(3, 4)
    size = read_labelled(lenses, f"S_rect_0{number}", 2)
    camera = camera_of(projection, pictures.size if size is None else (int(size[0]), int(size[1])), lenses)
    camera, note = scaled_camera(camera, pictures.size, images[0]), f"of camera {number} in {_LENSES}"
    if not (packet_files := _packet_files(folder)):
        warn(f"{folder} has no oxts/data, so only its calibration and times are used")
        return clip_without_poses(pictures, files(folder), camera, note, hints, warn)

    packets = np.vstack([read_numbers(path, _OXTS_COLUMNS, rows=1) for path in packet_files])
    packet_times_s = (_stamps_ns(folder / "oxts/timestamps.txt", packet_files) - stamps_ns[0]) / 1e9
    if packet_times_s.max() <= 0 or packet_times_s.min() >= times_s[-1]:
        raise InputError(f"the timestamps of {folder / 'oxts'} do not overlap those of its images")
    ecef_m, ecef_from_imu = _imu_poses(packets)
    beside_camera_0_m = -projection[0, 3] / projection[0, 0]
    missing = [name for name in (_LIDAR_FROM_IMU, _CAMERA_FROM_LIDAR) if not _calibration_file(folder, name).is_file()]
    if missing:
        warn(f"there is no {' or '.join(missing)}: the camera's usual place is assumed, and its aim is estimated")
        imu_from_device = np.diag([1.0, -1.0, -1.0])
        device_in_imu_m = np.array(_USUAL_CAMERA_IN_IMU_M) - [0, beside_camera_0_m, 0]
    else:
        imu_from_device, device_in_imu_m = _mounting(folder, beside_camera_0_m)
    poses = Poses.from_earth(packet_times_s, ecef_m + ecef_from_imu @ device_in_imu_m, ecef_from_imu @ imu_from_device)
    speed = Series.of(np.column_stack([packet_times_s, np.abs(packets[:, _FORWARD_SPEED])]))
    capture = Capture(
        folder,
        files(folder),
        pictures,
        times_s,
        camera,
        note,
        poses,
        HEIGHT_M,
        speed_mps=speed,
        speed_note="from oxts",
        poses_share_aim=not missing,
    )
    return PosedFootage(capture, hints, warn)


def _imu_poses(packets: Floats) -> tuple[Floats, Floats]:
    """ECEF positions and `ecef_from_imu`. A packet's angles turn forward, left and up into east, north and up."""
    latitude, longitude, altitude_m = np.radians(packets[:, 0]), np.radians(packets[:, 1]), packets[:, 2]
    up = np.column_stack([np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)])
    east = np.column_stack([-np.sin(longitude), np.cos(longitude), np.zeros(len(packets))])
    normal_m = _SEMI_MAJOR_M / np.sqrt(1 - _ECCENTRICITY_SQUARED * np.sin(latitude) ** 2)
    ecef_m = up * (normal_m[:, None] * [1, 1, 1 - _ECCENTRICITY_SQUARED] + altitude_m[:, None])
    return ecef_m, np.stack([east, np.cross(up, east), up], axis=2) @ rotation_from_euler(packets[:, 3:6])


def _mounting(folder: Path, beside_camera_0_m: float) -> tuple[Floats, Floats]:
    """`imu_from_device`, and where the camera sits in the IMU's axes."""
    chain = [_calibration_file(folder, name) for name in (_LIDAR_FROM_IMU, _CAMERA_FROM_LIDAR)]
    lidar_from_imu, camera_from_lidar, view_from_camera = np.eye(4), np.eye(4), np.eye(4)
    for transform, path in zip((lidar_from_imu, camera_from_lidar), chain, strict=True):
        transform[:3, :3], transform[:3, 3] = _rotation(path, "R"), _required(path, "T", 3)
    view_from_camera[:3, :3] = _rotation(_calibration_file(folder, _LENSES), "R_rect_00")
    view_from_camera[0, 3] = -beside_camera_0_m
    imu_from_view = np.linalg.inv(view_from_camera @ camera_from_lidar @ lidar_from_imu).astype(np.float64)
    return imu_from_view[:3, :3] @ VIEW_FROM_DEVICE, imu_from_view[:3, 3]


def _rotation(path: Path, label: str) -> Floats:
    rotation = _required(path, label, 9).reshape(3, 3)
    if not np.allclose(rotation @ rotation.T, np.eye(3), atol=0.02):
        raise InputError(f"{label} of {path} is not a rotation")
    return rotation


def _required(path: Path, label: str, count: int) -> Floats:
    if (values := read_labelled(path, label, count)) is None:
        raise InputError(f"{path} has no line {label}")
    return values


def _stamps_ns(path: Path, timed: list[Path]) -> NDArray[np.int64]:
    """The time of each of `timed`. Where some files are gone, a file's name is its line."""
    lines = read_lines(path)
    try:
        if not all(map(_STAMP.fullmatch, lines)):
            raise ValueError
        stamps_ns = np.array(lines, "datetime64[ns]").astype(np.int64)
    except ValueError:
        raise InputError(f"{path} must hold a time a line, such as 2011-09-26 13:02:25.964389445") from None
    if len(lines) == len(timed):
        return stamps_ns
    if not all(file.stem.isdecimal() and int(file.stem) < len(lines) for file in timed):
        raise InputError(f"{path} has {len(lines)} times for {len(timed)} files")
    return stamps_ns[[int(file.stem) for file in timed]]


def _camera_number(folder: Path) -> int | None:
    data = {number: folder / f"image_0{number}/data" for number in CAMERAS}
    return next((number for number, images in data.items() if images.is_dir() and list_images(images)), None)


def _packet_files(folder: Path) -> list[Path]:
    return [path for path in children(folder / "oxts/data") if path.suffix.lower() == ".txt"]


def _calibration_file(folder: Path, name: str) -> Path:
    """The download shares it among a day's drives."""
    return folder / name if (folder / name).is_file() else Path(os.path.abspath(folder)).parent / name
