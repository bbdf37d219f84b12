"""Footage as a car would have seen it from a slightly different pose. Right is positive."""

from dataclasses import replace
from functools import lru_cache

import cv2
import numpy as np
from numpy.typing import NDArray

from selfdrive_e2e.frames import Frame, FramePair, Plane
from selfdrive_e2e.geometry import VIEW_FROM_DEVICE, Calibration, Camera, euler_from_rotation, rotation_from_euler
from selfdrive_e2e.vehicle import VehicleState

Step = tuple[FramePair, VehicleState]


def turned(frames: FramePair, vehicle: VehicleState, right_rad: float) -> Step:
    """Exact, and free: the runtime's own warp turns the virtual camera."""
    if vehicle.calibration is None:
        return frames, vehicle
    device_from_turned = vehicle.calibration.device_from_calib @ rotation_from_euler((0.0, 0.0, right_rad))
    roll, pitch, yaw = euler_from_rotation(device_from_turned).tolist()
    return frames, replace(vehicle, calibration=replace(vehicle.calibration, rpy_rad=(roll, pitch, yaw)))


def shifted(frames: FramePair, vehicle: VehicleState, right_m: float) -> Step:
    """Exact for the road plane. What is above the horizon is taken to be far away, and stays."""
    calibration = vehicle.calibration or Calibration()

    def shift(frame: Frame) -> Frame:
        def sample(plane: Plane, scale: int) -> Plane:
            source = _sources(frame.camera, calibration, right_m, scale)
            moved = cv2.remap(np.ascontiguousarray(plane), *source, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
            return np.asarray(moved, np.uint8)

        return replace(frame, y=sample(frame.y, 1), u=sample(frame.u, 2), v=sample(frame.v, 2))

    return FramePair(shift(frames.narrow), frames.wide and shift(frames.wide)), vehicle


@lru_cache(maxsize=4)  # luma and chroma of two cameras
def _sources(
    camera: Camera, calibration: Calibration, right_m: float, scale: int
) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """For each pixel of a plane `scale` times smaller than the picture, the column and row that it copies."""
    pixel_from_luma = np.array([[1, 0, (1 - scale) / 2], [0, 1, (1 - scale) / 2], [0, 0, scale]]) / scale
    pixel_from_calib = pixel_from_luma @ camera.intrinsics @ VIEW_FROM_DEVICE @ calibration.device_from_calib
    rows, columns = np.indices((-(-camera.height // scale), -(-camera.width // scale)), np.float64)
    rays = np.stack([columns, rows, np.ones_like(rows)], axis=-1) @ np.linalg.inv(pixel_from_calib).T
    # A ray meets the road at ray * height / z, which the real camera sees `right_m` further to the right.
    rays[..., 1] += right_m * np.maximum(rays[..., 2], 0) / calibration.height_m
    u, v, w = np.moveaxis(rays @ pixel_from_calib.T, -1, 0)
    return (u / w).astype(np.float32), (v / w).astype(np.float32)
