"""A camera frame to the model's input, in one pass. docs/preprocessing.md describes the filter and its limits."""

import numpy as np
from numpy.typing import NDArray

from selfdrive_e2e.csrc.warp import PATHS, warp_packed
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.frames import Frame
from selfdrive_e2e.geometry import VIEW_FROM_DEVICE, Camera, Rotation


def simd_path() -> str:
    """The code path that this CPU runs: "avx2", "neon" or "scalar". All give the same bytes."""
    return PATHS[0]


class Warper:
    """Renders frames as one model camera would have seen them. Use one Warper from one thread at a time."""

    def __init__(self, model_camera: Camera) -> None:
        if model_camera.width % 2 or model_camera.height % 2:
            raise InputError(f"a model frame needs even sides, not {model_camera.width}x{model_camera.height}")
        self.model_camera = model_camera
        self.shape = (6, model_camera.height // 2, model_camera.width // 2)

        # The factors of `geometry.camera_from_model`, kept so that a new calibration costs two products in place.
        self._calib_from_model = VIEW_FROM_DEVICE.T @ np.linalg.inv(model_camera.intrinsics)
        self._camera = model_camera
        self._camera_from_device = model_camera.intrinsics @ VIEW_FROM_DEVICE
        self._device_from_model = np.empty((3, 3))
        self._camera_from_model = np.empty((3, 3))

    def warp(self, frame: Frame, device_from_calib: Rotation, out: NDArray[np.uint8]) -> None:
        """Fill `out`, contiguous uint8 of `self.shape`: Y[0::2,0::2], Y[1::2,0::2], Y[0::2,1::2], Y[1::2,1::2], U, V.

        Levels are full range. What the camera does not see is black. After an InputError, `out` is unchanged.
        """
        if out.shape != self.shape:
            raise InputError(f"the model frame's buffer has shape {out.shape}, not {self.shape}")
        if np.shape(device_from_calib) != (3, 3):
            raise InputError(f"a calibration is a 3x3 rotation, not an array of shape {np.shape(device_from_calib)}")
        if frame.camera != self._camera:
            self._camera, self._camera_from_device = frame.camera, frame.camera.intrinsics @ VIEW_FROM_DEVICE
        with np.errstate(invalid="ignore", over="ignore"):  # the kernel refuses what is not finite
            np.dot(device_from_calib, self._calib_from_model, out=self._device_from_model)
            np.dot(self._camera_from_device, self._device_from_model, out=self._camera_from_model)
        try:
            warp_packed(frame.y, frame.u, frame.v, frame.full_range, self._camera_from_model, out)
        except ValueError as error:
            raise InputError(f"cannot warp frame {frame.frame_id}: {error}") from error
