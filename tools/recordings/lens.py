"""Remove a lens's distortion, given its coefficients as OpenCV's calibration reports them."""

import math
from collections.abc import Sequence
from dataclasses import replace

import cv2
import numpy as np
from numpy.typing import NDArray

from selfdrive_e2e.frames import Frame, Plane
from selfdrive_e2e.geometry import Camera

_Maps = tuple[cv2.typing.MatLike, cv2.typing.MatLike]


class Lens:
    """Turns `camera`'s distorted frames into those of a pinhole with the same size, focal length and centre."""

    def __init__(self, camera: Camera, coefficients: Sequence[float], fisheye: bool) -> None:
        padded = _padded(coefficients, fisheye)
        size = (camera.width + 1) // 2, (camera.height + 1) // 2
        half = Camera(*size, camera.focal_px / 2, (camera.cx - 0.5) / 2, (camera.cy - 0.5) / 2)
        build = cv2.fisheye.initUndistortRectifyMap if fisheye else cv2.initUndistortRectifyMap
        self._luma, self._chroma = (
            build(plane.intrinsics, padded, np.eye(3), plane.intrinsics, (plane.width, plane.height), cv2.CV_16SC2)
            for plane in (camera, half)
        )

    def straightened(self, frame: Frame) -> Frame:
        y = _remapped(frame.y, self._luma, 0 if frame.full_range else 16)
        return replace(frame, y=y, u=_remapped(frame.u, self._chroma, 128), v=_remapped(frame.v, self._chroma, 128))


def bent_radius(angle_rad: float, coefficients: Sequence[float], fisheye: bool) -> float:
    """How many focal lengths from the centre a lens shows what lies at an angle from its axis."""
    if fisheye:
        return angle_rad * float(np.polynomial.polynomial.polyval(angle_rad**2, [1.0, *coefficients]))
    point, zero = np.array([[math.tan(angle_rad), 0.0, 1.0]]), np.zeros(3)
    return float(cv2.projectPoints(point, zero, zero, np.eye(3), _padded(coefficients, fisheye))[0][0, 0, 0])


def _padded(coefficients: Sequence[float], fisheye: bool) -> NDArray[np.float64]:
    return np.pad(np.array(coefficients, float), (0, (4 if fisheye else 8) - len(coefficients)))


def _remapped(plane: Plane, maps: _Maps, black: int) -> Plane:
    return np.asarray(cv2.remap(plane, *maps, cv2.INTER_LINEAR, borderValue=(black,)), np.uint8)
