"""Find the focal length and the radial distortion from footage that turns.

In a turn, the edges of a wide lens's view move faster than its middle, and along curves. Each stretch of turning is
adjusted with the lens left free, and the lens is believed only if those stretches agree.
"""

import heapq
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import compress, islice

import cv2
import numpy as np

from selfdrive_e2e.frames import Frame, Plane
from selfdrive_e2e.geometry import Camera
from selfdrive_e2e.recordings.localiser.adjustment import Adjusted, Belief
from selfdrive_e2e.recordings.localiser.optics import LENS_TERMS, PINHOLE, Optics
from selfdrive_e2e.recordings.localiser.survey import Window, survey, windows
from selfdrive_e2e.recordings.localiser.tracking import Array
from selfdrive_e2e.recordings.timing import Shot

SURE_FOCAL_SIGMA, ROUGH_FOCAL_SIGMA = 0.025, 0.15  # as shares of it
MIN_WINDOWS, FITTED_WINDOWS, TRACKED_WINDOWS = 3, 12, 36
_INTERVALS, _TURNING_MPS = 16, 4.0
_NOISE_FACTOR = 0.4  # Only the best tracks show so slight an effect.
MIN_PAN_WIDTHS_PER_S = 0.04
MIN_VIEW_DEG, MAX_VIEW_DEG = 12.0, 190.0  # A picture that only slides, as in an editor's pan, fits an endless lens.
_LEAST_BEND, _MOST_PINCUSHION = 0.01, 0.1
_GLANCE_NS, _THUMBNAIL_PX, _CALM_GLANCES = 90_000_000, 192, 4
_START_FOCALS = (0.6, 1.2, 2.4)  # in half diagonals
_FREE_SIGMA, _HELD_SIGMA = np.array([0.5, 0.3, 0.1]), np.array([0.03, 0.01, 0.005])
_AIM_SIGMA = np.array([0.12, 0.03])  # In a tight turn the camera travels well to the inside of where the car points.
_WEAKEST_KEPT = 1.6
_LENS_SIGMA = np.array([1.0, 0.3, 0.06])
_LEAST_WINDOW_SIGMA = np.array([0.025, 0.01, 0.005])  # A rolling shutter, or a lens off centre, errs no less.


@dataclass(frozen=True, eq=False)
class FoundLens:
    optics: Optics
    sigma: Array  # of `optics.terms`
    windows: int

    @property
    def focal_factor(self) -> float:
        """On the frames' own focal length."""
        return math.exp(self.optics.terms[0])

    @property
    def focal_sigma(self) -> float:
        return float(self.sigma[0])

    @property
    def usable(self) -> bool:
        bends = np.polynomial.polynomial.polyval([0.5, 1.0], [0, *self.optics.terms[1:]])
        a_dashcams = MIN_VIEW_DEG < self.optics.field_of_view_deg < MAX_VIEW_DEG and bends.max() < _MOST_PINCUSHION
        return bool(a_dashcams and self.focal_sigma < ROUGH_FOCAL_SIGMA)

    @property
    def sure(self) -> bool:
        return self.focal_sigma < SURE_FOCAL_SIGMA

    @property
    def bent(self) -> bool:
        """Whether it is clearly no pinhole, at the picture's sides."""
        squared = (max(self.optics.camera.width, self.optics.camera.height) / 2 / self.optics.half_diagonal_px) ** 2
        powers = np.array([0, squared, squared**2])
        return bool(abs(powers @ self.optics.terms) > max(2 * self.sigma[1] * squared, _LEAST_BEND))


def find_lens(runs: Iterable[Iterable[Shot]], frame_of: Callable[[Shot], Frame]) -> FoundLens | None:
    """The frames' own focal length is only a guess. None if the footage does not turn enough, or its turns disagree."""
    turning = (window for run in runs for window in windows(_turning_frames(run, frame_of), _INTERVALS))
    best = heapq.nlargest(FITTED_WINDOWS, islice(turning, TRACKED_WINDOWS), key=_pan)
    if len(best) < MIN_WINDOWS:
        return None
    found = _fit(best)
    return found if found.usable else None


def _fit(turns: list[Window]) -> FoundLens:
    camera = turns[0][0].camera
    terms, aim = _first_lens(turns[:3], camera)
    surveys = [_surveyed(turn, Belief(aim, _AIM_SIGMA), Belief(terms, _HELD_SIGMA)) for turn in turns]
    # A window that says little still pulls toward a long lens, which explains noise better. Many such would win.
    sigmas = np.sqrt([np.linalg.inv(_own_information(each))[0, 0] for each in surveys])
    telling = sigmas <= _WEAKEST_KEPT * np.sort(sigmas)[MIN_WINDOWS - 1]
    turns = list(compress(turns, telling))
    surveys = [_surveyed(turn, Belief(aim, _AIM_SIGMA), Belief(terms, _FREE_SIGMA)) for turn in turns]
    terms = np.median([each.lens for each in surveys], axis=0)
    # A wider lens seems better known, so the windows are weighed only once all are held near the same one.
    for _ in range(2):
        aim, held = np.median([each.aim for each in surveys], axis=0), Belief(terms, _HELD_SIGMA)
        surveys = [_surveyed(turn, Belief(aim, _AIM_SIGMA), held) for turn in turns]
        terms, sigma = _consensus(surveys, terms)
    return FoundLens(Optics(camera, terms), sigma, len(turns))


