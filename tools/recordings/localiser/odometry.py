"""One pass over the footage: what each interval between keyframes shows of the camera's motion."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from selfdrive_e2e.recordings.localiser.adjustment import Adjusted, Belief, adjust, shift_of
from selfdrive_e2e.recordings.localiser.optics import PINHOLE, Optics, road_axes, unit
from selfdrive_e2e.recordings.localiser.road import KEPT_PATCHES, SPEEDS_MPS, RoadMatch, match_road
from selfdrive_e2e.recordings.localiser.tracking import MOVING_PX, Array, Keyframe, Matches
from selfdrive_e2e.recordings.localiser.two_view import guess_turn

WINDOW, STRIDE, SETTLED = 10, 4, 3  # in intervals; the first SETTLED of a window were reported from the one before
_SPEED_CHANGE_MPS2 = 3.5
_STANDING_VOTES = 6.0
_NEAREST_SCENERY_M, _MIN_STREAMING = 8.0, 10
_CREST_RAD, _LEAST_ROAD_FLOW = 0.02, 0.4
_ROOFS_RAD, _IN_TRAFFIC_MPS = 0.015, 8.0
_AIM_SIGMA_RAD = 0.015
_AIM_MEMORY = 60  # windows

INTERVAL = np.dtype(
    [
        ("start_s", float),
        ("gap_s", float),
        ("turn_rad", float, 3),
        ("turn_sigma_rad", np.float32, 3),
        ("travel", np.float32, 3),  # a unit vector in the earlier keyframe's axes, forward even when reversing
        ("road_travel", np.float32, 3),  # the same in the later keyframe's, along which `patches` were laid
        ("travel_sigma_rad", np.float32),
        ("speed_mps", np.float32),  # a first estimate
        ("speed_certainty", np.float32),  # the chance that it is about right
        ("speed_ratio", np.float32),  # to the interval before, from the corners alone
        ("speed_ratio_sigma", np.float32),
        ("least_speed_mps", np.float32),  # that the scenery's streaming allows
        ("standing", bool),
        ("inliers", np.float32),
        ("patches", np.float32, (KEPT_PATCHES, 4)),
    ]
)
Intervals = Array  # of INTERVAL


def measure(keyframes: Iterable[Keyframe], aim: Array, height_m: float) -> Intervals:
    """`aim` is roughly where the car travels: right and down, per unit forward."""
    return np.fromiter(_Odometry(aim, height_m).run(keyframes), INTERVAL)


@dataclass(eq=False)
class _Interval:
    before: Keyframe
    after: Keyframe
    matches: Matches
    motion: Array
    likelihood: Array  # of each of SPEEDS_MPS, from this interval alone
    belief: Array  # from it and those before
    least_mps: float
    reported: bool = False


class _Odometry:
    def __init__(self, aim: Array, height_m: float) -> None:
        self._aims, self._height_m = deque([aim] * 3, _AIM_MEMORY), height_m
        self._window: list[_Interval] = []

    def run(self, keyframes: Iterable[Keyframe]) -> Iterator[tuple[object, ...]]:
        before = None
        for keyframe in keyframes:
            if before is None or keyframe.matches is None:
                yield from self._report(len(self._window))
                self._window = []
            else:
                self._window.append(self._first_guess(before, keyframe, keyframe.matches))
            if len(self._window) == WINDOW:
                yield from self._report(SETTLED + STRIDE)
                del self._window[:STRIDE]
            before = keyframe
        yield from self._report(len(self._window))

    @property
    def _aim(self) -> Array:
        return np.asarray(np.median(self._aims, axis=0))

    def _first_guess(self, before: Keyframe, after: Keyframe, matches: Matches) -> _Interval:
        last, aim = self._window[-1] if self._window else None, self._aim
        prior = _spread(last.belief, matches.gap_s) if last else np.ones(len(SPEEDS_MPS))
        expected = last.motion[:3] * [0, matches.gap_s / last.matches.gap_s, 0] if last else None
        speed_mps = _peak(prior)[0] if last else 10.0
        travel = self._travel(np.zeros(3) if expected is None else expected, speed_mps * matches.gap_s, aim)
        optics = Optics(matches.camera, PINHOLE)
        of_world = self._of_world(matches, prior)
        turn = guess_turn(of_world, optics, travel * (-1 if speed_mps < -0.3 else 1), expected)
        road = match_road(before, after, turn, self._travel(turn, speed_mps * matches.gap_s, aim), self._height_m)
        least_mps = 0.0 if matches.standing else _least_speed_mps(matches, optics, turn, travel)
        likelihood = _likelihood(road, matches, least_mps)
        belief = prior * likelihood / (prior @ likelihood)
        motion = np.r_[turn, shift_of(turn, _peak(belief)[0] * matches.gap_s, aim)]
        return _Interval(before, after, self._of_world(matches, belief), motion, likelihood, belief, least_mps)

    def _of_world(self, matches: Matches, belief: Array) -> Matches:
        """Nothing moves much less than the road behind it would, but a bonnet's reflections, a lead or a plain line."""
        low_mps, high_mps = SPEEDS_MPS[np.searchsorted(np.cumsum(belief) / belief.sum(), [0.1, 0.9])]
        least_step_m = max(low_mps, -high_mps, 0.0) * matches.gap_s
        optics = Optics(matches.camera, PINHOLE)
        before, after = optics.bearings(matches.before_px), optics.bearings(matches.after_px)
        right, down, _ = road_axes(np.r_[self._aim, 1.0]) @ before.T
        road_rad = least_step_m * np.maximum(down - _CREST_RAD, 0) / self._height_m * np.hypot(right, down)
        # Traffic lies along the horizon, and follows the bend that we do: it would say that the road is straight.
        among_traffic = (down > -_ROOFS_RAD) & (least_step_m > _IN_TRAFFIC_MPS * matches.gap_s)
        least_rad = np.maximum(_LEAST_ROAD_FLOW * road_rad, among_traffic * MOVING_PX / optics.focal_px)
        return matches.only(np.linalg.norm(after - before, axis=1) >= least_rad)

    @staticmethod
    def _travel(turn_rad: Array, step_m: float, aim: Array) -> Array:
        """The expected direction of the shift, in the axes that the camera has half way."""
        step_m = np.copysign(max(abs(step_m), 0.2), step_m)
        return unit(shift_of(turn_rad, step_m, aim) / step_m - [turn_rad[1] / 2, 0, 0])

    def _report(self, count: int) -> Iterator[tuple[object, ...]]:
        window = self._window
        if all(interval.reported for interval in window):
            return
        speeds_mps, certainty = np.array([_peak(belief) for belief in _smoothed(window)]).T
        gaps_s, aim = np.array([interval.matches.gap_s for interval in window]), self._aim
        start = np.array([interval.motion for interval in window])
        for motion, step_m in zip(start, speeds_mps * gaps_s, strict=True):
            kept = abs(motion[5] - step_m) < 0.3 * abs(step_m)
            motion[3:] = motion[3:] * step_m / motion[5] if kept else shift_of(motion[:3], step_m, aim)
        adjusted = adjust(
            [interval.matches for interval in window],
            start,
            Belief(speeds_mps, 0.1 + 0.15 * np.abs(speeds_mps) + 3 * (1 - certainty)),
            Belief(aim, np.full(2, _AIM_SIGMA_RAD)),
            height_m=self._height_m,
        )
        if np.diag(adjusted.covariance)[-2:].max() < (_AIM_SIGMA_RAD / 3) ** 2:
            self._aims.append(adjusted.aim)
        for index, interval in enumerate(window):
            interval.motion = adjusted.motions[index].copy()
            if index < count and not interval.reported:
                interval.reported = True
                yield self._row(index, adjusted, speeds_mps[index], certainty[index])

    def _row(self, index: int, adjusted: Adjusted, speed_mps: float, certainty: float) -> tuple[object, ...]:
        interval, sigma = self._window[index], np.sqrt(np.diag(adjusted.covariance))[6 * index : 6 * index + 6]
        turn, shift, gap_s = interval.motion[:3], interval.motion[3:], interval.matches.gap_s
        rotation = Rotation.from_rotvec(turn)
        if abs(shift[2]) > 0.05:
            travel = unit(shift / shift[2])
        else:
            travel = Rotation.from_rotvec(turn / 2).apply(self._travel(turn, shift[2], adjusted.aim))
        road_travel = rotation.apply(travel, inverse=True)
        road = match_road(interval.before, interval.after, turn, road_travel, self._height_m)
        patches = road.patches(speed_mps * gap_s) if road else np.full((KEPT_PATCHES, 4), np.nan)
        return (
            interval.before.time_s,
            gap_s,
            turn,
            sigma[:3],
            travel,
            road_travel,
            np.hypot(*sigma[3:5]) / max(abs(shift[2]), 1e-3),
            speed_mps,
            certainty,
            *self._speed_ratio(index, adjusted),
            interval.least_mps,
            interval.matches.standing and abs(speed_mps) < 0.3,
            adjusted.inliers[index],
            patches,
        )

    def _speed_ratio(self, index: int, adjusted: Adjusted) -> tuple[float, float]:
        steps_m = adjusted.motions[index - 1 : index + 1, 5]
        if not index or np.abs(steps_m).min() < 0.05 or steps_m[0] * steps_m[1] < 0:
            return 1.0, np.inf
        pair, slope = [6 * index - 1, 6 * index + 5], np.array([-1, 1]) / steps_m
        first, second = (
            np.linalg.norm(adjusted.motions[each, 3:]) / self._window[each].matches.gap_s for each in (index - 1, index)
        )
        return float(second / first), float(np.sqrt(slope @ adjusted.covariance[np.ix_(pair, pair)] @ slope))


