"""Measure how far the road slid under the car between two keyframes. With the camera's height, that is the scale.

Both pictures are laid flat on the road, where travel is a plain shift, and patches are matched along it. This reads
the faint texture of asphalt and the ends of dashes, which a corner tracker loses at speed.
"""

import math
from dataclasses import dataclass

import cv2
import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from selfdrive_e2e.recordings.localiser.optics import road_axes
from selfdrive_e2e.recordings.localiser.tracking import Array, Keyframe

SPEEDS_MPS = np.arange(-8.0, 60.01, 0.2)
KEPT_PATCHES = 24
_STRIPS, _STRIP_CELLS, _CELL_WIDTH_M = 12, 14, 0.04
_BANDS, _BAND_CELLS = 10, 24
_NEAREST_HEIGHTS = 2.5
_COARSEST_M = 0.7  # Road is used out to where one row of pixels spans this much.
_LANE_M = 2.3
_MIN_CORRELATION = 0.45

Floats = NDArray[np.float32]


@dataclass(frozen=True, eq=False)
class RoadMatch:
    shifts_m: Array
    gain: Array  # (patches, shifts): how much better a shift explains a patch than staying put in the picture does
    correlation: Array
    places_m: Array  # (patches, 2): right and forward of the later camera
    row_span_m: Array  # of one pixel row, at each patch

    def votes(self, gap_s: float, least_mps: float) -> Array:
        """The evidence for each of `SPEEDS_MPS`, in nats. What moved slower than the car can have is no road."""
        in_lane = 1 / (1 + (self.places_m[:, 0] / _LANE_M) ** 6)
        creeping = self.gain[:, np.abs(self.shifts_m) < least_mps * gap_s].max(axis=1, keepdims=True, initial=0)
        total = in_lane @ np.maximum(self.gain - np.maximum(self.gain.mean(axis=1, keepdims=True), creeping), 0)
        return np.interp(SPEEDS_MPS * gap_s, self.shifts_m, np.maximum(total - np.median(total), 0), 0.0, 0.0)

    def patches(self, expected_m: float) -> Floats:
        """The best patches that moved about `expected_m`. Rows: right, forward, shift and its sigma, in metres."""
        cell_m, found = self.shifts_m[1] - self.shifts_m[0], np.full((KEPT_PATCHES, 4), np.nan, np.float32)
        near = np.flatnonzero(np.abs(self.shifts_m[1:-1] - expected_m) < 0.2 * abs(expected_m) + 2 * cell_m) + 1
        if not len(near):
            return found
        rows, peak = np.arange(len(self.gain)), near[self.correlation[:, near].argmax(axis=1)]
        low, top, high = (self.correlation[rows, peak + side] for side in (-1, 0, 1))
        sharpness = np.maximum(2 * top - low - high, 1e-6)
        shift_m = self.shifts_m[peak] + cell_m * (high - low) / (2 * sharpness)
        sigma_m = np.hypot(0.3 * cell_m * np.sqrt((1.02 - top) / sharpness), 0.1 * self.row_span_m)
        good = np.flatnonzero((top >= np.maximum(low, high)) & (top > _MIN_CORRELATION) & (self.gain[rows, peak] > 0.1))
        best = good[np.argsort(sigma_m[good] * (1 + (self.places_m[good, 0] / _LANE_M) ** 4))[:KEPT_PATCHES]]
        found[: len(best)] = np.column_stack([self.places_m, shift_m, sigma_m])[best]
        return found