def _surveyed(turn: Window, aim: Belief, lens: Belief) -> Adjusted:
    return survey(turn, _TURNING_MPS, aim, lens, _NOISE_FACTOR)


def _turning_frames(run: Iterable[Shot], frame_of: Callable[[Shot], Frame]) -> Iterator[Frame]:
    """Glancing at thumbnails costs far less than tracking, and most footage goes straight."""
    last: tuple[int, Plane] | None = None
    calm = _CALM_GLANCES
    for shot in run:
        due = last is None or shot.time_ns - last[0] >= _GLANCE_NS
        if not due and calm >= _CALM_GLANCES:
            continue
        frame = frame_of(shot)
        if due:
            height, width = frame.y.shape
            size = _THUMBNAIL_PX, max(_THUMBNAIL_PX * height // width, 16)
            step = max(width // (3 * _THUMBNAIL_PX), 1)
            thumbnail = np.asarray(cv2.resize(frame.y[::step, ::step], size, interpolation=cv2.INTER_AREA), np.uint8)
            pan = 0.0 if last is None else _glanced_pan(last[1], thumbnail) / ((shot.time_ns - last[0]) / 1e9)
            last, calm = (shot.time_ns, thumbnail), 0 if pan > MIN_PAN_WIDTHS_PER_S else calm + 1
        if calm < _CALM_GLANCES:
            yield frame


def _glanced_pan(before: Plane, after: Plane) -> float:
    """In widths. Only the middle is looked at: the bonnet lies below it, and the sides stream past anyway."""
    height, width = before.shape
    top, left = height // 8, width // 4
    corners = cv2.goodFeaturesToTrack(before[top : 5 * height // 8, left : width - left], 30, 0.02, 4)
    if corners is None or len(corners) < 4:
        return 0.0
    corners = (corners + np.array([left, top])).astype(np.float32)
    there, found, _ = cv2.calcOpticalFlowPyrLK(before, after, corners, corners.copy(), winSize=(9, 9), maxLevel=2)
    return abs(float(np.median((there - corners)[found == 1][:, 0]))) / width if found.any() else 0.0


def _pan(window: Window) -> float:
    """How far the view swept sideways, in widths, weighted by how many corners show it."""
    sweeps = [np.median((each.after_px - each.before_px)[:, 0]) for each in window]
    return abs(float(np.sum(sweeps))) / window[0].camera.width * math.sqrt(min(np.mean([*map(len, window)]) / 150, 1))


def _first_lens(few: list[Window], camera: Camera) -> tuple[Array, Array]:
    """Start from a wide, a normal and a narrow lens, and keep the one that ends best."""
    tried, half_diagonal_px = [], Optics(camera, PINHOLE).half_diagonal_px
    for half_diagonals in _START_FOCALS:
        start = np.array([math.log(half_diagonals * half_diagonal_px / camera.focal_px), 0, 0])
        found = [
            _surveyed(window, Belief(np.zeros(2), np.full(2, 0.15)), Belief(start, 2 * _FREE_SIGMA)) for window in few
        ]
        tried.append(found)
    kept = [min(attempts, key=lambda each: each.cost) for attempts in zip(*tried, strict=True)]
    return np.median([each.lens for each in kept], axis=0), np.median([each.aim for each in kept], axis=0)


def _own_information(held: Adjusted) -> Array:
    """What a window says of the lens, without the prior that held it."""
    whole = np.linalg.inv(held.covariance[-LENS_TERMS:, -LENS_TERMS:])
    return np.asarray(whole - np.diag(_HELD_SIGMA**-2) + 1e-3 * np.eye(LENS_TERMS))


def _consensus(surveys: list[Adjusted], prior_mean: Array) -> tuple[Array, Array]:
    """A robust mean of the windows' lenses, and its sigma, widened by how much they disagree."""
    information = np.array([_own_information(each) for each in surveys])
    moved = np.array([each.lens for each in surveys]) - prior_mean
    pulls = np.einsum("nij,nj->ni", information + np.diag(_HELD_SIGMA**-2), moved)
    offsets = np.linalg.solve(information, pulls[..., None])[..., 0]
    information = np.linalg.inv(np.linalg.inv(information) + np.diag(_LEAST_WINDOW_SIGMA**2))
    plain, toward = np.diag(_LENS_SIGMA**-2), -prior_mean * [0, 1, 1]
    mean = np.zeros(LENS_TERMS)
    for _ in range(10):
        squared = np.einsum("ni,nij,nj->n", offsets - mean, information, offsets - mean)
        weighted = information / (1 + squared / max(3 * np.median(squared), 6))[:, None, None]
        covariance = np.linalg.inv(weighted.sum(axis=0) + plain)
        mean = covariance @ (np.einsum("nij,nj->i", weighted, offsets) + plain @ toward)
    votes = np.einsum("ij,njk,nk->ni", covariance, weighted, offsets - mean)
    scatter = (votes**2).sum(axis=0) * len(surveys) / (len(surveys) - 1)
    return prior_mean + mean, np.sqrt(np.diag(covariance) + 2 * scatter)
