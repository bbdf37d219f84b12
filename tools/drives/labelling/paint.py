"""A map of the road's paint, by station and offset, from every frame that saw each place."""

from collections.abc import Sequence

import cv2
import numpy as np

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.drives.labelling.path import STEP_M, DrivenPath
from selfdrive_e2e.drives.labelling.view import Views, pixels_of

CELL_M = 0.05
OFFSETS_M = np.arange(-160, 161) * CELL_M
_NEAREST_M, _FARTHEST_M = 3.0, 36.0
_STRIPES = ((3, 5), (7, 9))  # in cells, a stripe's width and the distance to the road beside it: single, and double
_YELLOW_GAIN = 1.5
_DARK_LEVELS = 20.0  # added to the road's brightness, or noise in the dark would be contrast
_FAINT, _PLAIN = 0.05, 0.2  # contrasts


def paint_map(views: Views, path: DrivenPath, hidden: Array, boxes_px: Sequence[Array]) -> Array:
    """(stations, offsets), from 0 for bare road to 1 for a plain stripe, and NaN where no frame saw.

    `hidden` (H, W) never shows the road, and nor do each frame's `boxes_px`.
    """
    camera = views.camera
    total, weight = np.zeros((2, len(path.centres_m), len(OFFSETS_M)), np.float32)
    moved_m = np.diff(path.frame_stations_m, prepend=-np.inf)
    for frame, picture in enumerate(views.pictures):
        first, end = (int((path.frame_stations_m[frame] + ahead_m) / STEP_M) for ahead_m in (_NEAREST_M, _FARTHEST_M))
        points_m = path.in_camera(frame, path.points_m(np.arange(first, end)[:, None] * STEP_M, OFFSETS_M))
        pixels = np.clip(pixels_of(points_m, camera), -1e4, 1e4).astype(np.float32)
        clear = (~hidden).astype(np.uint8)
        for left, top, right, bottom in np.maximum(np.round(boxes_px[frame] + (-2, -2, 3, 3)), 0).astype(int):
            clear[top:bottom, left:right] = 0
        seen = cv2.erode(cv2.remap(clear, pixels, None, cv2.INTER_NEAREST), np.ones((1, 2 * _STRIPES[0][1] + 3)))
        luma = cv2.blur(picture[: camera.height], (3, 1))
        blue = picture[camera.height :].reshape(2, camera.height // 2, -1)[0]
        bright = cv2.remap(luma, pixels, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE).astype(np.float32)
        blue = cv2.remap(blue, pixels / 2 - 0.25, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
        stripe = np.maximum(_stripes(bright), _stripes(bright - _YELLOW_GAIN * blue.astype(np.float32)))
        contrast = np.clip(stripe / (cv2.blur(bright, (21, 1)) + _DARK_LEVELS), -_PLAIN, 2 * _PLAIN)
        # Near frames see it sharpest and place it best. A standing car's frames are one frame.
        trust = seen * np.maximum(points_m[..., 0], _NEAREST_M) ** -3.0 * np.clip(moved_m[frame], 0.01, 1)
        total[first:end] += trust * contrast
        weight[first:end] += trust
    return np.clip((total / np.where(weight > 0, weight, np.nan) - _FAINT) / (_PLAIN - _FAINT), 0, 1)


def _stripes(levels: Array) -> Array:
    """By how much each cell is brighter than the road on both its sides, which the edge of a shadow is not."""
    beside, found = cv2.blur(levels, (3, 1)), []
    for width, reach in _STRIPES:
        padded = np.pad(beside, ((0, 0), (reach, reach)), mode="edge")
        found.append(cv2.blur(levels, (width, 1)) - np.maximum(padded[:, : -2 * reach], padded[:, 2 * reach :]))
    return np.asarray(np.max(found, axis=0))
