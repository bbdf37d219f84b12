"""Trace lines in the map of paint, and say for each frame which of them bound which lane."""

from dataclasses import dataclass

import cv2
import numpy as np

from selfdrive_e2e.drives.drive import LABEL_SHAPES, Array
from selfdrive_e2e.drives.labelling.paint import CELL_M, OFFSETS_M
from selfdrive_e2e.drives.labelling.path import STEP_M, DrivenPath
from selfdrive_e2e.drives.labelling.smoothing import smoothed
from selfdrive_e2e.grids import LINE_DISTANCES_M

LANE_WIDTHS_M = (2.3, 4.9)
_WINDOW_M = 20.0  # longer than a dash and its gap
_SLOPES = np.array([0, 0.012, 0.025, 0.04, 0.06, 0.085, 0.12])  # of a line against our path, as in a lane change
_START_SHARE, _KEEP_SHARE = 0.15, 0.06  # of a window that is paint
_MAX_GAP_M, _MIN_PAINT_M, _MIN_LENGTH_M = 16.0, 4.0, 12.0  # an arrow or a letter is shorter
_BESIDE_M = 0.5  # nearer stripes are one line
_UNDER_THE_CAR_M = 0.7
_MIN_DASH_ROWS = 3
_MAX_WOBBLE_M, _MAX_CLEAN_WOBBLE_M = 0.04, 0.07  # snow and kerbs wobble, and so does a double line with one dashed
_CLEAN = 0.08  # as clutter, on both sides
_MIN_STRENGTH = 0.55  # of its plainer paint: tyres polish fainter stripes
_MAX_CLUTTER = 0.35  # paint on our side of a line, over that on it: grass and snow are stripes everywhere
_STARTS_WITHIN_M, _REACH_M = 14.0, 100.0
_MAX_LONE_OFFSET_M, _MAX_OFFSET_M = 2.3, 3.4
_USUAL_WIDTH_M, _WIDTH_TOLERANCE_M = 3.5, 0.45


@dataclass(frozen=True, eq=False)
class Line:
    stations_m: Array
    offsets_m: Array


def trace_lines(paint: Array) -> list[Line]:
    """The plainest first."""
    # A shadow's edge or a post crosses the road, where paint runs along it.
    known = cv2.morphologyEx(np.nan_to_num(paint).astype(np.float32), cv2.MORPH_OPEN, np.ones((_MIN_DASH_ROWS, 1)))
    unclaimed = known.copy()
    shares, slopes = _best_slopes(known)
    lines, beside = [], round(_BESIDE_M / CELL_M)
    seeds = np.argwhere((shares > _START_SHARE) & (shares >= cv2.dilate(shares, np.ones((9, 9)))))
    for row, column in seeds[np.argsort(-shares[tuple(seeds.T)], kind="stable")].tolist():
        if shares[row, column] > _START_SHARE:
            before, after = (_follow(shares, slopes, row, column, step) for step in (-1, 1))
            columns = np.array([*before[::-1], column, *after])
            rows = row - len(before) + np.arange(len(columns))
            around = np.clip(
                np.round(columns).astype(int)[:, None] + np.arange(-beside, beside + 1), 0, known.shape[1] - 1
            )
            band = rows[:, None], around
            if line := _fitted(rows, around, unclaimed[band], known[band]):
                lines.append(line)
                unclaimed[band] = 0
            shares[band] = 0
    return lines


def lane_labels(lines: list[Line], path: DrivenPath) -> dict[str, Array]:
    """`lane_lines`, `lane_line_probs` and `road_prob`. An unseen line may still be there, so it is unknown."""
    curves = np.full((len(path.poses), *LABEL_SHAPES["lane_lines"]), np.nan)
    for frame, here_m in enumerate(path.frame_stations_m):
        near = [
            one for one in lines if one.stations_m[0] < here_m + _STARTS_WITHIN_M and one.stations_m[-1] > here_m + 8
        ]
        offsets_m = np.array([np.interp(here_m, line.stations_m, line.offsets_m) for line in near])
        for slot, number in _slots(offsets_m).items():
            curves[frame, slot] = _in_camera(near[number], path, frame)
    probs = np.where(np.isfinite(curves).any(axis=(2, 3)), 1.0, np.nan)
    return {"lane_lines": curves, "lane_line_probs": probs, "road_prob": np.fmax(probs[:, 1], probs[:, 2])}


def _best_slopes(paint: Array) -> tuple[Array, Array]:
    """For each cell, the most paint along any straight window through it, and that window's columns a row."""
    half = round(_WINDOW_M / STEP_M / 2)
    along, best, best_slopes = np.arange(-half, half + 1)[:, None], np.zeros_like(paint), np.zeros_like(paint)
    for slope in np.unique(np.r_[_SLOPES, -_SLOPES]) * STEP_M / CELL_M:
        reach = int(abs(slope) * half) + 3
        kernel = np.maximum(2 - np.abs(np.arange(-reach, reach + 1) - slope * along), 0)
        kernel *= (1 - 0.15 * abs(slope)) / kernel.sum()
        shares = cv2.filter2D(paint, -1, kernel, borderType=cv2.BORDER_CONSTANT)
        best_slopes[shares > best] = slope
        best = np.maximum(best, shares)
    return best, best_slopes


