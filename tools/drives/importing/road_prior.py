"""The depth that a picture would have if it showed nothing but the road and the vehicles on it."""

import numpy as np

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.geometry import Camera

FARTHEST_M = 250.0  # beyond it, a drive holds infinity
_PROFILE_M = (3.0, 80.0)
_GRAZING = 0.2  # of the angle at which a flat road is seen: under it, a row says nothing of the range
_VEHICLE_M = (1.8, 1.5)  # wide and high


def rays(camera: Camera) -> tuple[Array, Array]:
    """Right over forward for each column (1, W), and down over forward for each row (H, 1)."""
    across, down = np.arange(camera.width, dtype=np.float32), np.arange(camera.height, dtype=np.float32)
    return ((across - camera.cx) / camera.focal_px)[None], ((down - camera.cy) / camera.focal_px)[:, None]


def road_inverse_depth(camera: Camera, height_m: float, slope: float) -> Array:
    """Of a plane: (H, W), in 1/m. It is negative above the road's horizon."""
    return np.broadcast_to((rays(camera)[1] - np.float32(slope)) / np.float32(height_m), (camera.height, camera.width))


def hilly_inverse_depth(camera: Camera, height_m: float, centres_m: Array) -> Array:
    """The same for a road that rises and falls through `centres_m` (N, 3). Past a crest, the plane carries on."""
    x, _, z = centres_m[(centres_m[:, 0] > _PROFILE_M[0]) & (centres_m[:, 0] < _PROFILE_M[1])].T
    if not len(x):
        return road_inverse_depth(camera, height_m, 0.0)
    downs = z / x
    visible = downs < np.minimum.accumulate(np.r_[np.inf, downs[:-1]]) - _GRAZING * height_m / x**2
    downs, inverse, rows = downs[visible][::-1], 1 / x[visible][::-1], rays(camera)[1]
    profile = np.interp(rows, downs, inverse) + (rows - np.clip(rows, downs[0], downs[-1])) / height_m
    return np.broadcast_to(profile.astype(np.float32), (camera.height, camera.width))


def lead_box(lead_m: Array, height_m: float, centres_m: Array) -> Array:
    """A usual car at a labelled lead's x and y, as a row for `vehicle_inverse_depth`, or no row."""
    x, y = lead_m
    if not x > 1:  # also if it is NaN
        return np.empty((0, 5))
    z = np.interp(x, centres_m[:, 0], centres_m[:, 2]) if len(centres_m) else height_m
    return np.array([[(y - _VEHICLE_M[0] / 2) / x, (z - _VEHICLE_M[1]) / x, (y + _VEHICLE_M[0] / 2) / x, z / x, x]])


def vehicle_inverse_depth(camera: Camera, vehicles: Array) -> Array:
    """Upright boards, and zero elsewhere. A row is left, top, right and bottom as tangents, and the range."""
    (across, down), inverse = rays(camera), np.zeros((camera.height, camera.width), np.float32)
    margin = 0.5 / camera.focal_px
    for left, top, right, bottom, range_m in vehicles:
        covered = (
            (across > left - margin) & (across < right + margin) & (down > top - margin) & (down < bottom + margin)
        )
        inverse[covered] = np.maximum(inverse[covered], 1 / range_m)
    return inverse


def stored_depth(inverse_depth: Array) -> Array:
    far = ~(inverse_depth > 1 / FARTHEST_M)
    return np.where(far, np.inf, 1 / np.where(far, 1, inverse_depth)).astype(np.float16)
