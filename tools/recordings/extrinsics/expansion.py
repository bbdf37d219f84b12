"""The direction of travel from a few consecutive pictures: the focus of expansion of tracks.

Points are normalised image coordinates: ((u - cx) / focal, (v - cy) / focal), right and down.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np
from numpy.typing import NDArray

from selfdrive_e2e.geometry import Camera

Points = NDArray[np.float64]

GRID = (16, 10)
CORNERS_PER_CELL = 3
MIN_TRACKS = 20
MAX_ROUND_TRIP_PX = 0.5  # A track that does not lead back to its start has slipped.
# The bonnet, a burnt-in clock and dirt on the glass would all vote that the camera never turned.
MIN_MOTION_PX = 0.7
NOISE_PX = 0.4
MIN_PARALLAX_PX = 2.0
MIN_TRACKS_EACH_SIDE = 4
MIN_SIDE_SHARE = 0.1  # Of the picture's width from the focus, for a track to count as being on one side.
MIN_SPAN_SHARE = 0.5  # Of the picture's width: more than a vehicle fills at a following distance.


@dataclass(frozen=True)
class Motion:
    """How the camera moved over a window, in its axes half-way through."""

    focus: Points
    turn_rad: float


def find_motion(pictures: Sequence[NDArray[np.uint8]], camera: Camera) -> Motion | None:
    """Return the motion over grey `pictures`, or None unless they show travel forwards."""
    start_px, end_px = _track(pictures)
    moving = np.linalg.norm(end_px - start_px, axis=1) > MIN_MOTION_PX
    centre = np.array([camera.cx, camera.cy])
    start, end = ((px[moving] - centre) / camera.focal_px for px in (start_px, end_px))
    return fit_motion(start, end, camera)


def fit_motion(start: Points, end: Points, camera: Camera) -> Motion | None:
    """Fit a rotation and a focus to tracks, of which many may be wrong or on other vehicles."""
    if len(start) < MIN_TRACKS:
        return None
    noise = NOISE_PX / camera.focal_px
    guess = _five_point(start, end, noise)
    if guess is None:
        return None
    state = _refine(guess, start, end, noise)
    return Motion(focus=state[3:], turn_rad=float(state[1])) if _is_travel(state, start, end, camera) else None


def _is_travel(state: Points, start: Points, end: Points, camera: Camera) -> bool:
    """Whether the tracks that fit `state` look like scenery seen from a car going forwards."""
    across, along = _flow_about_focus(state, start, end)
    parallax = (np.abs(across) < 3 * NOISE_PX / camera.focal_px) & (np.abs(along) > MIN_PARALLAX_PX / camera.focal_px)
    outward = parallax & (along > 0)
    if outward.sum() < max(MIN_TRACKS, parallax.sum() / 2):
        return False
    # A nearing vehicle has a focus of its own, but only scenery streams past on both sides of the picture.
    leftmost, rightmost = np.sort(end[outward, 0] - state[3])[[MIN_TRACKS_EACH_SIDE - 1, -MIN_TRACKS_EACH_SIDE]]
    width = camera.width / camera.focal_px
    return bool(min(-leftmost, rightmost) > MIN_SIDE_SHARE * width and rightmost - leftmost > MIN_SPAN_SHARE * width)


def _track(pictures: Sequence[NDArray[np.uint8]]) -> tuple[Points, Points]:
    """Follow corners from the last picture back to the first.

    Backwards, the scene shrinks towards the focus, so no track leaves the picture.
    """
    end = here = _spread_corners(pictures[-1])
    for later, earlier in zip(pictures[:0:-1], pictures[-2::-1], strict=True):
        if not len(here):
            break
        there, found = _flow(later, earlier, here)
        back, found_back = _flow(earlier, later, there)
        keep = found & found_back & (np.linalg.norm(back - here, axis=1) < MAX_ROUND_TRIP_PX)
        end, here = end[keep], there[keep]
    return here.astype(np.float64), end.astype(np.float64)


def _spread_corners(picture: NDArray[np.uint8]) -> NDArray[np.float32]:
    """The best few corners of each grid cell, so that one well-marked lorry cannot outvote the scenery."""
    found = cv2.goodFeaturesToTrack(picture, 0, 0.002, 9, blockSize=5)
    corners = np.asarray([] if found is None else found, np.float32).reshape(-1, 2)
    cells = (corners * GRID / picture.shape[::-1]).astype(int) @ [1, GRID[0]]
    by_cell = np.argsort(cells, kind="stable")
    rank = np.arange(len(cells)) - np.searchsorted(cells[by_cell], cells[by_cell])
    return corners[by_cell[rank < CORNERS_PER_CELL]]


def _flow(
    source: NDArray[np.uint8], target: NDArray[np.uint8], points: NDArray[np.generic]
) -> tuple[NDArray[np.float32], NDArray[np.bool_]]:
    start = points.astype(np.float32)
    moved, found, _ = cv2.calcOpticalFlowPyrLK(source, target, start, start.copy(), winSize=(13, 13), maxLevel=3)
    return np.asarray(moved, np.float32).reshape(-1, 2), found.ravel().astype(bool)


def _five_point(start: Points, end: Points, noise: float) -> Points | None:
    """A state (rotation vector, focus) from the five-point algorithm."""
    essential, _ = cv2.findEssentialMat(start, end, np.eye(3), cv2.USAC_DEFAULT, 0.999, 1.5 * noise)
    if essential is None or essential.shape != (3, 3):
        return None
    first, second, translation = cv2.decomposeEssentialMat(essential)
    end_from_start = max(first, second, key=lambda rotation: float(np.trace(rotation)))
    direction = translation.ravel()
    if abs(direction[2]) < 0.5:  # Sideways: crossing traffic, or not a forward camera.
        return None
    return np.concatenate([cv2.Rodrigues(end_from_start)[0].ravel(), direction[:2] / direction[2]])


def _refine(state: Points, start: Points, end: Points, noise: float) -> Points:
    """Gauss-Newton on the flow across the rays from the focus, under a Cauchy loss."""
    nudge = 1e-6
    for _ in range(12):
        error = _flow_about_focus(state, start, end)[0]
        nudged = [_flow_about_focus(state + d, start, end)[0] for d in nudge * np.eye(5)]
        jacobian = (np.stack(nudged, axis=1) - error[:, None]) / nudge
        root_weight = 1 / np.hypot(1, error / noise)
        step = np.linalg.lstsq(jacobian * root_weight[:, None], -error * root_weight, rcond=None)[0]
        state = state + step
        if np.abs(step).max() < 2e-5:
            break
    return state


def _flow_about_focus(state: Points, start: Points, end: Points) -> tuple[Points, Points]:
    """Split each track, less the rotation, into flow across and along its ray from the focus.

    Both ends are turned to the attitude half-way, where the chord of a bend points straight ahead.
    """
    half_turn = np.asarray(cv2.Rodrigues(state[:3] / 2)[0], np.float64)
    before, after = _turned(start, half_turn), _turned(end, half_turn.T)
    flow, ray = after - before, (before + after) / 2 - state[3:]
    length = np.maximum(np.linalg.norm(ray, axis=1), 1e-3)
    across = flow[:, 0] * ray[:, 1] - flow[:, 1] * ray[:, 0]
    return across / length, np.sum(flow * ray, axis=1) / length


def _turned(points: Points, rotation: Points) -> Points:
    rays = points @ rotation[:, :2].T + rotation[:, 2]
    return rays[:, :2] / rays[:, 2:]