def _follow(shares: Array, slopes: Array, row: int, start: int, step: int) -> list[float]:
    """Columns, row by row from the seed's neighbour, to where the paint ends."""
    columns: list[float] = []
    column, slope, kept = float(start), float(slopes[row, start]), 0
    while 0 <= (row := row + step) < len(shares) and (len(columns) - kept) * STEP_M < _MAX_GAP_M - _WINDOW_M / 2:
        column += step * slope
        if not 3 <= (nearest := round(column)) < shares.shape[1] - 3:
            break
        peak = nearest - 3 + int(shares[row, nearest - 3 : nearest + 4].argmax())
        if shares[row, peak] > _KEEP_SHARE:
            column, slope = column + 0.3 * (peak - column), slope + 0.2 * (float(slopes[row, peak]) - slope)
            kept = len(columns) + 1
        columns.append(column)
    return columns[:kept]


def _fitted(rows: Array, columns: Array, paint: Array, all_paint: Array) -> Line | None:
    """A smooth line through the paint in a band (rows, cells) along a trace, if that is a lane line."""
    middle = paint.shape[1] // 2
    core = slice(middle - 4, middle + 5)
    strengths, amounts = paint[:, core].max(axis=1), paint[:, core].sum(axis=1)
    painted = np.flatnonzero(strengths > 0.25)
    if len(painted) * STEP_M < _MIN_PAINT_M or np.ptp(painted) * STEP_M < _MIN_LENGTH_M:
        return None
    inside = np.where(OFFSETS_M[columns[:, :1]] < 0, all_paint[:, -3:], all_paint[:, :3]).mean()
    if inside > _MAX_CLUTTER * (on_it := paint[:, middle - 1 : middle + 2].mean()):
        return None
    if np.percentile(strengths[painted], 75) < _MIN_STRENGTH:
        return None
    offsets_m = (paint * OFFSETS_M[columns])[:, core].sum(axis=1) / np.where(strengths > 0.25, amounts, np.nan)
    span = slice(painted[0], painted[-1] + 1)
    measured_m = offsets_m[span]
    offsets_m = smoothed(measured_m, 0.04 / np.maximum(strengths[span], 0.25), 2, 0.004 * STEP_M**2)
    clean = max(all_paint[:, :3].mean(), all_paint[:, -3:].mean()) < _CLEAN * on_it
    wobble_m = np.nanmean(np.abs(measured_m - offsets_m))
    if wobble_m > (_MAX_CLEAN_WOBBLE_M if clean else _MAX_WOBBLE_M) or np.isfinite(measured_m).mean() < _START_SHARE:
        return None
    if np.mean(np.abs(offsets_m) < _UNDER_THE_CAR_M) > 0.7:  # a seam, or a lamp's reflection on a wet road
        return None
    return Line(rows[span] * STEP_M, offsets_m)


def _slots(offsets_m: Array) -> dict[int, int]:
    """Line numbers by slot, from 0 for the far left. Lines that make no plausible lanes get none."""
    left, right = (
        sorted(np.flatnonzero(side).tolist(), key=lambda n: abs(offsets_m[n]))
        for side in (offsets_m < 0, offsets_m >= 0)
    )
    width_m = offsets_m[right[0]] - offsets_m[left[0]] if left and right else np.inf
    if width_m < LANE_WIDTHS_M[0]:
        return {}
    slots = {}
    for inner, outer, numbers in ((1, 0, left), (2, 3, right)):
        if numbers and abs(offsets_m[numbers[0]]) < (
            _MAX_OFFSET_M if width_m < LANE_WIDTHS_M[1] else _MAX_LONE_OFFSET_M
        ):
            slots[inner] = numbers[0]
            # A kerb or a rail looks like paint, so a further line must make a lane much like ours.
            usual_m = width_m if width_m < LANE_WIDTHS_M[1] else _USUAL_WIDTH_M
            apart_m = np.abs(offsets_m[numbers[1:2]] - offsets_m[numbers[0]])
            if (np.abs(apart_m - usual_m) < _WIDTH_TOLERANCE_M).any():
                slots[outer] = numbers[1]
    return slots


def _in_camera(line: Line, path: DrivenPath, frame: int) -> Array:
    ahead_m = line.stations_m - path.frame_stations_m[frame]
    near = (ahead_m > -4) & (ahead_m < _REACH_M)
    points_m = path.in_camera(frame, path.points_m(line.stations_m[near], line.offsets_m[near]))
    steps_m = np.diff(points_m, axis=0)
    turned = steps_m[:, 0] <= 0.45 * np.linalg.norm(steps_m, axis=1)  # across the view, y is no function of x
    x_m, *others_m = points_m[: np.append(turned, True).argmax() + 1].T
    return np.array([np.interp(LINE_DISTANCES_M, x_m, values_m, np.nan, np.nan) for values_m in others_m]).T