def match_road(before: Keyframe, after: Keyframe, turn_rad: Array, travel: Array, height_m: float) -> RoadMatch | None:
    """`travel` is the camera's shift in its later axes, pointing forward. None if no road is in view."""
    camera, axes, gap_s = after.camera, road_axes(travel), after.time_s - before.time_s
    _, down, forward = axes @ [0.0, (camera.height - 1 - camera.cy) / camera.focal_px, 1.0]
    if down <= 0:
        return None
    near_m = height_m * max(forward / down, _NEAREST_HEIGHTS)
    far_m = max(math.sqrt(_COARSEST_M * camera.focal_px * height_m), 1.5 * near_m, 8 * height_m)
    rows = _BANDS * _BAND_CELLS
    cell_m = (far_m - near_m) / rows
    behind, ahead = (math.ceil(abs(speed) * gap_s / cell_m) for speed in SPEEDS_MPS[[0, -1]])

    def flat(keyframe: Keyframe, rotation: Array, first_row: int, count: int) -> Floats:
        half_m = _CELL_WIDTH_M / 2
        left_m = half_m * (0.5 - _STRIPS * _STRIP_CELLS)
        road_from_cell = np.array([[half_m, 0, left_m], [0, 0, height_m], [0, cell_m, near_m + first_row * cell_m]])
        return _texture(keyframe, camera.intrinsics @ rotation @ axes.T @ road_from_cell, count)

    later, unmoved = flat(after, np.eye(3), 0, rows), flat(before, np.eye(3), 0, rows)
    earlier = flat(before, Rotation.from_rotvec(turn_rad).as_matrix(), -behind, behind + rows + ahead)
    shifts = behind + ahead + 1
    floor = np.float32(0.02 * _BAND_CELLS * _STRIP_CELLS)  # Texture fainter than this is the codec's.
    energy = _by_patch((later * later).sum(axis=2)) + floor
    earlier_energy = _by_patch(_diagonals((earlier * earlier).sum(axis=2)[:, None], rows, shifts, 0))
    correlation = _by_patch(_diagonals(later @ earlier.swapaxes(1, 2), rows, shifts, 1))
    correlation /= np.sqrt(energy[:, None] * (earlier_energy + floor))
    staying = _by_patch((later * unmoved).sum(axis=2))
    staying /= np.sqrt(energy * (_by_patch((unmoved * unmoved).sum(axis=2)) + floor))

    right_m = (np.arange(_STRIPS) - (_STRIPS - 1) / 2) * _STRIP_CELLS * _CELL_WIDTH_M
    forward_m = near_m + (np.arange(_BANDS) + 0.5) * _BAND_CELLS * cell_m
    places_m = np.column_stack([right_m.repeat(_BANDS), np.tile(forward_m, _STRIPS)])
    # The bonnet, our shadow and a car that keeps pace all stay put, and so gain nothing.
    gain = np.maximum(_evidence(correlation) - _evidence(staying)[:, None], 0)
    row_span_m = places_m[:, 1] ** 2 / (camera.focal_px * height_m)
    return RoadMatch(cell_m * np.arange(-behind, ahead + 1), gain, correlation.astype(float), places_m, row_span_m)


def _texture(keyframe: Keyframe, picture_from_cell: Array, rows: int) -> Floats:
    """(strips, rows, cells): what changes along the road. Solid lines, which say nothing of speed, drop out."""
    columns = _STRIPS * _STRIP_CELLS
    flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    picture = keyframe.picture.astype(np.float32)
    fine = cv2.warpPerspective(picture, picture_from_cell, (2 * columns, rows), flags=flags, borderValue=(math.nan,))
    flat = cv2.resize(fine, (columns, rows), interpolation=cv2.INTER_AREA)
    band = cv2.GaussianBlur(flat, (3, 5), 0.7, sigmaY=1.0) - cv2.GaussianBlur(flat, (3, 17), 0.7, sigmaY=4.0)
    strips = np.nan_to_num(band).reshape(rows, _STRIPS, _STRIP_CELLS).swapaxes(0, 1)
    return np.ascontiguousarray(strips, np.float32)


def _diagonals(products: Floats, rows: int, shifts: int, row_step: int) -> Floats:
    """`[strip, row, shift]` is `products[strip, row * row_step, row + shift]`."""
    strip, row, column = products.strides
    return as_strided(products, (_STRIPS, rows, shifts), (strip, row * row_step + column, column), writeable=False)


def _by_patch(by_row: Floats) -> Floats:
    bands = by_row.reshape(_STRIPS, _BANDS, _BAND_CELLS, *by_row.shape[2:]).sum(axis=2)
    return np.asarray(bands.reshape(_STRIPS * _BANDS, *by_row.shape[2:]))


def _evidence(correlation: Floats) -> Array:
    return np.asarray(-np.log1p(-0.95 * np.clip(correlation, 0, 1) ** 2), float)
