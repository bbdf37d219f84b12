"""Which vehicle leads: the nearest on the path that we drove. Whatever is in doubt is left unknown."""

import numpy as np
from scipy.ndimage import binary_dilation, median_filter

from selfdrive_e2e.drives.drive import LABEL_SHAPES, Array
from selfdrive_e2e.drives.frames import GAP_S
from selfdrive_e2e.drives.labelling.path import DrivenPath
from selfdrive_e2e.drives.labelling.ranging import Vehicle
from selfdrive_e2e.drives.labelling.view import Views, pixels_of
from selfdrive_e2e.geometry import Camera
from selfdrive_e2e.grids import LEAD_OFFSETS_S, LEAD_TIMES_S, LINE_DISTANCES_M

MAX_LEAD_M = 110.0
ON_PATH_M, OFF_PATH_M = 1.3, 1.9  # between them it straddles the line, or we squeezed past it
_ONCOMING_MPS, _CROSSING_MPS = -4.0, 3.0
_EXTRAPOLATION_ERROR = 0.006, 3e-4  # of heading in radians, and of half the curvature in 1/m
_MAX_PATH_ERROR_M = 1.5
_STANDING_MPS, _STANDING_WITHIN_M, _STANDING_BEYOND_M = 4.0, 60.0, 20.0
_CLEAR_S, _CLEAR_M = 2.0, 15.0  # to say that nothing is on the path, it must be in view for the greater of these
_DARK_LUMA = 40  # at night the detector misses cars that show only their lamps
_CRAWLING_MPS = 3.0  # a car that crawls has a reason, and the detector can miss one that fills the picture
_MIN_LEAD_PX = 14
_GETAWAY_MPS2 = 2.5
_SAME_RANGE = 0.85  # a second box on the lead itself is no rival
_FLICKER_FRAMES = _STEADY_FRAMES = 10
_FAR_M = 40.0
_ACCELERATION_WITHIN_M, _POSSIBLE_MPS2 = 30.0, (-7.0, 3.5)
_NONE, _UNKNOWN = -1, -2


def lead_labels(
    vehicles: list[Vehicle], views: Views, path: DrivenPath, times_s: Array, lane_lines: Array
) -> dict[str, Array]:
    """`leads` and `lead_probs`."""
    leaders = _leaders(vehicles, views.camera, path, times_s, lane_lines)
    near_a_lead = binary_dilation(leaders >= 0, np.ones(2 * _FLICKER_FRAMES + 1, bool))
    leaders[(leaders == _NONE) & (near_a_lead | ~_would_be_seen(views, path, times_s))] = _UNKNOWN
    for number, vehicle in enumerate(vehicles):
        # Far off in a bend, a signboard or a parked car can seem to be on the path, but not for long.
        leading = leaders[vehicle.frames] == number
        lasting = _is_steady(vehicle) & (leading.sum() >= _STEADY_FRAMES)
        leaders[vehicle.frames[leading & ~lasting & (vehicle.ranges_m > _FAR_M)]] = _UNKNOWN
    leads, probs = (np.full((len(times_s), *LABEL_SHAPES[name]), np.nan) for name in ("leads", "lead_probs"))
    states = [np.c_[one.world_m, *_trusted_motion(one)] for one in vehicles]
    for frame, now_s in enumerate(times_s):
        for slot, offset_s in enumerate(LEAD_OFFSETS_S):
            then = int(np.abs(times_s - now_s - offset_s).argmin())
            if abs(times_s[then] - now_s - offset_s) > 0.11 or (leader := leaders[then]) == _UNKNOWN:
                continue
            probs[frame, slot] = leader != _NONE
            if leader != _NONE:
                seen_s = times_s[vehicles[leader].frames]
                at_s = np.where(offset_s == LEAD_TIMES_S, times_s[then], now_s + LEAD_TIMES_S)
                state = np.array([np.interp(at_s, seen_s, column, np.nan, np.nan) for column in states[leader].T]).T
                leads[frame, slot] = np.c_[path.in_camera(frame, state[:, :3])[:, :2], state[:, 3:]]
    return {"leads": leads, "lead_probs": probs}


def _trusted_motion(vehicle: Vehicle) -> tuple[Array, Array]:
    """Speed and acceleration are differences of range, so they need a near vehicle that was followed for a while."""
    rows, steady = np.arange(len(vehicle.frames)), _is_steady(vehicle)
    inside = np.minimum(rows, rows[::-1]) >= _STEADY_FRAMES // 2
    return (
        np.where(steady & (vehicle.ranges_m < _FAR_M), np.maximum(vehicle.speeds_mps, 0), np.nan),
        np.where(steady & inside & (vehicle.ranges_m < _ACCELERATION_WITHIN_M), vehicle.accelerations_mps2, np.nan),
    )


def _is_steady(vehicle: Vehicle) -> Array:
    """Around where it moves as no car does, its box has jumped to another vehicle or taken in two."""
    impossible = np.abs(vehicle.accelerations_mps2 - np.mean(_POSSIBLE_MPS2)) > np.ptp(_POSSIBLE_MPS2) / 2
    return np.asarray(
        ~binary_dilation(impossible, np.ones(_STEADY_FRAMES + 1, bool)) & (len(impossible) >= _STEADY_FRAMES)
    )


