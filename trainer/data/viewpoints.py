"""Known changes of viewpoint, which make a few minutes of real footage go further.

Each is a linear map of the calibrated frame, so it is exactly a homography of the picture, and needs no depth. Besides
turning the camera, it shears the world, which moves the road as a step sideways would, and shortens it, as a zoom does.
"""

import math
from collections.abc import Mapping

import numpy as np

from selfdrive_e2e.drives.drive import Array, Surface
from selfdrive_e2e.drives.frames import Cameras, warped_i420
from selfdrive_e2e.drives.i420 import seen_box
from selfdrive_e2e.frames import Frame
from selfdrive_e2e.geometry import DEFAULT_HEIGHT_M, VIEW_FROM_DEVICE, rotation_from_euler
from selfdrive_e2e.grids import LINE_DISTANCES_M
from selfdrive_e2e.preprocess import Warper

TURN_STD_RAD = np.radians([1.0, 0.5, 0.9])
STEP_STD_M = 0.35
ZOOMS = (0.85, 1.5)
_UNKNOWN_FROM_ELSEWHERE = ("plan", "future_curvature", "future_acceleration")  # the driver would have steered back


def random_change(rng: np.random.Generator) -> Array:
    """`moved_from_recorded`, a 3x3 map of points."""
    warp = np.eye(3)
    warp[0, 0] = math.exp(-rng.uniform(*np.log(ZOOMS)))
    warp[1, 2] = rng.normal(0, STEP_STD_M) / DEFAULT_HEIGHT_M
    return np.asarray(rotation_from_euler(rng.normal(0, TURN_STD_RAD)) @ warp)


def moved_pair(pair: list[Array], change: Array, cameras: Cameras) -> tuple[list[Array], Array]:
    """Four frames from the new viewpoint, and for each camera an upright window of what it still sees.

    Without the window, the slant of the picture's edge would give the step away.
    """
    frames, windows = [], []
    for camera, moments in zip(cameras, (pair[:2], pair[2:]), strict=True):
        frames += [warped_i420(Warper(camera), Frame.from_i420(one, camera), np.linalg.inv(change)) for one in moments]
        left, top, right, bottom = seen_box(moments[0])
        corners = np.array([[left, left, right, right], [top, bottom, top, bottom], [1, 1, 1, 1]])
        to_pixels = camera.intrinsics @ VIEW_FROM_DEVICE
        x, y, depth = to_pixels @ change @ np.linalg.solve(to_pixels, corners)
        x, y = x / depth, y / depth
        inside = x[:2].max() + 1, y[::2].max() + 1, x[2:].min() - 1, y[1::2].min() - 1
        windows.append(np.clip(np.round(inside), 0, (camera.width, camera.height) * 2))
    return frames, np.array(windows, np.int32)


def move_labels(labels: Mapping[str, Array], sample: int, change: Array) -> None:
    """In place, for those of the labels that are there."""
    zoom = 1 / np.linalg.det(change)
    for name, all_values in labels.items():
        values = all_values[sample : sample + 1]
        if name in ("lane_lines", "road_edges"):
            values[0] = [_moved_line(line, change) for line in values[0]]
        elif name == "leads":
            ground = np.concatenate([values[..., :2], np.full_like(values[..., :1], DEFAULT_HEIGHT_M)], axis=-1)
            values[..., 0] /= zoom  # apart, so that a distance stays known without its side
            values[..., 1] = ground @ change[1]
            values[..., 2:] /= zoom
        elif name == "translation_mps":
            values[0] = change[0, 0] * values[0, 0], *(change[1:] @ values[0])
        elif name == "rotation_rps":
            values[0, 1:] *= zoom
        elif name in ("speed_mps", "stop_line_m"):
            values /= zoom
        elif name in _UNKNOWN_FROM_ELSEWHERE:
            values[:] = np.nan
        elif name == "surface":
            values[:] = Surface.UNKNOWN


def _moved_line(line: Array, change: Array) -> Array:
    """(33, [y, z]) at the same distances ahead."""
    points = np.column_stack([LINE_DISTANCES_M, line])
    x = np.maximum.accumulate(np.nan_to_num(points) @ change[0])
    return np.column_stack([np.interp(LINE_DISTANCES_M, x, points @ row, right=np.nan) for row in change[1:]])
