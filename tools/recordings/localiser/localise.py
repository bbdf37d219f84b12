"""How the car moved, from its footage and whatever telemetry there is, and how sure that is."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.ndimage import binary_closing, binary_opening, median_filter

from selfdrive_e2e.frames import Frame
from selfdrive_e2e.geometry import DEFAULT_HEIGHT_M, VIEW_FROM_DEVICE, Euler, rotation_from_euler
from selfdrive_e2e.recordings.localiser import turning
from selfdrive_e2e.recordings.localiser.odometry import Intervals, measure
from selfdrive_e2e.recordings.localiser.scale import road_speeds
from selfdrive_e2e.recordings.localiser.speeds import Reading, smooth_speeds
from selfdrive_e2e.recordings.localiser.tracking import Array, keyframes
from selfdrive_e2e.recordings.motion import Motion
from selfdrive_e2e.recordings.series import Series

MAX_SPEED_SIGMA_MPS, MAX_SPEED_SIGMA_SHARE = 0.25, 0.03
MAX_YAW_SIGMA_RPS = 0.012
MIN_INLIERS = 16
_MIN_CERTAINTY = 0.9
_HARDEST_BRAKING_MPS2 = 6.0
_SHORTEST_SURE, _LONGEST_PASSING, _LONGEST_MISMATCH = 9, 7, 100  # intervals
_TELEMETRY_SIGMA_MPS, _STANDING_SIGMA_MPS = 0.1, 0.01
_MAX_SLIP_RAD, _LONGEST_LEVER_M, _SHORTEST_STEP_M = 0.08, 4.0, 0.1
_MIN_HEIGHT_SAMPLES = 10
_PLAUSIBLE_HEIGHTS_M = (0.5, 3.5)


@dataclass(frozen=True, eq=False)
class Localisation:
    """One row for each interval between keyframes. Rates are in the camera's device axes: forward, right, down."""

    times_s: Array  # the middle of each
    gaps_s: Array
    velocity_mps: Array
    rotation_rps: Array
    speed_sigma_mps: Array
    yaw_sigma_rps: Array
    sure: Array
    measured_height_m: float | None  # if telemetry gave the scale, and the road was seen

    @property
    def sure_share(self) -> float:
        span_s = np.ptp(self.times_s) + self.gaps_s[-1] if len(self.times_s) else 1.0
        return min(float(self.gaps_s[self.sure].sum() / span_s), 1.0)

    def rates_at(self, times_s: Array, *, unsure_too: bool = False) -> tuple[Array, Array]:
        """Velocity and rotation, NaN where it is not sure of them."""
        rows = np.column_stack([self.times_s, self.velocity_mps, self.rotation_rps, self.sure | unsure_too])
        rates = Series.of(rows, 7, 2.2 * float(np.median(self.gaps_s)) + 0.15 if len(rows) else 0.0).at(times_s)
        rates[~(rates[:, 6] > 0.999)] = np.nan
        return rates[:, :3], rates[:, 3:6]


def localise(
    frames: Iterable[Frame], calibration_rpy: Euler, height_m: float | None, telemetry: Motion | None = None
) -> Localisation:
    """`frames` are a pinhole's. Scale comes from telemetry's speed if it has one, and else from `height_m`."""
    travel = VIEW_FROM_DEVICE @ rotation_from_euler(calibration_rpy)[:, 0]
    height_m = height_m or DEFAULT_HEIGHT_M
    return fuse(measure(keyframes(frames), travel[:2] / travel[2], height_m), height_m, telemetry, travel[0])


