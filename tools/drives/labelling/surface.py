"""The `surface` array, as far as the other labels show it: vehicles, the lead and our own lane."""

from collections.abc import Mapping, Sequence

import numpy as np

from selfdrive_e2e.drives.drive import SURFACE_STRIDE_PX, Array, Surface
from selfdrive_e2e.drives.frames import Cameras
from selfdrive_e2e.drives.labelling.bonnet import fixed_pixels
from selfdrive_e2e.grids import LINE_DISTANCES_M

_LANE_M = (1.0, 50.0)
_INSET_M = 0.2  # a line may be this wrong
_SAME_RANGE = 0.15
_OTHERS_WITHIN_M = 60.0  # further off, houses and signs pass for vehicles


def surface_labels(arrays: Mapping[str, Array], boards: Sequence[Array], cameras: Cameras) -> dict[str, Array]:
    """`boards` are each frame's. Vehicles are unknown in a frame whose lead is, since any of them might be it."""
    count, narrow = len(boards), cameras[0]
    shape = narrow.height // SURFACE_STRIDE_PX, narrow.width // SURFACE_STRIDE_PX
    surface = np.full((count, 2, *shape), Surface.UNKNOWN, np.uint8)
    lines = arrays["lane_lines"][:, 1:3] if "lane_lines" in arrays else None
    leads_m = arrays["leads"][:, 0, 0, :2] if "leads" in arrays else np.full((count, 2), np.nan)
    lead_probs = arrays["lead_probs"][:, 0] if "lead_probs" in arrays else np.full(count, np.nan)
    # Labels are in the narrow camera's axes, so they serve the wide one only if it is known to look the same way.
    aligned = "wide_from_device_rad" in arrays and not np.any(arrays["wide_from_device_rad"])
    for number, (name, camera) in enumerate(list(zip(("narrow", "wide"), cameras, strict=True))[: 1 + aligned]):
        columns, rows = _middles_px(camera.width, shape[1]), _middles_px(camera.height, shape[0])
        across, down = (columns - camera.cx) / camera.focal_px, (rows[:, None] - camera.cy) / camera.focal_px
        for frame, cells in enumerate(surface[:, number]):
            if lines is not None and np.isfinite(lead_probs[frame]):  # else a vehicle that was missed may cover it
                cells[_in_lane(lines[frame], across, down)] = Surface.EGO_LANE
            lead = _lead_among(boards[frame], leads_m[frame])
            sure, near = lead_probs[frame] == 0 or lead is not None, boards[frame][:, 6] < _OTHERS_WITHIN_M
            for row in np.argsort(-boards[frame][:, 6]):  # the furthest first
                kind = (
                    Surface.LEAD_VEHICLE
                    if row == lead
                    else Surface.OTHER_VEHICLE
                    if sure and near[row]
                    else Surface.UNKNOWN
                )
                left, top, right, bottom = boards[frame][row, :4]
                cells[_covered(down, top, bottom) & _covered(across, left, right)] = kind
        fixed = fixed_pixels(arrays, name, camera)[rows.astype(int)][:, columns.astype(int)]
        surface[:, number, fixed] = Surface.UNKNOWN
    return {"surface": surface} if (surface != Surface.UNKNOWN).any() else {}


def _middles_px(size_px: int, cells: int) -> Array:
    return (np.arange(cells) + 0.5) * size_px / cells - 0.5


def _covered(middles: Array, first: float, last: float) -> Array:
    """A far vehicle may lie between two cells' middles, and still gets the nearest."""
    half_cell = np.ptp(middles) / max(middles.size - 1, 1) / 2
    return np.asarray(np.abs(middles - (first + last) / 2) <= max((last - first) / 2, half_cell))


def _in_lane(lines: Array, across: Array, down: Array) -> Array:
    """Between the two `lines` (2, 33, 2), as far as both are known and the road rises in the picture."""
    usable = np.isfinite(lines).all(axis=(0, 2)) & (np.clip(LINE_DISTANCES_M, *_LANE_M) == LINE_DISTANCES_M)
    x_m, (left, right) = LINE_DISTANCES_M[usable], lines[:, usable]
    downs = (left[:, 1] + right[:, 1]) / 2 / x_m
    rising = np.flatnonzero(np.minimum.accumulate(np.diff(downs, prepend=np.inf) < 0))[::-1]
    if len(rising) < 2:
        return np.zeros((len(down), len(across)), bool)
    first, last = (
        np.interp(down, downs[rising], (y_m / x_m)[rising], np.nan, np.nan)
        for y_m in (left[:, 0] + _INSET_M, right[:, 0] - _INSET_M)
    )
    return np.asarray((across > first) & (across < last))


def _lead_among(boards: Array, lead_m: Array) -> int | None:
    bearing, apart = lead_m[1] / lead_m[0], np.abs(boards[:, 6] / lead_m[0] - 1)
    fitting = np.flatnonzero((boards[:, 0] < bearing) & (bearing < boards[:, 2]) & (apart < _SAME_RANGE))
    return int(fitting[apart[fitting].argmin()]) if len(fitting) else None
