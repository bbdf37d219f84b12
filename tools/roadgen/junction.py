"""A junction of two whole streets, and the routes through it. Its middle is the world's origin, and it is level."""

import math
from dataclasses import dataclass

import numpy as np

from selfdrive_e2e.roadgen.elements import Span
from selfdrive_e2e.roadgen.rng import SceneRng
from selfdrive_e2e.roadgen.road import Floats, Road, Setting, smoothstep
from selfdrive_e2e.roadgen.scene import SIGHT_M

AHEAD, LEFT, RIGHT = 0, -1, 1  # the arms by which a car can leave
APPROACH_M = 300  # the main street's s at the junction
MIN_TURN_RADIUS_M, MAX_TURN_RADIUS_M = 6.0, 20.0
_STRAIGHT_M = 45.0  # each street is, this far from the middle
_UNDRIVEN_ARM_M = 340
_KERB_CLEARANCE_M = 1.5  # from the middle of the car


@dataclass(frozen=True)
class Junction:
    main: Road  # which we arrive on, along +x
    cross: Road  # from our left to our right, along +y
    cross_s: int  # the cross street's s at the junction
    corner_m: float
    setback_m: float  # of the stop lines from the other street
    missing: int | None = None  # the arm that a T-junction lacks

    @property
    def main_box(self) -> Span:
        """The main street's s across the other's asphalt."""
        left, right = self.cross.edges_d[:, 0].tolist()
        return APPROACH_M - right, APPROACH_M - left

    @property
    def cross_box(self) -> Span:
        left, right = self.main.edges_d[:, 0].tolist()
        return self.cross_s + left, self.cross_s + right

    @property
    def line_s(self) -> float:
        return self.main_box[0] - self.setback_m


@dataclass(frozen=True)
class Route:
    """The way that the car goes. Up to the junction, its s is the main street's."""

    road: Road
    lane: int
    inside: Span  # from our stop line to where the paint starts again
    arm: int = AHEAD
    bend: Span = (math.inf, math.inf)
    radius_m: float = math.inf
    main_lane: int = 0
    cross_lane: int = 0
    exit_s: float = 0.0  # the cross street's s at the end of the bend


def random_junction(rng: SceneRng, arm: int, onward_m: float, *, wide: bool | None = None) -> Junction:
    """`arm` is long enough to drive `onward_m` along. Only a street that ends gives away that the car will turn."""
    wide = rng.chance(0.45) if wide is None else wide
    setting, left_hand_traffic = Setting.URBAN if rng.chance(0.8) else Setting.RURAL, rng.chance(0.3)
    lengths_m = dict.fromkeys((AHEAD, LEFT, RIGHT), _UNDRIVEN_ARM_M) | {arm: math.ceil(onward_m + SIGHT_M)}
    narrow = {(1, 1): 8.0, (1, 2): 1, (2, 2): 1}
    broad = {(2, 2): 3.0, (2, 3): 2, (3, 3): 2, (3, 4): 1, (4, 4): 0.5}
    main_lanes = rng.weighted((broad if wide and rng.chance(0.7) else narrow) | {(0, 1): 0.4, (0, 2): 0.6})
    main = _street(rng, setting, main_lanes, left_hand_traffic, (APPROACH_M, lengths_m[AHEAD]), 0.0)
    cross_lanes, cross_m = rng.weighted(broad if wide else narrow), (lengths_m[LEFT], lengths_m[RIGHT])
    cross = _street(rng, setting, cross_lanes, left_hand_traffic, cross_m, math.pi / 2)
    corner_m = rng.uniform(5, 11) if wide else rng.uniform(3.5, 8)
    missing = rng.weighted({None: 7.0} | {other: 1.5 if other else 2.5 for other in lengths_m if other != arm})
    return Junction(main, cross, lengths_m[LEFT], corner_m, max(corner_m * rng.uniform(0.5, 1.0), 4.0), missing)


def _street(
    rng: SceneRng,
    setting: Setting,
    lanes: tuple[int, int],
    left_hand_traffic: bool,
    arms_m: tuple[int, int],
    heading_rad: float,
) -> Road:
    """`lanes` counts the oncoming ones and our own."""
    along = np.arange(-arms_m[0], arms_m[1], dtype=np.float64)
    bends = rng.sometimes(0.6, 0, 0.14) * rng.waves(along, 300, 900) * smoothstep((np.abs(along) - _STRAIGHT_M) / 70)
    heading = heading_rad + bends
    steps = np.array([np.cos(heading), np.sin(heading)])
    points = np.cumsum(steps, axis=1) - steps / 2
    points -= points[:, arms_m[0], None]
    level, count = np.zeros_like(along), sum(lanes)
    lines_d = (np.arange(count + 1)[:, None] - count / 2) * rng.triangular(2.9, 4.4, 3.4) + level
    parking = tuple(side for side in (-1, 1) if setting is Setting.URBAN and rng.chance(0.25))
    shoulders = [[side * (rng.uniform(2.1, 2.7) if side in parking else rng.log_uniform(0.2, 1.5))] for side in (-1, 1)]
    directions = ((-1,) * lanes[0] + (1,) * lanes[1])[:: -1 if left_hand_traffic else 1]
    return Road(
        setting, np.gradient(heading), level, level, lines_d, lines_d[[0, -1]] + shoulders, directions,
        left_hand_traffic, parking_sides=parking, line=np.column_stack([*points, heading]),
    )  # fmt: skip


