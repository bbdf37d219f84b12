"""Follow vehicles through a clip: the detector on keyframes, and optical flow between them."""

from collections.abc import Callable
from dataclasses import dataclass, field

import cv2
import numpy as np
from scipy.optimize import linear_sum_assignment

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.drives.labelling.view import Views, rgb_from_i420

Detect = Callable[[Array], Array]  # as `Detector`

KEYFRAME_EVERY = 2
MIN_WIDTH_PX = 9
_START_SCORE, _CREDIBLE_SCORE = 0.5, 0.8  # of one detection, and of all a track's together
_COAST_FRAMES, _BLIND_FRAMES = 12, 4  # how long a track outlives its detections, and how much of that without flow
_MAX_MISMATCH = 1.0
_GRID = np.stack(np.meshgrid(*[np.linspace(0.18, 0.82, 6)] * 2), axis=-1).reshape(-1, 2)
_MIN_POINTS = 8


@dataclass(frozen=True, eq=False)
class Track:
    """A row for each frame from `first`."""

    first: int
    boxes_px: Array  # left, top, right, bottom
    scores: Array  # NaN where the box was followed and not detected
    growths: Array  # the logarithm of its size over that in the frame before, by flow; NaN if that failed
    heavy: float  # the share of its detections that say bus or truck,
    two_wheeled: float  # and bicycle or motorcycle

    @property
    def frames(self) -> Array:
        return self.first + np.arange(len(self.boxes_px))


@dataclass(eq=False)
class _Growing:
    first: int
    boxes_px: list[Array]
    growths: list[float]
    detections: dict[int, Array] = field(default_factory=dict)  # by row

    def follow(self, before: Array, after: Array) -> None:
        box_px, growth = _flow(before, after, self.boxes_px[-1], self._coasted())
        self.boxes_px.append(box_px)
        self.growths.append(growth)

    def correct(self, detection: Array) -> None:
        """Flow's drift since the last detection is shared out over the frames between."""
        last, now = max(self.detections), len(self.boxes_px) - 1
        drift = _linear(detection[:4]) - _linear(self.boxes_px[now])
        for row in range(last + 1, now + 1):
            self.boxes_px[row] = _box(_linear(self.boxes_px[row]) + drift * (row - last) / (now - last))
        self.detections[now] = detection

    def is_credible(self) -> bool:
        return bool(sum(detection[4] for detection in self.detections.values()) > _CREDIBLE_SCORE)

    def is_lost(self) -> bool:
        unseen = self.growths[max(self.detections) + 1 :]
        return len(unseen) >= _COAST_FRAMES or np.isnan(unseen).sum() >= _BLIND_FRAMES

    def finished(self) -> Track:
        """It ends before the first keyframe that never found it again."""
        count = min(max(self.detections) + KEYFRAME_EVERY, len(self.boxes_px))
        scores, found = np.full(count, np.nan), np.array(list(self.detections.values()))
        scores[list(self.detections)] = found[:, 4]
        heavy, two_wheeled = found[:, 5:].mean(axis=0).tolist()
        return Track(
            self.first, np.array(self.boxes_px[:count]), scores, np.array(self.growths[:count]), heavy, two_wheeled
        )

    def _coasted(self) -> Array:
        now, before = _linear(self.boxes_px[-1]), _linear(self.boxes_px[max(len(self.boxes_px) - 3, 0)])
        step = (now - before) / min(max(len(self.boxes_px) - 1, 1), 2)
        return _box(now + step * min(1, 0.4 * now[0] / max(abs(step[0]), 1e-9)))


