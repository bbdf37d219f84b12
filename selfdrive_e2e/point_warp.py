"""A camera frame to the input of openpilot's own model, sampled as its `modeld` samples it.

That model learned from such pictures: one point for each pixel, video levels, and the edge repeated beyond the sensor.
"""

import cv2
import numpy as np
from numpy.typing import NDArray

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.frames import Frame, Plane
from selfdrive_e2e.geometry import Camera, Homography, Rotation, camera_from_model
from selfdrive_e2e.manifest import Sampling

_FILTERS = {"nearest": cv2.INTER_NEAREST, "bilinear": cv2.INTER_LINEAR}
_HALVED = np.array([[1, 1, 0.5], [1, 1, 0.5], [2, 2, 1]])  # between planes whose samples lie on the even luma pixels
_VIDEO_LUMA = np.rint(16 + np.arange(256) * 219 / 255).astype(np.uint8)
_VIDEO_CHROMA = np.rint(128 + (np.arange(256) - 128) * 224 / 255).astype(np.uint8)


class PointWarper:
    """Stands in for a `preprocess.Warper`, and packs as that does."""

    def __init__(self, model_camera: Camera, sampling: Sampling) -> None:
        self._camera, self._flags = model_camera, _FILTERS[sampling] | cv2.WARP_INVERSE_MAP
        cv2.setNumThreads(1)  # workers would share the daemon's one core, and spin on it at real-time priority

    def warp(self, frame: Frame, device_from_calib: Rotation, out: NDArray[np.uint8]) -> None:
        matrix = camera_from_model(frame.camera, self._camera, device_from_calib)
        if not np.isfinite(matrix).all():
            raise InputError(f"cannot warp frame {frame.frame_id}: the warp is not finite")
        _, height, width = out.shape
        luma = self._sample(frame.y, matrix, (2 * width, 2 * height))
        out[0], out[1], out[2], out[3] = luma[0::2, 0::2], luma[1::2, 0::2], luma[0::2, 1::2], luma[1::2, 1::2]
        out[4], out[5] = (self._sample(plane, matrix * _HALVED, (width, height)) for plane in (frame.u, frame.v))
        if frame.full_range:
            out[:4], out[4:] = _VIDEO_LUMA[out[:4]], _VIDEO_CHROMA[out[4:]]

    def _sample(self, plane: Plane, matrix: Homography, size: tuple[int, int]) -> Plane:
        warped = cv2.warpPerspective(plane, matrix, size, flags=self._flags, borderMode=cv2.BORDER_REPLICATE)
        return np.asarray(warped, np.uint8)