def random_route(rng: SceneRng, junction: Junction, arm: int) -> Route:
    main, cross = junction.main, junction.cross
    if arm == AHEAD:
        lane = rng.choice(main.own_lanes)
        return Route(main, lane, (junction.line_s, junction.main_box[1] + junction.setback_m), main_lane=lane)
    main_lane = main.own_lanes[0 if arm == LEFT else -1]
    cross_lane = max(lane for lane, direction in enumerate(cross.directions) if direction == arm)
    main_d, cross_d = float(main.lanes_d[main_lane, 0]), float(cross.lanes_d[cross_lane, 0])
    # From where the two lanes' centres cross, back to the cross street's edge, and on to the main street's.
    before_m, after_m = float(cross.edges_d[1, 0]) - cross_d, abs(float(main.edges_d[int(arm > 0), 0]) - main_d)
    unit = _unit_turn(rng.uniform(0.15, 0.33))
    tangent, cut = unit[-1, 0], math.hypot(unit[-1, 0] - unit[len(unit) // 2, 0], unit[len(unit) // 2, 1])
    room_m = min(before_m, after_m)
    round_kerb_m = (math.sqrt(2) * (room_m + junction.corner_m) - junction.corner_m - _KERB_CLEARANCE_M) / cut
    largest_m = min(round_kerb_m, (room_m + junction.setback_m + 4) / tangent, MAX_TURN_RADIUS_M)
    radius_m = max(largest_m * rng.uniform(0.75, 1.0), MIN_TURN_RADIUS_M)

    start_s, exit_s = APPROACH_M - cross_d - tangent * radius_m, junction.cross_s + main_d + arm * tangent * radius_m
    before_s = np.arange(0.0, start_s - 0.2)
    after_s = np.arange(exit_s + arm, len(cross.curvature) - 1 if arm == RIGHT else 0, arm)
    before = np.column_stack([main.point(before_s, main_d)[:, :2], main.at(main.heading, before_s)])
    bend = unit * [radius_m, arm * radius_m, arm] + [start_s - APPROACH_M, main_d, 0]
    after = np.column_stack([cross.point(after_s, cross_d)[:, :2], cross.at(cross.heading, after_s)])
    poses = np.vstack([before, bend, after - [0, 0, math.pi * (arm == LEFT)]])
    along = np.concatenate([[0], np.cumsum(np.hypot(*np.diff(poses[:, :2], axis=0).T))])
    along += start_s - along[len(before)]
    s, end_s = np.arange(math.floor(along[-1]), dtype=np.float64), float(along[len(before) + len(bend) - 1])
    line = np.column_stack([np.interp(s, along, column) for column in poses.T])

    def across(street: Road, lane: int, direction: int) -> Floats:
        """Four lines and two edges, from the lane's centre."""
        lines_d = np.array([-1.5, -0.5, 0.5, 1.5]) * (street.lines_d[1, 0] - street.lines_d[0, 0])
        return np.concatenate([lines_d, direction * (street.edges_d[::direction, 0] - street.lanes_d[lane, 0])])

    old, new = across(main, main_lane, 1)[:, None], across(cross, cross_lane, arm)[:, None]
    curves_d, level = old + (new - old) * smoothstep((s - start_s) / (end_s - start_s)), np.zeros_like(s)
    road = Road(
        main.setting, np.gradient(line[:, 2]), level, level, curves_d[:4], curves_d[4:], (-1, 1, -1),
        main.left_hand_traffic, line=line,
    )  # fmt: skip
    inside = junction.line_s, end_s + after_m + junction.setback_m - tangent * radius_m
    return Route(road, 1, inside, arm, (start_s, end_s), radius_m, main_lane, cross_lane, exit_s)


def _unit_turn(easing: float) -> Floats:
    """Poses (x, y, heading) along a right angle of radius 1, which winds on and off over `easing` of its length."""
    along = np.linspace(0, 1, 129)
    curvature, step = np.minimum(np.minimum(along, 1 - along) / easing, 1), math.pi / 2 / (1 - easing) / 128
    heading = np.cumsum(curvature) - curvature / 2
    heading *= math.pi / 2 / heading[-1]
    middles = (heading[1:] + heading[:-1]) / 2
    x, y = (np.concatenate([[0], np.cumsum(part(middles)) * step]) for part in (np.cos, np.sin))
    return np.column_stack([x, y, heading])
