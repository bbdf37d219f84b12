"""Segments of comma1M (comma.ai): one or two videos, with a pose for each frame in `localizer.safetensors`."""

from pathlib import Path

import numpy as np

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.cameras import DeviceCameras, cameras_for_size
from selfdrive_e2e.geometry import Euler
from selfdrive_e2e.recordings.data_sets.comma_poses import device_poses
from selfdrive_e2e.recordings.data_sets.tensor_file import read_tensors
from selfdrive_e2e.recordings.footage import Hints
from selfdrive_e2e.recordings.posed import Capture, PosedFootage, WideVideo, scaled_camera
from selfdrive_e2e.recordings.series import Floats, Series
from selfdrive_e2e.recordings.video import VideoFile, Warn

NAMES = ("fcamera.hevc", "ecamera.hevc", "localizer.safetensors", "frame_info.safetensors")
_NARROW, _WIDE, _LOCALISER, _FRAME_INFO = NAMES
_POSITION, _QUATERNION, _VELOCITY = slice(0, 3), slice(3, 7), slice(7, 10)
# By openpilot's device type: neo, tici, tizi and mici.
_FULL_SIZES: dict[float, tuple[int, int]] = {1: (1164, 874), 4: (1928, 1208), 6: (1928, 1208), 7: (1344, 760)}
_PAIRING_SHARE = 0.2  # of a frame's period: the cameras are triggered together
_MAX_MOUNTING_RAD = np.pi / 4


def fits(folder: Path) -> bool:
    return (folder / _LOCALISER).is_file() or (folder / _FRAME_INFO).is_file()


def files(folder: Path) -> list[Path]:
    return [folder / name for name in NAMES if (folder / name).is_file()]


def open_segment(folder: Path, hints: Hints, warn: Warn) -> PosedFootage:
    path = folder / _LOCALISER
    localiser = read_tensors(path, ("frame_t", "frame_states", "rpy", "wide_from_device_euler"))
    times_s, states = (localiser.get(name, np.empty(0)) for name in ("frame_t", "frame_states"))
    if times_s.ndim != 1 or states.ndim != 2 or states.shape[1] < _VELOCITY.stop:
        raise InputError(f"{path} must hold frame_t, and frame_states with {_VELOCITY.stop} columns or more")
    poses = device_poses(times_s, states[:, _POSITION], states[:, _QUATERNION], path)
    if not (folder / _NARROW).is_file():
        raise InputError(f"{folder} is a comma1M segment with poses but no {_NARROW}")
    info = {}
    if (folder / _FRAME_INFO).is_file():
        info = read_tensors(folder / _FRAME_INFO, ("device_type", "fcamera/t", "ecamera/t"))
    video, wide = VideoFile(folder / _NARROW, warn, square_pixels=True), None
    cameras = _cameras(video, info)
    if cameras.wide and (folder / _WIDE).is_file():
        wide_video = VideoFile(folder / _WIDE, warn, square_pixels=True)
        wide_camera = scaled_camera(cameras.wide, wide_video.size, wide_video.path)
        wide_rad = _angles(localiser, "wide_from_device_euler", path)
        wide = WideVideo(wide_video, wide_camera, _partners(info, len(times_s)), wide_rad)
    capture = Capture(
        folder,
        files(folder),
        video,
        times_s,
        scaled_camera(cameras.narrow, video.size, video.path),
        f"of a {cameras.narrow.width}x{cameras.narrow.height} comma camera",
        poses,
        rpy_rad=_angles(localiser, "rpy", path),
        speed_mps=Series.of(np.column_stack([times_s, np.linalg.norm(states[:, _VELOCITY], axis=1)])),
        speed_note="from the localiser",
        wide=wide,
    )
    return PosedFootage(capture, hints, warn)


def _cameras(video: VideoFile, info: dict[str, Floats]) -> DeviceCameras:
    """By the video's size or, if it was resized, by the device."""
    device_type = info.get("device_type", np.empty(0)).ravel().tolist()
    size = video.size if video.size in _FULL_SIZES.values() or not device_type else _FULL_SIZES.get(device_type[0])
    try:
        return cameras_for_size(*(size or video.size))
    except InputError as error:
        raise InputError(f"{video.path}: {error}, and {_FRAME_INFO} names no known device") from None


def _angles(localiser: dict[str, Floats], name: str, path: Path) -> Euler | None:
    if name not in localiser:
        return None
    if localiser[name].size != 3 or not (np.abs(localiser[name]) <= _MAX_MOUNTING_RAD).all():
        raise InputError(f"{name} of {path} must be three angles in radians, each within 45 deg")
    roll, pitch, yaw = localiser[name].ravel().tolist()
    return roll, pitch, yaw


def _partners(info: dict[str, Floats], count: int) -> dict[int, int]:
    """By time where both cameras' are listed, since either may have dropped a frame."""
    narrow, wide = (info.get(name, np.empty(0)).ravel() for name in ("fcamera/t", "ecamera/t"))
    if len(narrow) < 2 or not len(wide):
        return {number: number for number in range(count)}
    tolerance = _PAIRING_SHARE * np.median(np.diff(narrow))
    nearest = np.minimum(np.searchsorted(wide, narrow - tolerance), len(wide) - 1)
    return {int(n): int(nearest[n]) for n in np.flatnonzero(np.abs(wide[nearest] - narrow) <= tolerance)}
