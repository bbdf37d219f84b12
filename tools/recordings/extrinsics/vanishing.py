"""The direction of the road in one picture: where its lines and edges meet."""

import cv2
import numpy as np
from numpy.typing import NDArray

from selfdrive_e2e.geometry import Camera
from selfdrive_e2e.recordings.extrinsics.expansion import Points

MIN_SEGMENT_PX = 12.0
MAX_SEGMENTS = 120
SEGMENTS_PAIRED_EACH_SIDE = 20
# On a flat road, a line's run per unit of drop is its sideways offset in camera heights. This
# range keeps the nearby lanes, and drops posts, bumpers and the horizon.
MIN_RUN, MAX_RUN = 0.25, 5.0
END_NOISE_PX = 0.5
BEND_RAD = 0.008  # No road line is quite straight, however sharply it is seen.
# Total length of agreeing segments, in focal lengths. A dashed line may show no more than one dash.
MIN_SUPPORT, MIN_SUPPORT_EACH_SIDE = 0.4, 0.05
MIN_SHARE = 0.35  # Of all slanted segments below the point; clutter agrees by chance less often.
MAX_OFF_AXIS = 0.45


def find_vanishing_point(picture: NDArray[np.uint8], camera: Camera) -> Points | None:
    """Return the point in normalised image coordinates, or None if no road lines agree on one."""
    middles, directions, lengths = _slanted_segments(picture, camera)
    on_left = directions[:, 0] < 0
    lines = np.cross(np.c_[middles, np.ones(len(middles))], np.c_[directions, 0 * lengths])
    left, right = (lines[side][:SEGMENTS_PAIRED_EACH_SIDE] for side in (on_left, ~on_left))
    crossings = np.cross(left[:, None], right[None]).reshape(-1, 3)
    candidates = crossings[:, :2] / crossings[:, 2:]
    candidates = candidates[np.abs(candidates).max(axis=1, initial=0) < MAX_OFF_AXIS]
    if not len(candidates):
        return None
    tolerance_rad = np.hypot(BEND_RAD, 2 * END_NOISE_PX / (lengths * camera.focal_px))

    def agreement(points: Points) -> Points:
        """For each point and segment: 1 if the segment leads up to the point, falling to 0."""
        rays = middles - points[:, None]
        sine = (points @ lines[:, :2].T + lines[:, 2]) / (np.linalg.norm(rays, axis=2) + 1e-9)
        below = rays[..., 1] > 0.4 * lengths * directions[:, 1]
        return np.asarray(below * np.exp(-0.5 * (sine / tolerance_rad) ** 2))

    support = agreement(candidates) * lengths
    point: Points = candidates[np.argmax(support[:, on_left].sum(1) * support[:, ~on_left].sum(1))]
    for _ in range(8):
        miss = tolerance_rad * (np.linalg.norm(middles - point, axis=1) + 1e-3)
        root_weight = np.sqrt(agreement(point[None])[0] * lengths) / miss
        point = np.linalg.lstsq(lines[:, :2] * root_weight[:, None], -lines[:, 2] * root_weight, rcond=None)[0]

    agreed = agreement(point[None])[0] * lengths
    if min(agreed[on_left].sum(), agreed[~on_left].sum()) < MIN_SUPPORT_EACH_SIDE:
        return None
    return point if agreed.sum() > max(MIN_SUPPORT, MIN_SHARE * lengths[middles[:, 1] > point[1]].sum()) else None


def _slanted_segments(picture: NDArray[np.uint8], camera: Camera) -> tuple[Points, Points, Points]:
    """Middles, downward unit directions and lengths of what may be road lines, longest first."""
    found = cv2.createLineSegmentDetector().detect(picture)[0]
    ends_px = np.empty((0, 2, 2)) if found is None else found.reshape(-1, 2, 2).astype(np.float64)
    ends = (ends_px - [camera.cx, camera.cy]) / camera.focal_px
    spans = ends[:, 1] - ends[:, 0]
    spans[spans[:, 1] < 0] *= -1
    lengths = np.linalg.norm(spans, axis=1)
    run, drop = np.abs(spans).T
    keep = (lengths * camera.focal_px > MIN_SEGMENT_PX) & (run > MIN_RUN * drop)
    keep &= run < MAX_RUN * drop
    order = np.flatnonzero(keep)[np.argsort(-lengths[keep])][:MAX_SEGMENTS]
    return ends[order].mean(axis=1), spans[order] / lengths[order, None], lengths[order]
