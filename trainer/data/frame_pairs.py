"""The frames of many drives as one table, each with the frame 0.2 s before it, read in the model's layout."""

import contextlib
import resource
from collections.abc import Sequence

import numpy as np

from selfdrive_e2e.csrc.augment import pack_frames
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.frames import Frame
from selfdrive_e2e.geometry import rotation_from_euler
from selfdrive_e2e.preprocess import Warper
from selfdrive_e2e.trainer.data.drive import LABEL_SHAPES, SURFACE_STRIDE_PX, Array, Drive, Surface
from selfdrive_e2e.trainer.data.looks import Cameras
from selfdrive_e2e.trainer.models.config import STEP_S

GAP_S = STEP_S
GAP_TOLERANCE_S = 0.026  # just over half a frame at 20 Hz
_CAR_STATE = ("speed_mps", "left_hand_traffic")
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


class FrameTable:
    """Car state and labels of every frame of some drives, in memory (4 kB a frame). Absent labels are NaN."""

    def __init__(self, drives: Sequence[Drive]) -> None:
        if not any(name in drive.arrays for drive in drives for name in LABEL_SHAPES):
            raise InputError(f"{drives[0].path} and the drives with it hold no labels to learn from")
        self.starts = np.cumsum([0, *map(len, drives)])
        self._labels = {
            name: np.full((len(self), *shape), np.nan, np.float32)
            for name, shape in (LABEL_SHAPES | dict.fromkeys(_CAR_STATE, ())).items()
        }
        self.earlier = earlier_rows(drives)
        for drive, start, end in zip(drives, self.starts, self.starts[1:], strict=False):
            for name in self._labels.keys() & drive.arrays.keys():
                self._labels[name][start:end] = drive.arrays[name]
        self.paired = np.flatnonzero(self.earlier >= 0)
        if len(self.paired) == 0:
            raise InputError(f"no clip of {drives[0].path} or the drives with it holds two frames {GAP_S} s apart")

    def __len__(self) -> int:
        return int(self.starts[-1])

    def labels(self, rows: Array) -> dict[str, Array]:
        """Copies, which the caller may change."""
        return {name: values[rows] for name, values in self._labels.items()}

    def column(self, name: str) -> Array:
        """One label of every frame, not to be changed."""
        return self._labels[name]

    def locate(self, rows: Array) -> list[tuple[int, int]]:
        """Each row's drive, and its frame within that drive."""
        drives = np.searchsorted(self.starts, rows, side="right") - 1
        return list(zip(drives.tolist(), (rows - self.starts[drives]).tolist(), strict=True))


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


def pack_pairs(pairs: Sequence[Sequence[Array]], looks: Array) -> dict[str, Array]:
    """The model's four image inputs, from each sample's four I420 frames and its (camera, moment) looks."""
    rows, width = pairs[0][0].shape
    packed = np.empty((4, len(pairs), 6, rows // 3, width // 2), np.uint8)
    frames = [pair[slot] for slot in range(4) for pair in pairs]
    pack_frames(frames, looks.reshape(-1, 4).T.reshape(-1), packed.reshape(-1, *packed.shape[2:]))
    return dict(zip(("narrow", "narrow_past", "wide", "wide_past"), packed, strict=True))
