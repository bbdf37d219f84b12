"""Cameras, rotations and the calibration warp.

Device and calibrated axes are x forward, y right, z down. View axes are x right, y down, z forward.
A transform is named `a_from_b`, so a product reads as a chain.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from selfdrive_e2e.errors import InputError

Rotation = NDArray[np.float64]
Homography = NDArray[np.float64]
Euler = tuple[float, float, float]

VIEW_FROM_DEVICE: Rotation = np.array([[0.0, 1.0, 0.0], [0.0, 0.0, 1.0], [1.0, 0.0, 0.0]])
VIEW_FROM_DEVICE.flags.writeable = False

DEFAULT_HEIGHT_M = 1.22
MAX_IMAGE_SIDE_PX = 16384


@dataclass(frozen=True)
class Camera:
    """A pinhole camera. Pixel centres lie at integer coordinates."""

    width: int
    height: int
    focal_px: float
    cx: float
    cy: float

    def __post_init__(self) -> None:
        if not (0 < self.width <= MAX_IMAGE_SIDE_PX and 0 < self.height <= MAX_IMAGE_SIDE_PX):
            raise InputError(f"image size {self.width}x{self.height} is outside 1 to {MAX_IMAGE_SIDE_PX} px a side")
        if not (math.isfinite(self.focal_px) and self.focal_px > 0):
            raise InputError(f"focal length must be positive and finite, not {self.focal_px} px")
        if not (math.isfinite(self.cx) and math.isfinite(self.cy)):
            raise InputError(f"principal point must be finite, not ({self.cx}, {self.cy})")

    @classmethod
    def centred(cls, width: int, height: int, focal_px: float) -> Self:
        """A camera whose optical axis passes through the middle of the image."""
        return cls(width, height, focal_px, (width - 1) / 2, (height - 1) / 2)

    @property
    def intrinsics(self) -> Homography:
        """Pixel from view axes."""
        return np.array([[self.focal_px, 0.0, self.cx], [0.0, self.focal_px, self.cy], [0.0, 0.0, 1.0]])


@dataclass(frozen=True)
class Calibration:
    """How the device is mounted: openpilot's `rpyCalib`, `wideFromDeviceEuler` and `height`.

    Positive pitch: the camera looks down, so the horizon is above the principal point.
    Positive yaw: the camera looks left, so the road vanishes to the right of the principal point.
    """

    rpy_rad: Euler = (0.0, 0.0, 0.0)
    wide_from_device_rad: Euler = (0.0, 0.0, 0.0)
    height_m: float = DEFAULT_HEIGHT_M

    @property
    def device_from_calib(self) -> Rotation:
        return rotation_from_euler(self.rpy_rad)


def rotation_from_euler(rpy: ArrayLike) -> Rotation:
    """Rz(yaw) Ry(pitch) Rx(roll), over any leading axes: (..., 3) -> (..., 3, 3)."""
    angles = np.asarray(rpy, dtype=np.float64)
    sr, sp, sy = np.moveaxis(np.sin(angles), -1, 0)
    cr, cp, cy = np.moveaxis(np.cos(angles), -1, 0)
    rows = [
        [cy * cp, cy * sp * sr - sy * cr, cy * sp * cr + sy * sr],
        [sy * cp, sy * sp * sr + cy * cr, sy * sp * cr - cy * sr],
        [-sp, cp * sr, cp * cr],
    ]
    return np.ascontiguousarray(np.moveaxis(np.array(rows), (0, 1), (-2, -1)))


def euler_from_rotation(rotation: ArrayLike) -> NDArray[np.float64]:
    """The inverse of `rotation_from_euler` for pitch within 90 degrees: (..., 3, 3) -> (..., 3)."""
    r = np.asarray(rotation, dtype=np.float64)
    roll = np.arctan2(r[..., 2, 1], r[..., 2, 2])
    pitch = np.arctan2(-r[..., 2, 0], np.hypot(r[..., 0, 0], r[..., 1, 0]))
    yaw = np.arctan2(r[..., 1, 0], r[..., 0, 0])
    return np.stack([roll, pitch, yaw], axis=-1)


def camera_from_model(camera: Camera, model: Camera, device_from_calib: Rotation) -> Homography:
    """Map a model-frame pixel to the camera pixel that it samples."""
    view_from_model_view = VIEW_FROM_DEVICE @ device_from_calib @ VIEW_FROM_DEVICE.T
    return camera.intrinsics @ view_from_model_view @ np.linalg.inv(model.intrinsics)
