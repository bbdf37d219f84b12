"""Lane lines against labelled ones, in the picture. Widths are CULane's (Pan et al.), at its 1,640 px."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.geometry import VIEW_FROM_DEVICE, Calibration, Camera
from selfdrive_e2e.grids import LINE_DISTANCES_M

PICTURE_WIDTH_PX, LINE_WIDTH_PX, MIN_OVERLAP = 1640, 30.0, 0.5
MAX_ERROR_PX = 100.0  # further off, a line is another line
# Labels that are stored in metres are compared in this picture: 60 deg wide, from under 5 m ahead.
STANDARD_CAMERA = Camera(PICTURE_WIDTH_PX, 590, 1420.0, 819.5, 200.0)
_DISTANCES_M = np.geomspace(1.0, 150.0, 80)
_ROWS = 32


class LineScores(NamedTuple):
    found: Array  # for each labelled line
    error_px: Array  # for each labelled line, to the reported one if each is the other's nearest, else NaN
    false: Array  # for each reported line


def in_picture(lines: Array, camera: Camera, calibration: Calibration) -> list[Array]:
    """From (lines, 33, 2) with NaN where there is none, to pixels from near to far. They may leave the picture."""
    pixel_from_calib, drawn = camera.intrinsics @ VIEW_FROM_DEVICE @ calibration.device_from_calib, []
    for line in lines:
        y, z = (np.interp(_DISTANCES_M, LINE_DISTANCES_M, axis) for axis in line.T)
        rays = np.c_[_DISTANCES_M, y, z] @ pixel_from_calib.T
        rays = rays[np.isfinite(rays).all(axis=1) & (rays[:, 2] > 0)]
        pixels = rays[:, :2] / rays[:, 2:]
        pixels = pixels[pixels[:, 1] <= np.minimum.accumulate(pixels[:, 1])]  # a crest hides what is beyond
        if len(pixels) > 1:
            drawn.append(pixels)
    return drawn


def score_lines(labelled: Sequence[Array], reported: Sequence[Array], camera: Camera) -> LineScores:
    """Lines are pixels. Each is a strip, and two match if they overlap by half in the rows that are labelled."""
    scale = PICTURE_WIDTH_PX / camera.width
    labelled = [shown for line in labelled if len(shown := _shown(line, camera)) > 1]
    reported = [line for line in reported if len(_shown(line, camera)) > 1]
    overlaps, errors_px = np.zeros((2, len(labelled), len(reported)))
    for row, label in enumerate(labelled):
        for column, line in enumerate(reported):
            overlaps[row, column], errors_px[row, column] = _compare(label * scale, line * scale)
    matches = overlaps > MIN_OVERLAP
    paired = errors_px < MAX_ERROR_PX
    for axis in (0, 1):
        paired &= errors_px == errors_px.min(axis, keepdims=True, initial=MAX_ERROR_PX)
    error_px = np.fmin.reduce(np.where(paired, errors_px, np.nan), axis=1, initial=np.nan)
    return LineScores(matches.sum(axis=1) > 0, error_px, matches.sum(axis=0) == 0)


def _shown(line: Array, camera: Camera) -> Array:
    """Evenly spaced points of the part that is in the picture, from the top down."""
    top, bottom = max(line[:, 1].min(), 0), min(line[:, 1].max(), camera.height)
    if top >= bottom:
        return line[:0]
    rows = np.linspace(top, bottom, _ROWS)
    points = np.c_[_columns(line, rows), rows]
    return np.asarray(points[(points[:, 0] >= 0) & (points[:, 0] <= camera.width)])


def _columns(line: Array, rows: Array) -> Array:
    line = line[np.argsort(line[:, 1])]
    return np.asarray(np.interp(rows, line[:, 1], line[:, 0], left=np.nan, right=np.nan))


def _compare(label: Array, line: Array) -> tuple[float, float]:
    """Intersection over union of the two strips, and their mean distance apart."""
    along = np.gradient(label, axis=0)
    length = np.linalg.norm(along, axis=1)
    apart_px = np.abs(_columns(line, label[:, 1]) - label[:, 0]) * along[:, 1] / length
    shared = np.nan_to_num(np.maximum(LINE_WIDTH_PX - apart_px, 0))
    union = np.where(np.isnan(apart_px), LINE_WIDTH_PX, 2 * LINE_WIDTH_PX - shared)
    return float(shared @ length / (union @ length)), float(np.fmin(apart_px, MAX_ERROR_PX).mean())
