"""A road's shape and lanes."""

import math
from bisect import bisect_left
from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike, NDArray

from selfdrive_e2e.roadgen.rng import SceneRng

Floats = NDArray[np.float64]

LEFT_EDGE, RIGHT_EDGE, FIRST_LINE = 0, 1, 2  # track numbers
MIN_RADIUS_M = 20.0
_BANKED_HALF_WIDTH_M = 20.0  # as in the renderer
MAX_REACH_M = 150.0


class Setting(Enum):
    MOTORWAY = "motorway"
    RURAL = "rural"
    URBAN = "urban"


@dataclass(frozen=True)
class Ramp:
    """An extra lane that opens or closes beyond an outer line."""

    side: int  # -1 left, +1 right
    width_m: Floats
    span: tuple[float, float]  # where traffic may cross to it


@dataclass(frozen=True)
class Road:
    """Every array has one entry for each metre of the reference line. The world's z points down."""

    setting: Setting
    curvature: Floats
    grade: Floats  # dz/ds, so positive downhill
    bank: Floats  # dz/dd
    lines_d: Floats  # (lanes + 1, stations), left to right
    edges_d: Floats  # (2, stations)
    directions: tuple[int, ...]  # of each lane: +1 ours, -1 oncoming
    left_hand_traffic: bool = False
    ramp: Ramp | None = None
    parking_sides: tuple[int, ...] = ()
    turn_lane: int | None = None  # between the two directions, for both to turn from; it counts as oncoming
    line: Floats | None = None  # x, y and heading, of a road that does not simply start at the origin

    @cached_property
    def stations_s(self) -> Floats:
        return np.arange(len(self.curvature), dtype=np.float64)

    @cached_property
    def heading(self) -> Floats:
        return _integrate(self.curvature) if self.line is None else self.line[:, 2].copy()

    @cached_property
    def centre(self) -> Floats:
        if self.line is not None:
            return np.column_stack([self.line[:, :2], _integrate(self.grade)])
        return np.stack([_integrate(np.cos(self.heading)), _integrate(np.sin(self.heading)), _integrate(self.grade)], 1)

    @cached_property
    def _centre_axes(self) -> Floats:
        """Contiguous, or `np.interp` would copy each on every call."""
        return np.ascontiguousarray(self.centre.T)

    @cached_property
    def lanes_d(self) -> Floats:
        return (self.lines_d[:-1] + self.lines_d[1:]) / 2

    @property
    def own_lanes(self) -> list[int]:
        return [lane for lane, direction in enumerate(self.directions) if direction > 0]

    @property
    def ramp_track(self) -> int:
        return FIRST_LINE + len(self.lines_d)

    def outer_line(self, side: int) -> int:
        return 0 if side < 0 else len(self.lines_d) - 1

    def at(self, values: Floats, s: ArrayLike) -> Floats:
        return np.asarray(np.interp(np.asarray(s, dtype=np.float64), self.stations_s, values))

    def point(self, s: ArrayLike, d: ArrayLike, height_m: float = 0.0) -> Floats:
        """World position from road coordinates: (...) -> (..., 3)."""
        heading, offset = self.at(self.heading, s), np.asarray(d, dtype=np.float64)
        if self.line is not None:  # round a corner, the arc bulges centimetres from the chord between two stations
            part = np.asarray(s, dtype=np.float64) % 1
            offset = offset - self.at(self.curvature, s) * part * (1 - part) / 2
        drop = self.at(self.bank, s) * np.clip(offset, -_BANKED_HALF_WIDTH_M, _BANKED_HALF_WIDTH_M)
        x, y, z = (self.at(axis, s) for axis in self._centre_axes)
        return np.stack([x - np.sin(heading) * offset, y + np.cos(heading) * offset, z + drop - height_m], axis=-1)

    def lane_at(self, s: float, d: float) -> int:
        """The lane that holds the point, or the nearest one."""
        station = min(max(round(s), 0), len(self.curvature) - 1)
        return bisect_left(self.lines_d[1:-1, station].tolist(), d)

    def station_table(self) -> Floats:
        return np.column_stack([self.centre, self.heading, self.bank, self._reach(-1), self._reach(1)])

    def track_table(self) -> Floats:
        ramp = [self.lines_d[self.outer_line(self.ramp.side)] + self.ramp.side * self.ramp.width_m] if self.ramp else []
        return np.vstack([self.edges_d, self.lines_d, *ramp])

    def _reach(self, side: int) -> Floats:
        """How far the ground may extend before it crosses the centre of a nearby bend."""
        inward = np.pad(np.maximum(side * self.curvature[::10], 0.9 / MAX_REACH_M), 12, mode="edge")
        sharpest = sliding_window_view(inward, 25).max(axis=1)
        return np.asarray(np.interp(self.stations_s, self.stations_s[::10], 0.9 / sharpest))


