"""The picture that labels are read from: calibrated like a drive's, but finer, and cropped to what was filmed."""

import math
from dataclasses import dataclass

import cv2
import numpy as np

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.geometry import Camera, Rotation, camera_from_model

MAX_PIXELS = 230_000  # the detector's time is in proportion
_MAX_ZOOM = 1.5  # the detector finds small cars better when they are enlarged, though nothing is added
_FIELD = Camera(2, 2, 1.0, 0.0, 0.0)  # its pixels are tangents
_LEAST_TAN, _MOST_TAN = np.array([-0.57, -0.2]), np.array([0.57, 0.27])  # the model's wide camera, less most of the sky
_MIN_SIDE_PX = 32


@dataclass(frozen=True, eq=False)
class Views:
    camera: Camera
    pictures: Array  # I420, one for each of a drive's keyframes
    keyframes: Array | None = None  # their rows in a drive that has frames between them

    @property
    def lumas(self) -> Array:
        return self.pictures[:, : self.camera.height]

    def part(self, frames: slice) -> "Views":
        return Views(self.camera, self.pictures[frames])


def view_camera(source: Camera, device_from_calib: Rotation) -> Camera:
    right, bottom = source.width - 1, source.height - 1
    rim = np.array([[0, source.cy, 1], [source.cx, 0, 1], [right, source.cy, 1], [source.cx, bottom, 1]])
    rays = rim @ np.linalg.inv(camera_from_model(source, _FIELD, device_from_calib)).T
    tangents = rays[:, :2] / np.maximum(rays[:, 2:], 1e-3)
    first = np.clip(tangents[[0, 1], [0, 1]], _LEAST_TAN, -0.02)
    span = np.clip(tangents[[2, 3], [0, 1]], 0.02, _MOST_TAN) - first
    focal_px = min(_MAX_ZOOM * source.focal_px, math.sqrt(MAX_PIXELS / span.prod()))
    width, height = (max(4 * int(side * focal_px / 4), _MIN_SIDE_PX) for side in span)
    return Camera(width, height, focal_px, *(-first * focal_px).tolist())


def rgb_from_i420(i420: Array) -> Array:
    """Full range, as a drive holds it."""
    height, width = len(i420) * 2 // 3, i420.shape[1]
    u, v = (cv2.resize(plane, (width, height)) for plane in i420[height:].reshape(2, height // 2, width // 2))
    return np.asarray(cv2.cvtColor(cv2.merge([i420[:height], v, u]), cv2.COLOR_YCrCb2RGB))


def pixels_of(points_m: Array, camera: Camera) -> Array:
    """(..., 3) in the camera's frame to columns and rows (..., 2). What is behind it lands far outside."""
    ahead_m = points_m[..., :1]
    pixels = points_m[..., 1:] / np.maximum(ahead_m, 0.1) * camera.focal_px + (camera.cx, camera.cy)
    return np.where(ahead_m > 0.1, pixels, -1e4)


def tangents_of(boxes_px: Array, camera: Camera) -> Array:
    """Left, top, right and bottom (..., 4), as right or down over forward."""
    return (boxes_px - (camera.cx, camera.cy) * 2) / camera.focal_px
