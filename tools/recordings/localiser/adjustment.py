"""Bundle adjustment over a window of keyframes, with a car's motion as the prior.

The unknowns are each interval's turn and shift, the direction of travel, and optionally the lens. A corner's range is
solved for anew at each evaluation. A tracker's errors add up along a track, so it is each interval's flow that is
compared, not the corner's place.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from selfdrive_e2e.recordings.localiser.optics import LENS_TERMS, PINHOLE, Optics, road_axes
from selfdrive_e2e.recordings.localiser.solver import Quadratic, minimise
from selfdrive_e2e.recordings.localiser.tracking import Array, Matches

NOISE_PX, NOISE_PER_FLOW = 0.12, 0.012
_FREEDOM = 3.0  # of the Student's t that a whole track's error follows: a moving car is wrong all along its track
_NEAREST_M = 1.5
_LEVER_M, _LEVER_SIGMA_M = 1.0, 0.8  # The camera rides ahead of the rear axle, so it swings sideways in a turn.
_SLIP_RAD, _BOUNCE_M = 0.006, 0.004
_ACCELERATION_MPS2, _YAW_ACCELERATION_RPS2, _TILT_RPS = 3.0, 0.6, 0.08


@dataclass(frozen=True, eq=False)
class Belief:
    mean: Array
    sigma: Array


@dataclass(frozen=True, eq=False)
class Adjusted:
    motions: Array  # (intervals, 6): a rotation vector, then a shift in metres, in the earlier keyframe's axes
    aim: Array  # where the car travels: right and down, per unit forward
    lens: Array
    covariance: Array  # of all the above, in that order
    inliers: Array  # corners in each interval that agree
    cost: float


def adjust(
    window: Sequence[Matches],
    motions: Array,
    speeds_mps: Belief,
    aim: Belief,
    *,
    height_m: float | None = None,
    lens: Belief | None = None,
    noise_factor: float = 1.0,
    evaluations: int = 6,
) -> Adjusted:
    """Refine `motions`. With `height_m`, nothing may seem to lie far under the road, as a bonnet does."""
    tracks, count = _Tracks(window, height_m, aim.mean, noise_factor), 6 * len(window)
    start = np.r_[motions.ravel(), aim.mean, [] if lens is None else lens.mean]
    rows, targets = _car_prior(np.array([matches.gap_s for matches in window]), motions, speeds_mps, aim, lens)

    def model(point: Array) -> Quadratic:
        seen = tracks.quadratic(point[:count].reshape(-1, 6), None if lens is None else point[count + 2 :])
        return seen + Quadratic.of(rows @ point - targets, rows)

    best, quadratic = minimise(model, start, evaluations)
    terms = PINHOLE if lens is None else best[count + 2 :]
    covariance = np.linalg.inv(quadratic.information)
    return Adjusted(
        best[:count].reshape(-1, 6), best[count : count + 2], terms, covariance, tracks.inliers, quadratic.cost
    )


def shift_of(turn_rad: Array, step_m: float, aim: Array) -> Array:
    """Where the prior expects the camera to go, as it turns by `turn_rad` and gains `step_m`."""
    return np.array([(aim[0] + turn_rad[1] / 2) * step_m + _LEVER_M * turn_rad[1], aim[1] * step_m, step_m])


def _car_prior(gaps_s: Array, motions: Array, speeds: Belief, aim: Belief, lens: Belief | None) -> tuple[Array, Array]:
    """Whitened linear residuals, `rows @ unknowns - targets`."""
    count = motions.size
    unknown = np.eye(count + 2 + (0 if lens is None else LENS_TERMS))
    pitch, yaw, roll, right, down, forward = (unknown[axis:count:6] for axis in range(6))
    gap, step = gaps_s[:, None], motions[:, 5:]
    aim_right, aim_down = unknown[count : count + 2]
    slip = _SLIP_RAD * np.abs(step) + _BOUNCE_M
    swing = np.hypot(slip, _LEVER_SIGMA_M * motions[:, 1:2])
    factors: list[tuple[Array, Array | float, Array | float]] = [
        (right - aim.mean[0] * forward - step * aim_right - (_LEVER_M + step / 2) * yaw, -step * aim.mean[0], swing),
        (down - aim.mean[1] * forward - step * aim_down, -step * aim.mean[1], slip),
        (forward / gap, speeds.mean[:, None], speeds.sigma[:, None]),
        (np.diff(forward / gap, axis=0), 0.0, _ACCELERATION_MPS2 * gap[1:]),
        (np.diff(yaw / gap, axis=0), 0.0, _YAW_ACCELERATION_RPS2 * gap[1:]),
        (yaw / gap, 0.0, 2.0),
        (pitch / gap, 0.0, _TILT_RPS),
        (roll / gap, 0.0, _TILT_RPS),
        (unknown[count : count + 2], aim.mean[:, None], aim.sigma[:, None]),
    ]
    if lens is not None:
        factors.append((unknown[count + 2 :], lens.mean[:, None], lens.sigma[:, None]))
    return (
        np.vstack([rows / sigma for rows, _, sigma in factors]),
        np.concatenate([(np.ones((len(rows), 1)) * target / sigma)[:, 0] for rows, target, sigma in factors]),
    )


class _Tracks:
    """The window's matches, sorted by track and then by interval."""

    def __init__(self, window: Sequence[Matches], height_m: float | None, aim: Array, noise_factor: float) -> None:
        ids = np.concatenate([matches.ids for matches in window])
        order = np.argsort(ids, kind="stable")
        self._interval = np.repeat(np.arange(len(window)), [len(matches) for matches in window])[order]
        self._before_px = np.concatenate([matches.before_px for matches in window])[order]
        self._after_px = np.concatenate([matches.after_px for matches in window])[order]
        first = (np.diff(ids[order], prepend=-1) != 0) | (np.diff(self._interval, prepend=-2) != 1)
        self._starts, self._track = np.flatnonzero(first), np.cumsum(first) - 1
        self._lengths = np.diff(self._starts, append=len(ids))
        sigma_px = noise_factor * (NOISE_PX + NOISE_PER_FLOW * np.linalg.norm(self._after_px - self._before_px, axis=1))
        self._whitening = np.concatenate([matches.sharpness for matches in window])[order] / sigma_px[:, None, None]
        self._camera, self.inliers = window[0].camera, np.zeros(len(window))
        self._pinhole = self._seen_through(PINHOLE)
        steepness = self._pinhole[1][self._starts + self._lengths - 1] @ road_axes(np.r_[aim, 1.0])[1]
        self._least = (
            np.zeros(len(self._starts)) if height_m is None else np.maximum(steepness - 0.05, 0) / height_m / 3
        )

    def quadratic(self, motions: Array, lens: Array | None) -> Quadratic:
        intervals = len(motions)
        size = motions.size + 2 + (0 if lens is None else LENS_TERMS)
        if not len(self._track):
            return Quadratic(0.0, np.zeros(size), np.zeros((size, size)))
        flow = _Flow(self, motions, *(self._pinhole if lens is None else self._seen_through(lens)))
        nearness = np.zeros(len(self._starts))  # 1 / range, at the end of each track
        for _ in range(3):
            errors, slope, local = flow.errors(nearness[self._track])
            curvature = self.sum((slope * slope).sum(axis=1)) + 1e-2
            wanted = nearness - self.sum((slope * errors).sum(axis=1)) / curvature
            nearness = np.clip(wanted, self._least, 1 / _NEAREST_M)
        errors, slope, local = flow.errors(nearness[self._track])

        squared, freedom = self.sum((errors * errors).sum(axis=1)), _FREEDOM + 2 * self._lengths - 1
        weight = freedom / (_FREEDOM + squared)
        self.inliers = np.bincount(self._interval, (weight > 0.5)[self._track], intervals).astype(float)

        # A match's range follows from the shifts between it and the end of its track.
        gains = np.zeros((len(self._starts), intervals, 3))
        gains[self._track, self._interval] = flow.approach
        later = np.arange(intervals) >= self._interval[:, None]
        by_range = flow.by_nearness * -(local**2)[:, None]
        jacobian = np.zeros((len(errors), 2, size))
        by_motion = jacobian[:, :, : motions.size].reshape(len(errors), 2, intervals, 6)
        by_motion[..., 3:] = by_range[:, :, None, None] * (gains[self._track] * later[..., None])[:, None]
        by_motion[np.arange(len(errors)), :, self._interval] += flow.by_own_motion(local)
        for term in range(0 if lens is None else LENS_TERMS):
            assert lens is not None
            nudged = _Flow(self, motions, *self._seen_through(lens + 1e-5 * np.eye(LENS_TERMS)[term]))
            jacobian[:, :, motions.size + 2 + term] = (nudged.errors(nearness[self._track])[0] - errors) / 1e-5

        root = np.sqrt(weight)[self._track, None]
        jacobian *= root[..., None]
        whole = Quadratic.of((errors * root).ravel(), jacobian.reshape(-1, size))
        # Take out what a change of range would absorb (the Schur complement), except where the range is at a limit.
        share = np.where(wanted == nearness, 1 / np.sqrt(self.sum((slope * slope).sum(axis=1)) + 1e-2), 0.0)
        absorbed = self.sum(np.einsum("mi,mij->mj", slope, jacobian)) * share[:, None]
        left = self.sum((slope * errors * root).sum(axis=1)) * share
        cost = float(freedom @ np.log1p(squared / _FREEDOM))
        return Quadratic(cost, whole.gradient - left @ absorbed, whole.information - absorbed.T @ absorbed)

    def sum(self, values: Array) -> Array:
        return np.asarray(np.add.reduceat(values, self._starts, axis=0))

    def to_end(self, values: Array) -> Array:
        """For each match, the sum of `values` from it to the end of its track."""
        running = np.cumsum(values)
        return np.asarray(running[self._starts + self._lengths - 1][self._track] - running + values)

    def of_interval(self, values: Array) -> Array:
        return np.asarray(values[self._interval])

    def _seen_through(self, lens: Array) -> tuple[Array, Array, Array]:
        optics = Optics(self._camera, lens)
        whitening = self._whitening @ optics.pixels_per_radian(self._after_px)
        return optics.bearings(self._before_px), optics.bearings(self._after_px), whitening