def even_road(curvature: Floats, lanes: int, lane_width_m: float) -> Road:
    """A level motorway whose lanes never change."""
    level = np.zeros_like(curvature)
    lines_d = (np.arange(lanes + 1)[:, None] - lanes / 2) * lane_width_m + level
    edges_d = lines_d[[0, -1]] + np.array([[-1.5], [1.5]])
    return Road(Setting.MOTORWAY, curvature, level, level, lines_d, edges_d, (1,) * lanes)


def smoothstep(t: ArrayLike) -> Floats:
    clipped = np.clip(np.asarray(t, dtype=np.float64), 0, 1)
    return np.asarray(clipped * clipped * (3 - 2 * clipped))


def _integrate(rate: Floats) -> Floats:
    return np.concatenate([[0.0], np.cumsum((rate[1:] + rate[:-1]) / 2)])


def _random_curvature(rng: SceneRng, s: Floats, min_radius_m: float, winding: bool) -> Floats:
    """Straights and arcs, joined by clothoids: curvature is linear between knots."""
    knots_s, knots, heading = [-rng.uniform(0, 150)], [0.0], 0.0
    while knots_s[-1] < s[-1]:
        radius_m = rng.log_uniform(min_radius_m, min_radius_m * 3 if winding else 5000)
        curvature = 0.0 if rng.chance(0.15 if winding else 0.45) else rng.sign() / radius_m
        if abs(heading) > 0.6 and heading * curvature > 0:  # never loop back across itself
            curvature = -curvature
        scale_m = min(radius_m, min_radius_m * 2, 300)
        transition_m, arc_m = rng.uniform(0.2, 0.5) * scale_m + 6, rng.uniform(0.2, 1.0) * min(radius_m, 300)
        transition_m = min(transition_m, 0.5 / max(abs(knots[-1]), 1e-9) + 6)
        heading += (knots[-1] + curvature) / 2 * transition_m + curvature * arc_m
        knots_s += [knots_s[-1] + transition_m, knots_s[-1] + transition_m + arc_m]
        knots += [curvature, curvature]
    return np.asarray(np.interp(s, knots_s, knots))


def _alternating_curvature(rng: SceneRng, s: Floats, min_radius_m: float) -> Floats:
    """A country road that follows the land: each bend runs straight into one the other way."""
    knots_s, knots, heading, side = [-rng.uniform(0, 100)], [0.0], 0.0, rng.sign()
    while knots_s[-1] < s[-1]:
        radius_m, side = min_radius_m * rng.log_uniform(1, 3), -side
        turn_rad = min(max(rng.uniform(0.15, 0.65) - side * heading, 0.2), 130 / radius_m)
        length_m, easing = turn_rad * radius_m, rng.uniform(0.5, 0.9)
        start_s = knots_s[-1] + rng.sometimes(0.4, 5, 50)
        knots_s += [start_s + share * length_m for share in (1e-3, easing, 1, 1 + easing)]
        knots += [0.0, side / radius_m, side / radius_m, 0.0]
        heading += side * turn_rad
    return np.asarray(np.interp(s, knots_s, knots))


def _widened(rng: SceneRng, road: Road) -> Road:
    """A town street with broad lanes, empty parking strips, and perhaps a centre turn lane."""
    directions, turn_lane = road.directions, None
    if min(directions) < 0 and rng.chance(0.4):
        turn_lane = directions.count(directions[0])
        directions = (*directions[:turn_lane], -1, *directions[turn_lane:])
    across = np.arange(len(directions) + 1)[:, None] - len(directions) / 2
    lines_d = across * rng.uniform(3.5, 5.2 if len(directions) < 3 else 4.2) + np.zeros_like(road.curvature)
    strips_m = [
        [side * max(rng.sometimes(0.6, 2.2, 3.4), 2.3 if side in road.parking_sides else 0.3)] for side in (-1, 1)
    ]
    return replace(
        road, lines_d=lines_d, edges_d=lines_d[[0, -1]] + strips_m, directions=directions, turn_lane=turn_lane
    )


