"""Follow corners through footage, and report where they are about ten times a second."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from selfdrive_e2e.frames import Frame, Plane
from selfdrive_e2e.geometry import Camera

Array = NDArray[Any]
Pixels = NDArray[np.float32]

TRACKING_PIXELS, ROAD_PIXELS = 640 * 400, 960 * 540
MIN_FRAME_GAP_S, MIN_KEYFRAME_GAP_S, MAX_GAP_S = 0.03, 0.09, 0.35
CELLS = 420  # At most one new corner in each, so that a busy tree cannot outvote the rest of the view.
MIN_CORNERNESS = 2e-4
MAX_ROUND_TRIP_PX = 0.5
STILL_PX, MOVING_PX = 0.2, 1.0
_WINDOW_PX = 13
_FAINT, _EDGE_SHARE = 2.0, 0.3
_GRAIN = 30.0
_STOP = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 12, 0.02)


@dataclass(frozen=True, eq=False)
class Matches:
    """Corners seen in two keyframes running, in the pixels of `camera`."""

    ids: NDArray[np.int64]
    before_px: Array
    after_px: Array
    sharpness: Array  # (matches, 2, 2): scales an error by how well the corner is pinned down in each direction
    camera: Camera
    gap_s: float
    standing: bool  # The sides of the view, which sweep past a moving car, did not move.

    def __len__(self) -> int:
        return len(self.ids)

    def only(self, kept: Array) -> "Matches":
        fields = self.ids, self.before_px, self.after_px, self.sharpness
        ids, before_px, after_px, sharpness = (each[kept] for each in fields)
        return replace(self, ids=ids, before_px=before_px, after_px=after_px, sharpness=sharpness)


@dataclass(frozen=True, eq=False)
class Keyframe:
    time_s: float
    picture: Plane
    camera: Camera  # of `picture`
    matches: Matches | None  # With the keyframe before. None at the start, and after a gap.


def keyframes(frames: Iterable[Frame]) -> Iterator[Keyframe]:
    tracker, last_s, keyframe_s = None, -math.inf, -math.inf
    for frame in frames:
        time_s = frame.time_ns / 1e9
        if 0 <= time_s - last_s < MIN_FRAME_GAP_S:
            continue
        picture, camera = shrunk(frame.y, frame.camera, ROAD_PIXELS)
        small, small_camera = shrunk(picture, camera, TRACKING_PIXELS)
        if tracker is None or not 0 < time_s - last_s <= MAX_GAP_S:
            tracker, keyframe_s = _Tracker(small, small_camera), time_s
            yield Keyframe(time_s, picture, camera, None)
        else:
            tracker.follow(small)
            if time_s - keyframe_s >= MIN_KEYFRAME_GAP_S:
                yield Keyframe(time_s, picture, camera, tracker.matches(time_s - keyframe_s))
                keyframe_s = time_s
        last_s = time_s


def shrunk(picture: Plane, camera: Camera, most_pixels: int) -> tuple[Plane, Camera]:
    scale = math.sqrt(most_pixels / (camera.width * camera.height))
    if scale > 0.9:
        return np.array(picture), camera
    small = np.asarray(cv2.resize(picture, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA), np.uint8)
    cx, cy = ((centre + 0.5) * scale - 0.5 for centre in (camera.cx, camera.cy))
    return small, Camera(small.shape[1], small.shape[0], camera.focal_px * scale, cx, cy)


class _Tracker:
    def __init__(self, picture: Plane, camera: Camera) -> None:
        self._camera, self._picture = camera, _evened(picture)
        self._cell_px = max(8, round(math.sqrt(picture.size / CELLS)))
        self._ids, self._next_id = np.zeros(0, np.int64), 0
        self._at = self._flow = self._at_keyframe = np.zeros((0, 2), np.float32)
        self._replenish()

    def follow(self, picture: Plane) -> None:
        before, self._picture = self._picture, _evened(picture)
        if not len(self._ids):
            return
        there, found = _flow(before, self._picture, self._at, self._at + self._flow, 3)
        back, returned = _flow(self._picture, before, there, self._at.copy(), 1)
        margin = _WINDOW_PX // 2
        inside = ((there >= margin) & (there < np.array(picture.shape[::-1]) - margin)).all(axis=1)
        good = found & returned & inside & (np.linalg.norm(back - self._at, axis=1) < MAX_ROUND_TRIP_PX)
        self._flow, self._at = (there - self._at)[good], there[good]
        self._ids, self._at_keyframe = self._ids[good], self._at_keyframe[good]

    def matches(self, gap_s: float) -> Matches:
        before, after, camera = self._at_keyframe.astype(float), self._at.astype(float), self._camera
        moved_px = np.linalg.norm(after - before, axis=1)
        across, high = (after[:, 0] - camera.cx) / camera.width, after[:, 1] < 0.75 * camera.height
        sides = [moved_px[high & (side * across > 0.12)] for side in (-1, 1)]
        standing = sum(map(len, sides)) >= 8 and all(
            len(side) >= 2 and (side < 1.5 * STILL_PX).mean() > 0.4 for side in sides
        )
        standing = standing and bool((moved_px[high] < 1.5 * STILL_PX).mean() > 0.6)
        # A bonnet, a sticker or a date stamp stays put while the world moves.
        # So, nearly, does the grain of a dark sky, which a codec copies from frame to frame.
        sharpness, strength = _sharpness(self._picture, after)
        least_px = np.where(strength < _GRAIN, MOVING_PX, STILL_PX)
        free = moved_px > (least_px if not standing and (moved_px > MOVING_PX).sum() >= 8 else -1)
        matches = Matches(self._ids, before, after, sharpness, camera, gap_s, standing).only(free)
        self._replenish()
        return matches

    def _replenish(self) -> None:
        cell, margin = self._cell_px, _WINDOW_PX // 2 + 1
        cornerness = np.asarray(cv2.cornerMinEigenVal(self._picture, 5))
        cornerness[cornerness < cv2.dilate(cornerness, np.ones((3, 3), np.uint8))] = 0
        cornerness[:margin] = cornerness[-margin:] = cornerness[:, :margin] = cornerness[:, -margin:] = 0
        rows, columns = (-(-side // cell) for side in cornerness.shape)
        cornerness = np.pad(
            cornerness, ((0, rows * cell - cornerness.shape[0]), (0, columns * cell - cornerness.shape[1]))
        )
        cells = cornerness.reshape(rows, cell, columns, cell).swapaxes(1, 2).reshape(rows * columns, -1)
        taken, oldest = np.unique((self._at // cell).astype(int) @ [1, columns], return_index=True)
        cells[taken] = 0
        fresh = np.flatnonzero(cells.max(axis=1) > MIN_CORNERNESS)
        down, right = np.divmod(cells[fresh].argmax(axis=1), cell)
        corners = np.column_stack([fresh % columns * cell + right, fresh // columns * cell + down]).astype(np.float32)
        kept = np.sort(oldest)
        at, flow = self._at[kept], self._flow[kept]
        guess = np.tile(np.median(flow, axis=0), (len(corners), 1)) if len(flow) else np.zeros_like(corners)
        self._ids = np.r_[self._ids[kept], self._next_id + np.arange(len(corners))]
        self._at = self._at_keyframe = np.r_[at, corners]
        self._flow, self._next_id = np.r_[flow, guess], self._next_id + len(corners)


def _evened(picture: Plane) -> Plane:
    """Local contrast alone, so that changes of exposure and of shade do not read as motion."""
    grey = picture.astype(np.float32)
    around = cv2.blur(grey, (21, 21))
    contrast = cv2.divide(cv2.subtract(grey, around), around + np.float32(40), scale=200)
    return np.asarray(cv2.convertScaleAbs(cv2.max(contrast, -128.0), beta=128), np.uint8)


def _sharpness(picture: Plane, at_px: Array) -> tuple[Array, Array]:
    """A point on a line may slide along it, and a faint one may go anywhere. Also each one's mean squared slope."""
    reach = np.arange(_WINDOW_PX) - _WINDOW_PX // 2
    columns, rows = at_px.astype(int).T
    patches = picture[(rows[:, None] + reach)[:, :, None], (columns[:, None] + reach)[:, None]].astype(float)
    slopes = np.stack(np.gradient(patches, axis=(2, 1)), axis=1).reshape(len(at_px), 2, _WINDOW_PX**2)
    strengths, directions = np.linalg.eigh(slopes @ slopes.swapaxes(1, 2) / _WINDOW_PX**2)
    strengths = np.maximum(strengths, 0)
    trust = strengths / (strengths + _FAINT + _EDGE_SHARE * (strengths[:, 1:] - strengths[:, :1]))
    return np.asarray(np.sqrt(trust)[..., None] * directions.swapaxes(1, 2)), strengths.sum(axis=1)


def _flow(first: Plane, second: Plane, at: Pixels, guess: Pixels, levels: int) -> tuple[Pixels, NDArray[np.bool_]]:
    there, found, _ = cv2.calcOpticalFlowPyrLK(
        first,
        second,
        at,
        guess,
        winSize=(_WINDOW_PX, _WINDOW_PX),
        maxLevel=levels,
        criteria=_STOP,
        flags=cv2.OPTFLOW_USE_INITIAL_FLOW,
    )
    return np.asarray(there, np.float32), found[:, 0] == 1
