"""The same preprocessing done with OpenCV, as a careful user would: planes only, cropped, into reused buffers."""

import math

import cv2
import numpy as np

from selfdrive_e2e.frames import Plane
from selfdrive_e2e.geometry import Camera, Homography, Rotation, camera_from_model

_FLAGS = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
_FILLS = (0, 128, 128)


class OpenCvWarper:
    """Warps at the camera's resolution, shrinks with INTER_AREA, and packs. All planning is done here, untimed.

    With `shrink_first`, it shrinks by a whole factor and then warps. That is cheaper, but it interpolates between
    pixels that are already large, so it gives a different, softer picture.
    """

    def __init__(self, camera: Camera, model: Camera, device_from_calib: Rotation, shrink_first: bool = False) -> None:
        self._shrink_first = shrink_first
        # Whole factors take OpenCV's fast INTER_AREA path. Warping onto a grid coarser than the camera's would alias.
        factor = (round if shrink_first else math.ceil)(max(camera.focal_px / model.focal_px, 1))
        matrix = camera_from_model(camera, model, device_from_calib)
        left, top, right, bottom = _region_seen(matrix, camera, model, 2 * factor if shrink_first else 2)
        self._luma_crop = np.s_[top:bottom, left:right]
        self._chroma_crop = np.s_[top // 2 : bottom // 2, left // 2 : right // 2]
        self._split = [np.empty(((bottom - top) // 2, (right - left) // 2), np.uint8) for _ in range(2)]
        self._luma = np.empty((model.height, model.width), np.uint8)

        matrix = np.array([[1, 0, -left], [0, 1, -top], [0, 0, 1]]) @ matrix
        self._matrices, self._between = [], []
        for pitch in (1, 2, 2):
            if shrink_first:
                self._matrices.append(_zoom(1 / (pitch * factor)) @ matrix @ _zoom(pitch))
                shape = ((bottom - top) // (pitch * factor), (right - left) // (pitch * factor))
            else:
                self._matrices.append(_zoom(1 / pitch) @ matrix @ _zoom(pitch / factor))
                shape = (model.height * factor // pitch, model.width * factor // pitch)
            self._between.append(np.empty(shape, np.uint8))

    def warp(self, y: Plane, uv: Plane, out: Plane) -> None:
        """Full-range NV12 planes, (H, W) and (H/2, W/2, 2), to a packed model frame."""
        cv2.split(uv[self._chroma_crop], self._split)  # OpenCV's warp is fast for one channel, and slow for two
        sources, targets = (y[self._luma_crop], *self._split), (self._luma, out[4], out[5])
        for source, matrix, between, target, fill in zip(
            sources, self._matrices, self._between, targets, _FILLS, strict=True
        ):
            if self._shrink_first:
                _warp(_shrink(source, between), matrix, target, fill)
            else:
                _shrink(_warp(source, matrix, between, fill), target)
        for plane, (row, column) in enumerate(((0, 0), (1, 0), (0, 1), (1, 1))):
            out[plane] = self._luma[row::2, column::2]


def _warp(source: Plane, matrix: Homography, target: Plane, fill: int) -> Plane:
    cv2.warpPerspective(source, matrix, target.shape[::-1], target, _FLAGS, cv2.BORDER_CONSTANT, (fill,))
    return target


def _shrink(source: Plane, target: Plane) -> Plane:
    cv2.resize(source, target.shape[::-1], target, interpolation=cv2.INTER_AREA)
    return target


def _zoom(factor: float) -> Homography:
    """Coordinates in an image from those in a copy whose pixels are `factor` times as wide."""
    return np.array([[factor, 0, (factor - 1) / 2], [0, factor, (factor - 1) / 2], [0, 0, 1]])


def _region_seen(matrix: Homography, camera: Camera, model: Camera, multiple: int) -> tuple[int, int, int, int]:
    """The left, top, right and bottom of what the model sees, with a margin, in whole multiples."""
    corners = matrix @ [[-1, model.width, -1, model.width], [-1, -1, model.height, model.height], [1, 1, 1, 1]]
    cells = corners[:2] / corners[2] / multiple
    limits = (camera.width // multiple, camera.height // multiple)
    left, top = np.clip(np.floor(cells.min(axis=1)) - 1, 0, limits).astype(int) * multiple
    right, bottom = np.clip(np.ceil(cells.max(axis=1)) + 1, 0, limits).astype(int) * multiple
    return left, top, right, bottom
