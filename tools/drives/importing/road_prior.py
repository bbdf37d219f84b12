"""The depth that a picture would have if it showed nothing but the road and the lead."""

import numpy as np

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.drives.labelling.boards import NO_BOARDS, boards_of
from selfdrive_e2e.geometry import Camera

FARTHEST_M = 250.0  # beyond it, a drive holds infinity
_PROFILE_M = (3.0, 80.0)
_GRAZING = 0.2  # of the angle at which a flat road is seen: under it, a row says nothing of the range
_VEHICLE_M = (1.8, 1.5)  # wide and high


def rays(camera: Camera) -> tuple[Array, Array]:
    """Right over forward for each column (1, W), and down over forward for each row (H, 1)."""
    across, down = np.arange(camera.width, dtype=np.float32), np.arange(camera.height, dtype=np.float32)
    return ((across - camera.cx) / camera.focal_px)[None], ((down - camera.cy) / camera.focal_px)[:, None]


def road_inverse_depth(camera: Camera, height_m: float) -> Array:
    """Of a level plane: (H, W), in 1/m. It is negative above the road's horizon."""
    return np.broadcast_to(rays(camera)[1] / np.float32(height_m), (camera.height, camera.width))


def hilly_inverse_depth(camera: Camera, height_m: float, centres_m: Array) -> Array:
    """The same for a road that rises and falls through `centres_m` (N, 3). Past a crest, the plane carries on."""
    x, _, z = centres_m[(centres_m[:, 0] > _PROFILE_M[0]) & (centres_m[:, 0] < _PROFILE_M[1])].T
    if not len(x):
        return road_inverse_depth(camera, height_m)
    downs = z / x
    visible = downs < np.minimum.accumulate(np.r_[np.inf, downs[:-1]]) - _GRAZING * height_m / x**2
    downs, inverse, rows = downs[visible][::-1], 1 / x[visible][::-1], rays(camera)[1]
    profile = np.interp(rows, downs, inverse) + (rows - np.clip(rows, downs[0], downs[-1])) / height_m
    return np.broadcast_to(profile.astype(np.float32), (camera.height, camera.width))


def lead_boards(lead_m: Array, centres_m: Array) -> Array:
    """A usual car's rear at a labelled lead's x and y, on the road through `centres_m`."""
    (x, y), (width_m, height_m) = lead_m, _VEHICLE_M
    if not x > 1:  # also if it is NaN
        return NO_BOARDS
    z = np.interp(x, centres_m[:, 0], centres_m[:, 2])
    return boards_of(np.array([[y - width_m / 2, z - height_m, y + width_m / 2, z]]) / x, lead_m[:1], np.zeros(1), 0.0)


def stored_depth(inverse_depth: Array) -> Array:
    far = ~(inverse_depth > 1 / FARTHEST_M)
    return np.where(far, np.inf, 1 / np.where(far, 1, inverse_depth)).astype(np.float16)