def _least_speed_mps(matches: Matches, optics: Optics, turn_rad: Array, travel: Array) -> float:
    """Any slower, and most of what streams past above the horizon would be within reach of the car."""
    before = optics.bearings(matches.before_px)
    after = Rotation.from_rotvec(turn_rad).apply(optics.bearings(matches.after_px)).reshape(-1, 3)
    off_axis = np.linalg.norm(np.cross(before, travel), axis=1)
    used = (before @ road_axes(travel)[1] < 0) & (off_axis > 0.1)
    if used.sum() < _MIN_STREAMING:
        return 0.0
    parallax = np.linalg.norm(after - before, axis=1)[used] / off_axis[used]
    return float(_NEAREST_SCENERY_M * np.median(parallax) / matches.gap_s)


def _likelihood(road: RoadMatch | None, matches: Matches, least_mps: float) -> Array:
    votes = road.votes(matches.gap_s, least_mps) if road else np.zeros(len(SPEEDS_MPS))
    # Things beside the road vote too, so no one interval is let decide alone.
    votes = 4 * np.log1p(votes / 2)
    if matches.standing:
        votes += _STANDING_VOTES * np.exp(-((SPEEDS_MPS / 0.15) ** 2))
    else:  # or a bonnet's reflections, which creep, could outvote a bare road
        votes -= _STANDING_VOTES * (np.abs(SPEEDS_MPS) < least_mps - 0.2)
    return np.asarray(np.exp(votes - votes.max()))


def _spread(belief: Array, gap_s: float) -> Array:
    bins = _SPEED_CHANGE_MPS2 * gap_s / (SPEEDS_MPS[1] - SPEEDS_MPS[0])
    return np.asarray(gaussian_filter1d(belief / belief.sum(), bins, mode="constant") + 1e-12)


def _smoothed(window: list[_Interval]) -> list[Array]:
    """Each interval's belief, once those after it in the window are heard too."""
    beliefs, later = [], np.ones(len(SPEEDS_MPS))
    for interval in reversed(window):
        beliefs.append(interval.belief * later)
        later = _spread(later * interval.likelihood, interval.matches.gap_s)
    return beliefs[::-1]


def _peak(belief: Array) -> tuple[float, float]:
    """The likeliest speed, and the share of the belief that lies near it."""
    best = SPEEDS_MPS[belief.argmax()]
    near = belief * (np.abs(SPEEDS_MPS - best) <= 0.5 + 0.06 * abs(best))
    return float(near @ SPEEDS_MPS / near.sum()), float(near.sum() / belief.sum())