def track_vehicles(views: Views, detect: Detect) -> list[Track]:
    """`views` are of one unbroken run of frames."""
    live: list[_Growing] = []
    lost: list[_Growing] = []
    for frame, picture in enumerate(views.pictures):
        for track in live:
            track.follow(views.lumas[frame - 1], views.lumas[frame])
        if frame % KEYFRAME_EVERY and frame < len(views.pictures) - 1:
            continue
        found = detect(rgb_from_i420(picture))
        found = found[found[:, 2] - found[:, 0] >= MIN_WIDTH_PX]
        costs = np.array([_mismatch(track, found) for track in live]).reshape(len(live), len(found))
        new = found[:, 4] >= _START_SCORE
        for row, column in zip(*linear_sum_assignment(np.minimum(costs, _MAX_MISMATCH)), strict=True):
            if costs[row, column] < _MAX_MISMATCH:
                live[row].correct(found[column])
                new[column] = False
        lost += [track for track in live if track.is_lost()]
        live = [track for track in live if not track.is_lost()]
        live += [_Growing(frame, [detection[:4]], [np.nan], {0: detection}) for detection in found[new]]
    return [track.finished() for track in lost + live if track.is_credible()]


def _linear(box_px: Array) -> Array:
    """One, the middle's column and row, and the height, each over the width: a steady motion changes them steadily."""
    left, top, right, bottom = box_px
    return np.array([1, (left + right) / 2, (top + bottom) / 2, bottom - top]) / (right - left)


def _box(linear: Array) -> Array:
    width_px = 1 / max(linear[0], 1e-4)
    middle_px, half_px = linear[1:3] * width_px, np.array([1, max(linear[3], 0.1)]) * width_px / 2
    return np.r_[middle_px - half_px, middle_px + half_px]


def _mismatch(track: _Growing, found: Array) -> Array:
    box_px = track.boxes_px[-1]
    size_px, sizes_px = box_px[2:] - box_px[:2], found[:, 2:4] - found[:, :2]
    apart = (found[:, :2] + sizes_px / 2 - box_px[:2] - size_px / 2) / np.sqrt(size_px * sizes_px)
    mismatch = 1.5 * np.linalg.norm(apart, axis=1) + np.abs(np.log(sizes_px / size_px)).sum(axis=1)
    return np.asarray(mismatch * 0.6 + 0.3 if np.isnan(track.growths[-1]) else mismatch)


def _flow(before: Array, after: Array, box_px: Array, guess_px: Array) -> tuple[Array, float]:
    """Median flow (Kalal et al., 2010), on a patch of one size whatever the range. Failing that, the guess."""
    middle_px, size_px = (box_px[:2] + box_px[2:]) / 2, box_px[2:] - box_px[:2]
    zoom, side = min(48 / size_px.max(), 2.0), 128
    corner_px = middle_px - side / 2 / zoom
    patch_from_picture = np.c_[zoom * np.eye(2), -zoom * corner_px]
    first, second = (
        cv2.warpAffine(luma, patch_from_picture, (side, side), borderMode=cv2.BORDER_REPLICATE)
        for luma in (before, after)
    )
    points = ((box_px[:2] + _GRID * size_px - corner_px) * zoom).astype(np.float32)
    there, went, _ = cv2.calcOpticalFlowPyrLK(first, second, points, points.copy(), winSize=(11, 11), maxLevel=2)
    back, came, _ = cv2.calcOpticalFlowPyrLK(second, first, there, there.copy(), winSize=(11, 11), maxLevel=2)
    sound = np.logical_and(went, came).ravel() & (np.linalg.norm(back - points, axis=1) < 0.5)
    if sound.sum() < _MIN_POINTS:
        return guess_px, np.nan
    points, there = points[sound], there[sound]
    spans, new_spans = (np.linalg.norm(one[:, None] - one, axis=-1) for one in (points, there))
    far = spans >= np.median(spans)
    scale = float(np.median(new_spans[far] / spans[far]))
    shifts = there - side / 2 - scale * (points - side / 2)
    shift = np.median(shifts, axis=0)
    if not 0.6 < scale < 1.6 or np.median(np.linalg.norm(shifts - shift, axis=1)) > 1.5:
        return guess_px, np.nan
    middle_px = middle_px + shift / zoom
    return np.r_[middle_px - scale * size_px / 2, middle_px + scale * size_px / 2], float(np.log(scale))
