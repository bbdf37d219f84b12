"""Estimate a camera's pitch and yaw from its own footage, by geometry alone."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Literal, Self

import cv2
import numpy as np
from numpy.typing import NDArray

from selfdrive_e2e.frames import Frame
from selfdrive_e2e.geometry import Camera
from selfdrive_e2e.recordings.extrinsics.expansion import Points, find_motion
from selfdrive_e2e.recordings.extrinsics.vanishing import find_vanishing_point

Grey = NDArray[np.uint8]
Method = Literal["focus_of_expansion", "vanishing_point"]

WORKING_PIXELS = 960 * 540
MIN_GAP_NS, MAX_GAP_NS = 70_000_000, 350_000_000  # Between pictures that are tracked.
PICTURES_PER_WINDOW = 4
ENOUGH_MOTIONS = 40
MAX_WINDOWS = 150
WINDOWS_PER_LINE_SEARCH = 3
MIN_MOTIONS = 4
MIN_MOTIONS_IN_BENDS = 15  # A lorry drifting across the view mimics a bend, but not for this long.
# A camera ahead of the rear axle slides sideways in a turn, so bends count only when there is little else.
MAX_STRAIGHT_RPS, MAX_BEND_RPS = math.radians(2.0), math.radians(10.0)
MAX_ERROR_RAD = math.radians(0.5)
MAX_SCATTER_RAD = math.radians(2.5)


@dataclass(frozen=True)
class Extrinsics:
    """openpilot's calibration angles: pitch > 0 looks down at the road, yaw > 0 to its left."""

    pitch_rad: float
    yaw_rad: float
    method: Method
    samples: int
    standard_error_rad: float | None  # From the scatter of the samples; blind to a common bias.

    @classmethod
    def of(cls, ahead: Points, method: Method, samples: int, standard_error_rad: float | None) -> Self:
        """`ahead` is where straight ahead appears: right and down, in focal lengths."""
        right, down = ahead
        return cls(-math.atan2(down, math.hypot(1, right)), math.atan(right), method, samples, standard_error_rad)


def estimate_extrinsics(runs: Iterable[Iterable[Frame]]) -> list[Extrinsics]:
    """Return what each method finds in unbroken runs of frames, the more trusted first.

    The list is empty when the footage shows neither travel nor road lines.
    """
    foci: list[Points] = []
    foci_in_bends: list[Points] = []
    vanishing_points: list[Points] = []
    windows = (window for run in runs for window in windows_of(run))
    for count, window in enumerate(windows):
        pictures, camera, unflip = _canonical(*shrunk(window))
        span_s = (window[-1].time_ns - window[0].time_ns) / 1e9
        motion = find_motion(pictures, camera) if len(pictures) > 1 else None
        turn_rps = abs(motion.turn_rad) / span_s if motion else 0.0
        straight = turn_rps < MAX_STRAIGHT_RPS
        if motion and turn_rps < MAX_BEND_RPS:
            (foci if straight else foci_in_bends).append(motion.focus * unflip)
        if straight and (count % WINDOWS_PER_LINE_SEARCH == 0 or len(pictures) == 1):
            point = find_vanishing_point(pictures[0], camera)
            if point is not None:
                vanishing_points.append(point * unflip)
        if len(foci) >= ENOUGH_MOTIONS or count >= MAX_WINDOWS:
            break
    if len(foci) < 2 * MIN_MOTIONS and len(foci_in_bends) >= MIN_MOTIONS_IN_BENDS:
        foci += foci_in_bends
    by_motion = _consensus(foci, "focus_of_expansion") if len(foci) >= MIN_MOTIONS else None
    by_lines = _consensus(vanishing_points, "vanishing_point") if vanishing_points else None
    return [estimate for estimate in (by_motion, by_lines) if estimate is not None]


def windows_of(run: Iterable[Frame]) -> Iterator[list[Frame]]:
    """Cut a run into windows to track through. A frame with no near neighbour is a window of its own."""
    window: list[Frame] = []
    unused = True
    for frame in run:
        gap_ns = frame.time_ns - window[-1].time_ns if window else MIN_GAP_NS
        if gap_ns > MAX_GAP_NS:
            yield window
            window, unused = [], True
        if gap_ns >= MIN_GAP_NS:
            window.append(frame)
        if len(window) == PICTURES_PER_WINDOW:
            yield window
            window, unused = window[-1:], False
    if window and unused:
        yield window


def shrunk(window: list[Frame]) -> tuple[list[Grey], Camera]:
    camera = window[0].camera
    scale = min(1.0, math.sqrt(WORKING_PIXELS / (camera.width * camera.height)))
    resized = (cv2.resize(frame.y, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA) for frame in window)
    pictures = [np.asarray(picture, np.uint8) for picture in resized]
    cx, cy = ((centre + 0.5) * scale - 0.5 for centre in (camera.cx, camera.cy))
    height, width = pictures[0].shape
    return pictures, Camera(width, height, camera.focal_px * scale, cx, cy)


def _canonical(pictures: list[Grey], camera: Camera) -> tuple[list[Grey], Camera, Points]:
    """Put the brighter half on the left, and return the factors that undo this for a point.

    Footage and its mirror image then become the same pictures, so no left-to-right habit of the
    detectors can turn into a steering bias.
    """
    half = camera.width // 2
    if pictures[0][:, :half].sum() >= pictures[0][:, -half:].sum():
        return pictures, camera, np.array([1.0, 1.0])
    cx = camera.width - 1 - camera.cx
    mirrored = Camera(camera.width, camera.height, camera.focal_px, cx, camera.cy)
    return [np.ascontiguousarray(p[:, ::-1]) for p in pictures], mirrored, np.array([-1.0, 1.0])


def _consensus(samples: list[Points], method: Method) -> Extrinsics | None:
    """Average the samples near the median, or return None if they do not agree."""
    points = np.array(samples)
    distances = np.linalg.norm(points - np.median(points, axis=0), axis=1)
    scatter = float(np.median(distances))
    near = points[distances <= 2.5 * scatter + 1e-9]
    error = float(near.std(axis=0, ddof=1).max() / math.sqrt(len(near))) if len(near) > 1 else None
    if scatter > MAX_SCATTER_RAD or (error or 0.0) > MAX_ERROR_RAD:
        return None
    return Extrinsics.of(near.mean(axis=0), method, len(near), error)