def fuse(
    intervals: Intervals, height_m: float, telemetry: Motion | None = None, aim_right: float = 0.0
) -> Localisation:
    """`aim_right` is the rightward part of the car's forward axis, in the camera's."""
    gaps_s = intervals["gap_s"].copy()
    times_s = intervals["start_s"] + gaps_s / 2
    telemetry = telemetry or Motion(Series(), Series(), "")
    breaks = np.flatnonzero(np.abs(np.diff(intervals["start_s"]) - gaps_s[:-1]) > 1e-6) + 1
    runs = [run for run in np.split(np.arange(len(intervals)), breaks) if len(run)]
    spans = [slice(run[0], run[-1] + 1) for run in runs]

    speeds, sigmas, road, road_sigmas = np.zeros((4, len(intervals)))
    for span in spans:
        (speeds[span], sigmas[span]), (road[span], road_sigmas[span]) = _seen_speeds(intervals[span], height_m)
    told_mps, measured_height_m = telemetry.speed_mps.at(times_s)[:, 0], None
    if np.isfinite(told_mps).any():
        both = (told_mps > 2) & (np.abs(speeds) > 1) & _speed_is_sure(speeds, sigmas)
        scale = float(np.median(told_mps[both] / np.abs(speeds[both]))) if both.sum() >= _MIN_HEIGHT_SAMPLES else None
        if scale and _PLAUSIBLE_HEIGHTS_M[0] < scale * height_m < _PLAUSIBLE_HEIGHTS_M[1]:
            measured_height_m = scale * height_m
        told = np.isfinite(told_mps)
        # Telemetry has no sign, so only the pictures can tell that the car reverses.
        told_mps = np.where((speeds < -3 * sigmas) & (told_mps < 8), -told_mps, told_mps)
        start_mps, road_sigmas = np.where(told, told_mps, speeds * (scale or 1)), np.where(told, np.inf, road_sigmas)
        for span in spans:
            readings = [(told_mps[span], np.where(told[span], _TELEMETRY_SIGMA_MPS, np.inf))]
            readings += [(road[span] * scale, road_sigmas[span] * scale)] if scale else []
            speeds[span], sigmas[span] = smooth_speeds(intervals[span], start_mps[span], readings)

    standing = intervals["standing"] & (np.abs(speeds) < 0.15)
    speeds[standing] = 0.0
    rotation_rps = intervals["turn_rad"] / gaps_s[:, None]
    rotation_rps[standing] = 0.0  # What little a standing camera seems to turn is traffic crossing its view.
    yaw_sigma = np.where(intervals["inliers"] >= MIN_INLIERS, intervals["turn_sigma_rad"][:, 1] / gaps_s, np.inf)
    yaw_sigma[_skidding(intervals, speeds, aim_right)] = np.inf
    seen, trusted = (rotation_rps[:, 1].copy(), yaw_sigma), (yaw_sigma < MAX_YAW_SIGMA_RPS).astype(bool)
    gyro_rps = telemetry.yaw_rate_rps.at(times_s)[:, 0]
    if turning.contradicts(gyro_rps, seen, trusted):
        seen, trusted = (seen[0], np.full(len(trusted), np.inf)), np.zeros_like(trusted)
    gyro = turning.from_gyro(gyro_rps, seen, trusted)
    moving_surely = _speed_is_sure(speeds, sigmas)
    wheel = turning.from_wheel(telemetry.wheel_angle_rad.at(times_s)[:, 0], speeds, seen, trusted & moving_surely)
    yaw_rps, yaw_sigma = turning.blended(seen, gyro, wheel)
    rotation_rps[~trusted] = 0.0
    rotation_rps[:, 1] = np.where(standing, 0.0, yaw_rps)

    sure = moving_surely & (standing | (yaw_sigma < MAX_YAW_SIGMA_RPS))
    # The camera's axes half way through the interval, where its mean velocity belongs.
    travel = (intervals["travel"] + intervals["road_travel"]).astype(float)
    travel /= np.linalg.norm(travel, axis=1, keepdims=True)
    for span in spans:
        bridged = sure[span] | binary_closing(sure[span], np.ones(2))
        sure[span] = binary_opening(bridged, np.ones(_SHORTEST_SURE))
    velocity_mps, rotation_rps = (speeds[:, None] * travel) @ VIEW_FROM_DEVICE, rotation_rps @ VIEW_FROM_DEVICE
    return Localisation(times_s, gaps_s, velocity_mps, rotation_rps, sigmas, yaw_sigma, sure, measured_height_m)


def _seen_speeds(intervals: Intervals, height_m: float) -> tuple[Reading, Reading]:
    """The smooth speed from the pictures alone, and the road's own readings."""
    believed, first_mps, roll_rad = _believed(intervals), intervals["speed_mps"].astype(float), 0.0
    speeds = (
        np.interp(np.arange(len(believed)), np.flatnonzero(believed), first_mps[believed])
        if believed.any()
        else first_mps
    )
    standing = np.zeros(len(intervals)), np.where(intervals["standing"], _STANDING_SIGMA_MPS, np.inf)
    for _ in range(3):
        road = road_speeds(intervals, speeds, height_m, roll_rad)
        reading = road.speed_mps, np.where(believed, road.sigma_mps, np.inf)
        (speeds, sigmas), roll_rad = smooth_speeds(intervals, speeds, [reading, standing]), road.roll_rad
    too_slow = np.abs(speeds) + MAX_SPEED_SIGMA_MPS < median_filter(intervals["least_speed_mps"], 5, mode="nearest")
    return (speeds, np.where(too_slow, np.inf, sigmas)), reading


def _believed(intervals: Intervals) -> Array:
    """No car's speed jumps. Where the road's does, one side has matched a vehicle or its shadow.

    Those that keep near us make the speed seem lower, and for long. Those that come toward us are soon past.
    """
    believed, speeds_mps = intervals["speed_certainty"] > _MIN_CERTAINTY, intervals["speed_mps"]
    certain = np.flatnonzero(believed)
    possible_mps = 1.5 + _HARDEST_BRAKING_MPS2 * np.minimum(np.diff(intervals["start_s"][certain]), 2.0)
    jumps = np.flatnonzero(np.abs(np.diff(speeds_mps[certain])) > possible_mps) + 1
    for before, after in pairwise(np.split(certain, jumps)):
        sides = before[::-1][:_LONGEST_MISMATCH], after[:_LONGEST_MISMATCH]
        slower, faster = sorted(sides, key=lambda side: speeds_mps[side[0]])
        believed[faster if len(faster) < min(len(slower), _LONGEST_PASSING) else slower] = False
    return believed


def _skidding(intervals: Intervals, speeds_mps: Array, aim_right: float) -> Array:
    """No car goes sideways. Where it seems to, the corners were on another vehicle."""
    steps_m = np.abs(speeds_mps) * intervals["gap_s"]
    moving = steps_m > _SHORTEST_STEP_M
    sideways = (intervals["travel"] + intervals["road_travel"])[:, 0] / 2
    swing = _LONGEST_LEVER_M * np.abs(intervals["turn_rad"][:, 1]) / np.maximum(steps_m, _SHORTEST_STEP_M)
    return moving & (np.abs(sideways - aim_right) > _MAX_SLIP_RAD + swing)


def _speed_is_sure(speeds_mps: Array, sigmas_mps: Array) -> Array:
    return sigmas_mps < np.maximum(MAX_SPEED_SIGMA_MPS, MAX_SPEED_SIGMA_SHARE * np.abs(speeds_mps))