def _random_directions(rng: SceneRng, setting: Setting) -> tuple[int, ...]:
    """Left to right, for right-hand traffic."""
    if setting is Setting.MOTORWAY:
        return (1,) * rng.weighted({1: 0.06, 2: 0.3, 3: 0.3, 4: 0.2, 5: 0.14})
    oncoming, own = rng.weighted(
        {(1, 1): 5, (0, 1): 1.3, (0, 2): 1, (1, 2): 0.7, (2, 2): 1.2, (0, 3): 0.7, (2, 3): 0.3}
    )
    return (-1,) * oncoming + (1,) * own


def _random_ramp(rng: SceneRng, s: Floats, side: int, near_s: float, lane_width_m: float) -> Ramp:
    """An exit, or the same shape reversed: a merge."""
    direction, start = rng.sign(), near_s + rng.uniform(-30, 110)
    along, taper_m, parallel_m = direction * (s - start), rng.uniform(40, 110), rng.uniform(10, 150)
    width = lane_width_m * smoothstep(along / taper_m) + rng.uniform(0, 5) * smoothstep(
        (along - taper_m - parallel_m) / 90
    )
    ends = start, start + direction * (taper_m + parallel_m)
    return Ramp(side, width, (min(ends), max(ends)))


def random_road(rng: SceneRng, setting: Setting, speed_mps: float, length_m: float, rendered_s: float) -> Road:
    """A road that suits the speed. Rare features are put near `rendered_s`, where they will be seen."""
    s = np.arange(math.ceil(length_m), dtype=np.float64)
    motorway = setting is Setting.MOTORWAY
    directions = _random_directions(rng, setting)
    floor_m = 120.0 if motorway and len(directions) > 1 else MIN_RADIUS_M * (1 if len(directions) < 3 else 2)
    min_radius_m = max(floor_m, speed_mps**2 / rng.uniform(1.5, 4.0))
    curvature = _random_curvature(rng, s, min_radius_m, winding=rng.chance(0.25 if motorway else 0.4))
    if rng.version >= 2 and setting is Setting.RURAL and len(directions) <= 2 and rng.chance(0.4):
        # Its driver slows for the bends, so they may be tighter than the cruising speed allows.
        min_radius_m = max(1.5 * MIN_RADIUS_M, min_radius_m * rng.uniform(0.5, 1))
        curvature = _alternating_curvature(rng, s, min_radius_m)

    hill_m = rng.uniform(500, 1500) if motorway else rng.uniform(160, 700)
    grade = rng.sometimes(0.7, 0.0, 0.02 if motorway else 0.035) * rng.waves(s, hill_m, 2 * hill_m)
    bank = rng.sometimes(0.7, 0, 0.07) * np.tanh(curvature * min_radius_m) + rng.gauss(0, 0.012)

    typical_m, spread_m = (3.65, 0.17) if motorway else (3.35, 0.33)
    lane_width_m = min(max(rng.gauss(typical_m, spread_m), 2.6), 4.5)
    widths = np.array([0.0] + [lane_width_m + rng.gauss(0, 0.06) for _ in directions])
    across = np.cumsum(widths) - widths.sum() / 2
    lines_d = across[:, None] * (1 + rng.sometimes(0.5, 0, 0.03) * rng.waves(s, 150, 600))

    left_hand_traffic = rng.chance(0.3)
    kerb_side = -1 if left_hand_traffic else 1
    has_ramp = rng.chance(0.22 if motorway else 0.07)
    ramp = (
        _random_ramp(rng, s, kerb_side if rng.chance(0.85) else -kerb_side, rendered_s, lane_width_m)
        if has_ramp
        else None
    )
    parking_sides = tuple(side for side in (-1, 1) if setting is Setting.URBAN and not ramp and rng.chance(0.4))
    edges = []
    for side, line in ((-1, lines_d[0]), (1, lines_d[-1])):
        shoulder_m = rng.uniform(0.4, 3.3) if motorway else rng.log_uniform(0.12, 1.6)
        if side in parking_sides:
            shoulder_m = rng.uniform(2.1, 2.7)
        edges.append(line + side * (shoulder_m + (ramp.width_m if ramp and ramp.side == side else 0.0)))
    directions = directions[::kerb_side]
    road = Road(
        setting, curvature, grade, bank, lines_d, np.array(edges), directions, left_hand_traffic, ramp, parking_sides
    )
    if rng.version >= 2 and setting is Setting.URBAN and not ramp and rng.chance(0.35):
        return _widened(rng, road)
    return road
