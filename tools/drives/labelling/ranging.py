"""How far a tracked vehicle is, and how fast it goes.

Its width in the picture gives the range at every frame, once its true width is known. That comes from where its
wheels meet the road while it is near, and otherwise from what such vehicles measure. Flow gives the changes.
"""

from dataclasses import dataclass

import numpy as np

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.drives.frames import GAP_S
from selfdrive_e2e.drives.labelling.boards import boards_of
from selfdrive_e2e.drives.labelling.path import DrivenPath, RoadAhead
from selfdrive_e2e.drives.labelling.smoothing import smoothed
from selfdrive_e2e.drives.labelling.tracking import Track
from selfdrive_e2e.drives.labelling.view import tangents_of
from selfdrive_e2e.geometry import Camera

# A box's width, its relative deviation, and the length of the side that widens the box when it shows.
_LIGHT, _HEAVY, _TWO_WHEELED = np.array([[1.85, 0.07, 3.5], [2.25, 0.14, 6.0], [0.8, 0.2, 1.5]])
_RANGES_M = np.geomspace(2.0, 200.0, 40)
_OVERHANG_M = 0.4  # the box ends at the tyres or their shadow, a little beyond the bumper
_ROAD_ERROR_RAD, _SLOPE_ERROR = 0.003, 0.03
_EDGE_ERROR_PX, _BOX_ERROR, _GROWTH_ERROR = 1.0, 0.025, 0.004
_SMALL_BOX_PX = 2.0  # how wrong a box can be in every frame alike
_JERK_MPS3 = 3.0
_MIN_HEIGHT_M = 0.8
_BONNET_TAN = 0.06  # a wide box that starts this far below the horizon is our own car
_MAX_DISAGREEMENT = 3.5  # deviations between the two widths
_MAX_VOTE_ERROR = 0.15  # far vehicles all share the error of aim, so however many, they say nothing of scale
_MAX_VOTE_OFFSET_M, _MIN_VOTE_ASPECT = 6.0, 0.7  # a car park has its own level, and its cars stand any way round
_SCALES = (0.5, 1.5)
_MIN_SPEED_FRAMES = 5
_SURE_SCORE = 0.8


@dataclass(frozen=True, eq=False)
class Vehicle:
    """A row for each of `frames`. Its place is the middle of the end that faces the camera."""

    frames: Array
    boards: Array
    ranges_m: Array  # along the camera's axis
    range_errors: Array  # relative deviations
    world_m: Array
    stations_m: Array
    offsets_m: Array
    offset_errors_m: Array  # what the range's error makes of it
    speeds_mps: Array  # along our path; NaN if it was seen too briefly
    accelerations_mps2: Array
    solid: bool  # it was detected well at least once
    sure: bool  # twice, and it has a vehicle's size


