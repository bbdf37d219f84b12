"""A drive's frames as a model sees them: warped into its cameras, and each paired with the frame 0.2 s before it."""

import contextlib
import resource
from collections.abc import Sequence

import numpy as np

from selfdrive_e2e.drives.drive import SURFACE_STRIDE_PX, Array, Drive, Surface
from selfdrive_e2e.frames import Frame
from selfdrive_e2e.geometry import Camera, rotation_from_euler
from selfdrive_e2e.preprocess import Warper

Cameras = tuple[Camera, Camera]  # narrow, wide

GAP_S = 0.2  # between the two moments that the extractor sees, between features, and between impulse slots
GAP_TOLERANCE_S = 0.026  # just over half a frame at 20 Hz
_OPEN_FILES_A_DRIVE = 3


def earlier_frames(drive: Drive) -> Array:
    """For each frame, the index of the frame 0.2 s before it in the same clip, or -1."""
    time_s = drive.arrays["time_s"]
    earlier = np.full(len(drive), -1)
    for frames in np.split(np.arange(len(drive)), np.flatnonzero(np.diff(drive.arrays["clip"])) + 1):
        times = time_s[frames]
        nearest = np.searchsorted((times[1:] + times[:-1]) / 2, times - GAP_S)
        earlier[frames] = np.where(np.abs(times - times[nearest] - GAP_S) <= GAP_TOLERANCE_S, frames[nearest], -1)
    return earlier


def earlier_rows(drives: Sequence[Drive]) -> Array:
    """The same, with frames numbered through all the drives."""
    starts = np.cumsum([0, *map(len, drives)])
    own = map(earlier_frames, drives)
    return np.concatenate([np.where(rows < 0, -1, rows + start) for rows, start in zip(own, starts, strict=False)])


class Pictures:
    """One drive's frames as the model's cameras would see them."""

    def __init__(self, drive: Drive, cameras: Cameras) -> None:
        self._source_cameras, self._cameras = drive.cameras, cameras
        self._frames = drive.arrays["narrow"], drive.arrays["wide"]
        self._calibration_rpy = np.array(drive.arrays["calibration_rpy"])
        self._needs_warp = drive.cameras != cameras or bool(self._calibration_rpy.any())
        self._warpers = [Warper(camera) for camera in cameras] if self._needs_warp else []
        self._surface = None if self._needs_warp else drive.arrays.get("surface")

    def frame(self, frame: int) -> list[Array]:
        """Two I420 frames: narrow and wide."""
        return [self._warp(camera, frame) if self._needs_warp else self._frames[camera][frame] for camera in (0, 1)]

    def pair(self, present: int, past: int) -> list[Array]:
        """Four I420 frames: narrow, narrow past, wide, wide past."""
        now, then = self.frame(present), self.frame(past)
        return [now[0], then[0], now[1], then[1]]

    def surface(self, frame: int) -> Array:
        """Unknown where the drive has none, or has it for other cameras than the model's."""
        if self._surface is not None:
            return np.asarray(self._surface[frame])
        camera = self._cameras[0]
        shape = (2, camera.height // SURFACE_STRIDE_PX, camera.width // SURFACE_STRIDE_PX)
        return np.full(shape, Surface.UNKNOWN, np.uint8)

    def _warp(self, camera: int, frame: int) -> Array:
        source = Frame.from_i420(self._frames[camera][frame], self._source_cameras[camera])
        return warped_i420(self._warpers[camera], source, rotation_from_euler(self._calibration_rpy[frame]))


def warped_i420(warper: Warper, frame: Frame, device_from_calib: Array) -> Array:
    """What the runtime would feed the model, as a drive stores it."""
    width, height = warper.model_camera.width, warper.model_camera.height
    packed = np.empty(warper.shape, np.uint8)
    warper.warp(frame, device_from_calib, packed)
    luma = packed[:4].reshape(2, 2, height // 2, width // 2).transpose(2, 1, 3, 0)
    return np.concatenate([luma.reshape(height, width), packed[4:].reshape(height // 2, width)])


def map_pictures(drives: Sequence[Drive], cameras: Cameras) -> list[Pictures]:
    """Map many drives at once. Each map holds a file open, so this lifts the usual limit of 1,024 where it may."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = soft + _OPEN_FILES_A_DRIVE * len(drives)
    with contextlib.suppress(ValueError, OSError):  # if refused, mapping names the file that was one too many
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted if hard < 0 else min(wanted, hard), hard))
    return [Pictures(drive, cameras) for drive in drives]
