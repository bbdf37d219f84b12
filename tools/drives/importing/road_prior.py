"""The depth that a picture would have if it showed nothing but the road."""

import numpy as np

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.geometry import Camera

FARTHEST_M = 250.0  # beyond it, a drive holds infinity
_SLOPE_RANGE_M = (5.0, 40.0)
_MAX_SLOPE = 0.1
_VEHICLE_M = (1.8, 1.5)  # wide and high


def rays(camera: Camera) -> tuple[Array, Array]:
    """Right over forward for each column (1, W), and down over forward for each row (H, 1)."""
    across, down = np.arange(camera.width, dtype=np.float32), np.arange(camera.height, dtype=np.float32)
    return ((across - camera.cx) / camera.focal_px)[None], ((down - camera.cy) / camera.focal_px)[:, None]


def road_slope(camera_from_later: Array) -> float:
    """Down over forward, from where the camera went next (count, 4, 4). It tells of hills, and of pitching."""
    x, _, z = camera_from_later[:, :3, 3].T
    near = (x > _SLOPE_RANGE_M[0]) & (x < _SLOPE_RANGE_M[1])
    return float(np.clip(np.median(z[near] / x[near]), -_MAX_SLOPE, _MAX_SLOPE)) if near.any() else 0.0


def road_inverse_depth(camera: Camera, height_m: float, slope: float) -> Array:
    """(H, W), in 1/m. It is negative above the road's horizon, and linear in the pixel throughout."""
    return np.broadcast_to((rays(camera)[1] - np.float32(slope)) / np.float32(height_m), (camera.height, camera.width))


def stand_lead(inverse_depth: Array, camera: Camera, lead_m: Array, height_m: float, slope: float) -> None:
    """In place. Stereo takes a vehicle that keeps its distance for something infinitely far."""
    (x, y), (across, down) = lead_m, rays(camera)
    if x > 1:  # false of NaN
        above_road_m = height_m + slope * x - down * x
        covered = (np.abs(across * x - y) < _VEHICLE_M[0] / 2) & (above_road_m > 0) & (above_road_m < _VEHICLE_M[1])
        inverse_depth[covered] = 1 / x


def stored_depth(inverse_depth: Array) -> Array:
    far = ~(inverse_depth > 1 / FARTHEST_M)
    return np.where(far, np.inf, 1 / np.where(far, 1, inverse_depth)).astype(np.float16)