class Sighting:
    """A track laid on the road, before its width is decided."""

    def __init__(self, track: Track, hidden: Array, camera: Camera, path: DrivenPath, roads: list[RoadAhead]) -> None:
        """`hidden` is (2, frames): whether its feet are, and whether either side is."""
        self._track, self._path, self._roads, self._focal_px = track, path, roads, camera.focal_px
        self._boxes = boxes = tangents_of(track.boxes_px, camera)
        self._spans, self._bearings = boxes[:, 2] - boxes[:, 0], boxes[:, ::2].mean(axis=1)
        self._cut = hidden[1] | (track.boxes_px[:, 0] < 3) | (track.boxes_px[:, 2] > camera.width - 4)
        usual = _LIGHT + track.heavy * (_HEAVY - _LIGHT) + track.two_wheeled * (_TWO_WHEELED - _LIGHT)
        self._usual_m, self._usual_error, self._length_m = usual.tolist()
        self._scores = np.sort(track.scores[np.isfinite(track.scores)])[::-1]
        self._contacts_m = np.full(len(boxes), np.nan)
        for row in np.flatnonzero(~hidden[0] & np.isfinite(track.scores)):
            self._contacts_m[row] = _contact_m(roads[row], self._bearings[row], boxes[row, 3])
        row_errors = _ROAD_ERROR_RAD + _BOX_ERROR * (boxes[:, 3] - boxes[:, 1])
        nearest_m = self._usual_m / self._spans
        self._beside_m = np.abs(self._sides_m(nearest_m + np.abs(self._sides_m(nearest_m)) / self._spans))
        self._usual_ranges_m = (self._usual_m + self._beside_m) / self._spans
        # A far car in a dip seems to touch the road nearby, so the error is that of the further range.
        self._contact_errors = row_errors * np.maximum(self._contacts_m, self._usual_ranges_m) / path.height_m

        # Its size over the usual, as a logarithm. Frames share most of their error, so many are as good as the best.
        self._size, self._size_variance = 0.0, 1e6
        if (usable := np.isfinite(self._contacts_m) & ~self._cut).any():
            errors = (self._contact_errors + 0.4 * self._beside_m / self._usual_m)[usable]
            sizes = np.log(self._contacts_m / self._usual_ranges_m)[usable]
            self._size = float(np.average(sizes, weights=errors**-4.0))
            self._size_variance = float(errors.min()) ** 2 + _SLOPE_ERROR**2

    def vote(self) -> tuple[float, float]:
        """Its size over the usual as a logarithm, and the weight of that as a measure of the drive's scale."""
        offset_m = np.median(np.abs(self._located(self._usual_ranges_m, self._bearings)[1]))
        end_on = np.median((self._boxes[:, 3] - self._boxes[:, 1]) / self._spans) > _MIN_VOTE_ASPECT
        counts = self._is_confirmed() and self._size_variance < _MAX_VOTE_ERROR**2
        counts = bool(counts and end_on and offset_m < _MAX_VOTE_OFFSET_M)
        return self._size, counts / (self._size_variance + self._usual_error**2)

    def ranged(self, scale: float, times_s: Array) -> Vehicle:
        """`scale` is the logarithm of what a metre measures in this drive."""
        track, boxes, spans = self._track, self._boxes, self._spans
        variance = self._usual_error**2 + self._size_variance
        share, plausible = self._usual_error**2 / variance, (self._size - scale) ** 2 < _MAX_DISAGREEMENT**2 * variance
        size_error = (share * self._size_variance) ** 0.5
        ranges_m = self._ranges_m(scale + share * (self._size - scale), size_error)
        sides = np.clip(self._sides_m(ranges_m) / ranges_m, -0.8 * spans, 0.8 * spans)
        bearings = self._bearings - sides / 2
        stations_m, offsets_m, _, _ = self._located(ranges_m, bearings)
        errors = size_error + _SMALL_BOX_PX / (spans * self._focal_px) + 0.3 * np.abs(sides) / spans
        nearer_m, further_m = (self._located(ranges_m * np.exp(sign * errors), bearings)[1] for sign in (-1, 1))
        plausible &= bool(np.median((boxes[:, 3] - boxes[:, 1]) * ranges_m) > _MIN_HEIGHT_M * np.exp(scale))
        return Vehicle(
            *(track.frames, boards_of(boxes, ranges_m, sides, self._length_m), ranges_m, errors),
            *(self._path.points_m(stations_m, offsets_m), stations_m, offsets_m, np.abs(further_m - nearer_m) / 2),
            *_motion(stations_m, ranges_m, times_s[track.frames]),
            solid=bool(plausible and self._scores[0] > _SURE_SCORE),
            sure=bool(plausible and self._is_confirmed()),
        )

    def _is_confirmed(self) -> bool:
        return bool((self._scores > _SURE_SCORE).sum() > 1)

    def _ranges_m(self, size: float, size_error: float) -> Array:
        by_width = np.log(self._usual_ranges_m) + size
        errors = _BOX_ERROR + _EDGE_ERROR_PX / (self._spans * self._focal_px) + 0.2 * self._beside_m / self._usual_m
        # Cut by the picture's edge or a nearer vehicle, a box says only how far it is at the most.
        measured = np.where(self._cut, np.fmin(np.log(self._contacts_m), by_width), by_width)
        errors = np.where(self._cut, np.fmin(self._contact_errors + size_error, 0.5), errors)
        growths = np.nan_to_num(self._track.growths[1:])
        growth_errors = np.where(np.isfinite(self._track.growths[1:]), _GROWTH_ERROR + 0.3 * np.abs(growths), 0.3)
        return np.exp(smoothed(measured + 0 * self._track.scores, errors, 1, growth_errors, -growths))

    def _located(self, ranges_m: Array, bearings: Array) -> Array:
        places_m = np.c_[ranges_m, ranges_m * bearings]
        return np.array([road.locate(one[None]) for road, one in zip(self._roads, places_m, strict=True)])[..., 0].T

    def _sides_m(self, ranges_m: Array) -> Array:
        """How much its side adds to the box, positive if on the right. It is taken to point along our path."""
        aslant = self._located(ranges_m, self._bearings)[3] - np.arctan(self._bearings)
        showing = np.maximum(np.abs(np.sin(aslant)) - self._usual_m / 2 / ranges_m, 0) * np.hypot(1, self._bearings)
        return np.sign(aslant) * showing * self._length_m * ranges_m / (ranges_m + self._length_m)


