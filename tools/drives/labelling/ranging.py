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
_ROAD_ERROR_RAD, _HEIGHT_ERROR = 0.003, 0.04
_EDGE_ERROR_PX, _BOX_ERROR, _GROWTH_ERROR = 1.0, 0.025, 0.004
_SMALL_BOX_PX = 2.0  # how wrong a box can be in every frame alike
_JERK_MPS3 = 3.0
_MIN_HEIGHT_M = 0.8
_BONNET_TAN = 0.06  # a wide box that starts this far below the horizon is our own car
_MAX_DISAGREEMENT = 3.5  # deviations between the two widths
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


def range_vehicles(
    tracks: list[Track], camera: Camera, path: DrivenPath, times_s: Array, bonnet: Array
) -> list[Vehicle]:
    """`bonnet` is the first row of each column that does not show the scene."""
    roads = [path.ahead(frame) for frame in range(len(times_s))]
    ranged = (_ranged(track, _hidden_feet(track, tracks, bonnet), camera, path, roads, times_s) for track in tracks)
    return [vehicle for vehicle in ranged if vehicle]


def _hidden_feet(track: Track, tracks: list[Track], bonnet: Array) -> Array:
    """Where the box ends at the bonnet, at the picture's edge or at a nearer vehicle, and so not at the road."""
    columns, bottoms = track.boxes_px[:, ::2].mean(axis=1), track.boxes_px[:, 3]
    hidden = bottoms > bonnet[np.clip(columns, 0, len(bonnet) - 1).astype(int)] - 4
    for other in tracks:
        first, end = max(track.first, other.first), min(one.first + len(one.scores) for one in (track, other))
        if other is not track and first < end:
            own = slice(first - track.first, end - track.first)
            left, top, right, bottom = other.boxes_px[first - other.first : end - other.first].T
            hidden[own] |= (
                (left < columns[own]) & (columns[own] < right) & (top < bottoms[own]) & (bottoms[own] < bottom - 3)
            )
    return np.asarray(hidden)


def _ranged(
    track: Track, hidden: Array, camera: Camera, path: DrivenPath, all_roads: list[RoadAhead], times_s: Array
) -> Vehicle | None:
    frames, boxes = track.frames, tangents_of(track.boxes_px, camera)
    roads, detected = [all_roads[frame] for frame in frames], np.isfinite(track.scores)
    spans, heights, bearings = boxes[:, 2] - boxes[:, 0], boxes[:, 3] - boxes[:, 1], boxes[:, ::2].mean(axis=1)
    cut = (track.boxes_px[:, 0] < 3) | (track.boxes_px[:, 2] > camera.width - 4)
    if np.median(boxes[:, 1]) > _BONNET_TAN and np.median(spans) > 0.5 * camera.width / camera.focal_px:
        return None
    usual_m, usual_error, length_m = (
        _LIGHT + track.heavy * (_HEAVY - _LIGHT) + track.two_wheeled * (_TWO_WHEELED - _LIGHT)
    )

    def located(ranges_m: Array, rays: Array) -> Array:
        places_m = np.c_[ranges_m, ranges_m * rays]
        return np.array([road.locate(place[None]) for road, place in zip(roads, places_m, strict=True)])[..., 0].T

    def sides_m(ranges_m: Array) -> Array:
        """How much its side adds to the box, positive if on the right. It is taken to point along our path."""
        aslant = located(ranges_m, bearings)[3] - np.arctan(bearings)
        showing = np.maximum(np.abs(np.sin(aslant)) - usual_m / 2 / ranges_m, 0)
        return np.sign(aslant) * showing * length_m * ranges_m / (ranges_m + length_m) * np.hypot(1, bearings)

    contacts_m = np.array([_contact_m(*one) for one in zip(roads, bearings, boxes[:, 3], strict=True)])
    contacts_m[hidden | ~detected] = np.nan
    contact_errors = (_ROAD_ERROR_RAD + _BOX_ERROR * heights) * contacts_m / path.height_m
    beside_m = np.abs(sides_m((usual_m + np.abs(sides_m(usual_m / spans))) / spans))
    ratios = np.log(contacts_m * spans / (usual_m + beside_m))
    ratio, range_error, disagreement = _fused(ratios[~cut], contact_errors[~cut], usual_error)

    by_width = np.log((usual_m + beside_m) / spans) + ratio
    width_errors = _BOX_ERROR + _EDGE_ERROR_PX / (spans * camera.focal_px) + 0.2 * beside_m / usual_m
    touching = cut & np.isfinite(contacts_m)
    measured = np.where(touching, np.minimum(np.log(contacts_m), by_width), np.where(detected, by_width, np.nan))
    errors = np.where(touching, contact_errors + range_error, np.where(cut, 0.5, width_errors))
    flowed = np.isfinite(track.growths[1:])
    growth_errors = np.where(flowed, _GROWTH_ERROR + 0.3 * np.abs(np.nan_to_num(track.growths[1:])), 0.3)
    ranges_m = np.exp(smoothed(measured, errors, 1, growth_errors, -np.nan_to_num(track.growths[1:])))

    sides = np.clip(sides_m(ranges_m) / ranges_m, -0.8 * spans, 0.8 * spans)
    bearings_of_end = bearings - sides / 2
    stations_m, offsets_m, _, _ = located(ranges_m, bearings_of_end)
    range_errors = range_error + _SMALL_BOX_PX / (spans * camera.focal_px) + 0.3 * np.abs(sides) / spans
    nearer_m, further_m = (located(ranges_m * np.exp(sign * range_errors), bearings_of_end)[1] for sign in (-1, 1))
    speeds_mps, accelerations_mps2 = _motion(stations_m, ranges_m, times_s[frames])
    scores = np.sort(track.scores[detected])
    sure = len(scores) > 1 and scores[-2] > _SURE_SCORE and disagreement < _MAX_DISAGREEMENT
    return Vehicle(
        *(frames, boards_of(boxes, ranges_m, sides, length_m), ranges_m, range_errors),
        *(path.points_m(stations_m, offsets_m), stations_m, offsets_m),
        *(np.abs(further_m - nearer_m) / 2, speeds_mps, accelerations_mps2),
        solid=bool(scores[-1] > _SURE_SCORE and disagreement < _MAX_DISAGREEMENT),
        sure=bool(sure and np.median(heights * ranges_m) > _MIN_HEIGHT_M),
    )