def _leaders(vehicles: list[Vehicle], camera: Camera, path: DrivenPath, times_s: Array, lane_lines: Array) -> Array:
    """For each frame, the number of its lead."""
    count = len(path.poses)
    leaders = np.full(count, _NONE)
    lead_m, doubt_m, rival_m = np.full((3, count), np.inf)
    for number, vehicle in enumerate(vehicles):
        frames, gaps_m = vehicle.frames, vehicle.stations_m - path.frame_stations_m[vehicle.frames]
        on, off = _on_and_off_path(vehicle, path, lane_lines)
        on &= (gaps_m < MAX_LEAD_M) & ~_driven_through(vehicle, path, times_s)
        on &= (vehicle.boards[:, 2] - vehicle.boards[:, 0]) * camera.focal_px > _MIN_LEAD_PX
        off |= gaps_m > MAX_LEAD_M * np.exp(vehicle.range_errors)
        nearer = on & (gaps_m < lead_m[frames])
        leaders[frames[nearer]], lead_m[frames[nearer]] = number, gaps_m[nearer]
        doubt_m[frames] = np.minimum(doubt_m[frames], np.where(on | off, np.inf, gaps_m))
        rival = ~(on | off) & (np.abs(vehicle.offsets_m) < OFF_PATH_M) & vehicle.solid
        rival_m[frames] = np.minimum(rival_m[frames], np.where(rival, gaps_m, np.inf))
    # Any doubt forbids "no lead". To unseat a lead takes a nearer vehicle that is more likely on the path than not.
    return np.where(np.where(leaders == _NONE, np.isfinite(doubt_m), rival_m < _SAME_RANGE * lead_m), _UNKNOWN, leaders)


def _on_and_off_path(vehicle: Vehicle, path: DrivenPath, lane_lines: Array) -> tuple[Array, Array]:
    offsets_m, beyond_m = (
        median_filter(vehicle.offsets_m, 5, mode="nearest"),
        np.maximum(vehicle.stations_m - path.known_m, 0),
    )
    errors_m = vehicle.offset_errors_m + _EXTRAPOLATION_ERROR[0] * beyond_m + _EXTRAPOLATION_ERROR[1] * beyond_m**2
    crossing = np.abs(np.gradient(offsets_m)) > _CROSSING_MPS * GAP_S if len(offsets_m) > 1 else True
    on = (np.abs(offsets_m) < ON_PATH_M) & (errors_m < _MAX_PATH_ERROR_M) & ~np.asarray(crossing) & vehicle.sure
    off = np.abs(offsets_m) > OFF_PATH_M + errors_m
    # Roadsides are full of standing cars, so one counts only where both it and the path are placed well.
    on &= (vehicle.speeds_mps > _STANDING_MPS) | (
        (vehicle.ranges_m < _STANDING_WITHIN_M) & (beyond_m < _STANDING_BEYOND_M)
    )
    # Before a lane change, the path and the lane part. A car that we are about to overtake is not "no lead".
    for row, frame in enumerate(vehicle.frames):
        x_m, y_m, _ = path.in_camera(frame, vehicle.world_m[row])
        left_m, right_m = (np.interp(x_m, LINE_DISTANCES_M, line[:, 0]) for line in lane_lines[frame, 1:3])
        on[row] &= not (y_m < left_m or y_m > right_m)
        off[row] &= not left_m + 0.5 < y_m < right_m - 0.5
    oncoming = vehicle.speeds_mps < _ONCOMING_MPS - 0.05 * vehicle.ranges_m
    return on & ~oncoming & np.isfinite(vehicle.speeds_mps), off | oncoming


def _driven_through(vehicle: Vehicle, path: DrivenPath, times_s: Array) -> Array:
    """Where we passed it sooner than it could have got away, as with a parked car that was ranged into a bend."""
    later_s = np.maximum(times_s - times_s[vehicle.frames, None], 0)
    speeds_mps = np.maximum(vehicle.speeds_mps, 0)[:, None]
    furthest_m = vehicle.stations_m[:, None] + speeds_mps * later_s + _GETAWAY_MPS2 / 2 * later_s**2
    return np.asarray((path.frame_stations_m > furthest_m).any(axis=1))


def _would_be_seen(views: Views, path: DrivenPath, times_s: Array) -> Array:
    """Whether a lead would have been found."""
    camera, stations_m = views.camera, path.frame_stations_m
    if len(times_s) < 2:
        return np.zeros(1, bool)
    speeds_mps = np.gradient(stations_m, times_s)
    reaches_m = np.maximum(speeds_mps * _CLEAR_S, _CLEAR_M)
    seen, half_px = np.zeros(len(times_s), bool), 0.08 * camera.focal_px
    around = tuple(
        slice(max(int(middle - half_px), 0), int(middle + half_px) + 1, 2) for middle in (camera.cy, camera.cx)
    )
    for frame, luma in enumerate(views.lumas):
        ahead_m = path.points_m(stations_m[frame] + np.linspace(0.5, 1, 4) * reaches_m[frame], 0.0)
        columns, rows = pixels_of(path.in_camera(frame, ahead_m), camera).T
        in_view = (columns > 0) & (columns < camera.width) & (rows > 0) & (rows < camera.height)
        seen[frame] = in_view.all() and np.median(luma[around]) > _DARK_LUMA
    return seen & (speeds_mps > _CRAWLING_MPS)