class _Flow:
    """The flow that given motions predict for each match, as a function of its track's nearness."""

    def __init__(self, tracks: _Tracks, motions: Array, before: Array, after: Array, whitening: Array) -> None:
        rotations = tracks.of_interval(Rotation.from_rotvec(motions[:, :3]).as_matrix())
        self._before, self._shift = before, tracks.of_interval(motions[:, 3:])
        self._after = np.einsum("mij,mj->mi", rotations, after)
        self._whitening = whitening @ rotations.swapaxes(1, 2)
        # The range that a shift takes off a point is its product with this, exactly.
        self.approach = (before + self._after) / (1 + (before * self._after).sum(axis=1, keepdims=True))
        self._farther_m = tracks.to_end((self.approach * self._shift).sum(axis=1))

    def errors(self, end_nearness: Array) -> tuple[Array, Array, Array]:
        """Whitened errors, their slope with `end_nearness`, and each match's own nearness."""
        shrink = 1 / np.maximum(1 + end_nearness * self._farther_m, 0.2)
        nearness = end_nearness * shrink
        ray = self._before - nearness[:, None] * self._shift
        self._length = np.maximum((ray * self._after).sum(axis=1, keepdims=True), 0.05)
        self._ray = ray / self._length
        errors = np.einsum("mij,mj->mi", self._whitening, self._ray)
        moved = self._shift - self._ray * (self._shift * self._after).sum(axis=1, keepdims=True)
        self.by_nearness = -np.einsum("mij,mj->mi", self._whitening, moved) / self._length
        return errors, self.by_nearness * (shrink**2)[:, None], nearness

    def by_own_motion(self, nearness: Array) -> Array:
        """(matches, 2, 6), at the nearness last given to `errors`."""
        by_ray = self._whitening - np.einsum("mij,mj->mi", self._whitening, self._ray)[..., None] * self._after[:, None]
        by_turn = np.cross(by_ray, self._ray[:, None])
        return np.concatenate([by_turn, by_ray * -(nearness[:, None] / self._length)[..., None]], axis=2)