def _contact_m(road: RoadAhead, across: float, down: float) -> float:
    """Where a ray first meets the road, hills included."""
    under_m = down * _RANGES_M - road.locate(np.c_[_RANGES_M, across * _RANGES_M])[2]
    if not (hit := int((under_m > 0).argmax())):
        return np.nan
    return float(np.interp(0, under_m[hit - 1 : hit + 1], _RANGES_M[hit - 1 : hit + 1])) - _OVERHANG_M


def _fused(ratios: Array, errors: Array, usual_error: float) -> tuple[float, float, float]:
    """The logarithm of its width over the usual, its deviation, and by how many deviations the road disagreed."""
    known = np.isfinite(ratios)
    if not known.any():
        return 0.0, usual_error, 0.0
    # The errors are mostly one error, of aim or height, so many frames are little better than the best.
    ratio = float(np.average(ratios[known], weights=errors[known] ** -4.0))
    variance = float(errors[known].min()) ** 2 + _HEIGHT_ERROR**2
    share = usual_error**2 / (usual_error**2 + variance)
    return share * ratio, (share * variance) ** 0.5, abs(ratio) / (usual_error**2 + variance) ** 0.5


def _motion(stations_m: Array, ranges_m: Array, times_s: Array) -> tuple[Array, Array]:
    if len(times_s) < _MIN_SPEED_FRAMES:
        return np.full(len(times_s), np.nan), np.full(len(times_s), np.nan)
    even_s = np.linspace(times_s[0], times_s[-1], len(times_s))
    errors_m = 0.05 + 0.006 * ranges_m + 1e-4 * ranges_m**2
    steady_m = smoothed(np.interp(even_s, times_s, stations_m), errors_m, 3, _JERK_MPS3 * GAP_S**3)
    speeds_mps = np.gradient(steady_m, even_s, edge_order=2)
    accelerations_mps2 = np.gradient(speeds_mps, even_s)
    return speeds_mps, accelerations_mps2 + (0 if len(times_s) >= 2 * _MIN_SPEED_FRAMES else np.nan)