def sightings(tracks: list[Track], camera: Camera, path: DrivenPath, bonnet: Array) -> list[Sighting]:
    """`bonnet` is the first row of each column that does not show the scene."""
    roads = [path.ahead(frame) for frame in range(len(path.poses))]
    tracks = [track for track in tracks if not _is_our_own_car(track, camera)]
    return [
        Sighting(track, _hidden_parts(track, tracks, bonnet), camera, path, [roads[frame] for frame in track.frames])
        for track in tracks
    ]


def drive_scale(seen: list[Sighting], height_error: float) -> float:
    """The logarithm of what a metre measures, by the size of the traffic. A wrong camera height shrinks or enlarges
    the poses and the road alike, and vehicles must stand on that same road."""
    sizes, weights = np.array([(0.0, height_error**-2), *(one.vote() for one in seen)]).T
    scale = float(np.average(sizes, weights=weights))
    for _ in range(5):
        surprises = np.r_[0, ((sizes - scale) ** 2 * weights)[1:]]
        scale = float(np.average(sizes, weights=weights / (1 + surprises / 4)))
    return float(np.clip(scale, *np.log(_SCALES)))


def _is_our_own_car(track: Track, camera: Camera) -> bool:
    left, top, right, _ = np.median(track.boxes_px, axis=0)
    return bool(top > camera.cy + _BONNET_TAN * camera.focal_px and right - left > camera.width / 2)


def _hidden_parts(track: Track, tracks: list[Track], bonnet: Array) -> Array:
    """Where the box ends below at the bonnet, the picture's edge or a nearer vehicle, and aside at a nearer vehicle."""
    columns, bottoms = track.boxes_px[:, ::2].mean(axis=1), track.boxes_px[:, 3]
    hidden = bottoms > bonnet[np.clip(columns, 0, len(bonnet) - 1).astype(int)] - 4
    flanked, middles = np.zeros_like(hidden), track.boxes_px[:, 1::2].mean(axis=1)
    for other in tracks:
        first, end = max(track.first, other.first), min(one.first + len(one.scores) for one in (track, other))
        if other is not track and first < end:
            own = slice(first - track.first, end - track.first)
            left, top, right, bottom = other.boxes_px[first - other.first : end - other.first].T
            hidden[own] |= (
                (left < columns[own]) & (columns[own] < right) & (top < bottoms[own]) & (bottoms[own] < bottom - 3)
            )
            edges = track.boxes_px[own, ::2].T
            before = (top < middles[own]) & (bottom > bottoms[own] + 0.2 * (bottom - top))
            flanked[own] |= before & ((left - 2 < edges) & (edges < right + 2)).any(axis=0)
    return np.array([hidden, flanked])


def _contact_m(road: RoadAhead, across: float, down: float) -> float:
    """Where a ray first meets the road, hills included."""
    under_m = down * _RANGES_M - road.locate(np.c_[_RANGES_M, across * _RANGES_M])[2]
    if not (hit := int((under_m > 0).argmax())):
        return np.nan
    return float(np.interp(0, under_m[hit - 1 : hit + 1], _RANGES_M[hit - 1 : hit + 1])) - _OVERHANG_M


def _motion(stations_m: Array, ranges_m: Array, times_s: Array) -> tuple[Array, Array]:
    if len(times_s) < _MIN_SPEED_FRAMES:
        return np.full(len(times_s), np.nan), np.full(len(times_s), np.nan)
    even_s = np.linspace(times_s[0], times_s[-1], len(times_s))
    errors_m = 0.05 + 0.006 * ranges_m + 1e-4 * ranges_m**2
    steady_m = smoothed(np.interp(even_s, times_s, stations_m), errors_m, 3, _JERK_MPS3 * GAP_S**3)
    speeds_mps = np.gradient(steady_m, even_s, edge_order=2)
    accelerations_mps2 = np.gradient(speeds_mps, even_s)
    return speeds_mps, accelerations_mps2 + (0 if len(times_s) >= 2 * _MIN_SPEED_FRAMES else np.nan)
