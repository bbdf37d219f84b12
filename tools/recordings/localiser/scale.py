"""Turn the road patches of each interval into one speed, now that the path over that road is known."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from selfdrive_e2e.recordings.localiser.odometry import Intervals
from selfdrive_e2e.recordings.localiser.optics import road_axes
from selfdrive_e2e.recordings.localiser.tracking import Array

_CHUNK = 256  # intervals, which bounds the memory used
_LOOK_AHEAD = 300
_LANE_M = 2.2
_ROUGHNESS = 0.012  # of one patch, as a share of the camera's height
_TILT_RAD, _UNSEEN_TILT_RAD = 0.0012, 0.004  # left after the path is allowed for, and where no path leads
_CAMBER_RAD, _MOUNT_ROLL_RAD = 0.008, 0.03
_ROLL_SAMPLES = 20  # Camber persists, so this many intervals tell about as much as one would alone.


@dataclass(frozen=True, eq=False)
class RoadSpeeds:
    speed_mps: Array
    sigma_mps: Array  # infinite where no road was matched
    roll_rad: float  # how far the road's right side lies lower than was assumed


def road_speeds(intervals: Intervals, speeds_mps: Array, height_m: float, roll_rad: float) -> RoadSpeeds:
    """`intervals` are unbroken. `speeds_mps` and `roll_rad` are the estimates so far."""
    chunks = [
        _fit(intervals[first : first + _CHUNK + _LOOK_AHEAD], speeds_mps[first:], height_m, roll_rad)
        for first in range(0, len(intervals), _CHUNK)
    ]
    speed, sigma, pull, information = np.concatenate(chunks, axis=1)
    evidence = information.sum() / _ROLL_SAMPLES
    roll_rad = (pull.sum() / _ROLL_SAMPLES + evidence * roll_rad) / (evidence + _MOUNT_ROLL_RAD**-2)
    return RoadSpeeds(speed, sigma, float(roll_rad))


def _fit(intervals: Intervals, speeds_mps: Array, height_m: float, roll_rad: float) -> Array:
    """Rows: speed, its sigma, and the pull on the roll and the information about it."""
    steps_m = speeds_mps[: len(intervals)] * intervals["gap_s"]
    patches = intervals["patches"][:_CHUNK].astype(float)
    seen = np.isfinite(patches[..., 0])
    right_m, forward_m, shift_m, sigma_m = np.where(seen[..., None], patches, [0, 1, 0, np.inf]).transpose(2, 0, 1)
    path_right_m, path_down_m, reached = _path_at(intervals, steps_m, forward_m)
    beside_m, step_m = right_m - path_right_m, steps_m[:_CHUNK, None]
    # A patch that lies lower than was assumed is farther, and moved farther, by the same factor.
    shift_m = shift_m * (1 + (path_down_m + roll_rad * beside_m) / height_m)
    # Only the lane we drove in is known to be road: beside it may be a kerb, or a parked car.
    sigma_m = np.hypot(sigma_m, step_m * (_ROUGHNESS + 0.03 * (beside_m / _LANE_M) ** 4))
    design = np.stack([np.ones_like(shift_m), -step_m * forward_m / height_m, -step_m * beside_m / height_m], axis=-1)
    unseen = 1 - (reached * seen).sum(axis=1) / np.maximum(seen.sum(axis=1), 1)
    tilt_rad = np.hypot(_TILT_RAD, _UNSEEN_TILT_RAD * unseen)
    prior = np.column_stack([np.full(len(seen), 1e-6), tilt_rad**-2, np.full(len(seen), _CAMBER_RAD**-2)])
    fitted = np.column_stack([step_m, np.zeros((len(seen), 2))])
    for softness in (3.0, 2.0, 1.5, 1.5, 1.5):
        errors = (shift_m - np.einsum("npi,ni->np", design, fitted)) / sigma_m
        weights = sigma_m**-2 / (1 + (errors / softness) ** 2 / 2)
        covariance = np.linalg.inv(np.einsum("np,npi,npj->nij", weights, design, design) + prior[..., None] * np.eye(3))
        fitted = np.einsum("nij,np,npj->ni", covariance, weights * shift_m, design)
    gaps_s = intervals["gap_s"][:_CHUNK]
    sigma_mps = np.where(seen.any(axis=1), np.sqrt(covariance[:, 0, 0]) / gaps_s, np.inf)
    information = (1 - covariance[:, 2, 2] / _CAMBER_RAD**2) / _CAMBER_RAD**2
    return np.array([fitted[:, 0] / gaps_s, sigma_mps, fitted[:, 2] / _CAMBER_RAD**2, information])


def _path_at(intervals: Intervals, steps_m: Array, forward_m: Array) -> tuple[Array, Array, Array]:
    """Right and down of the camera when it has gone `forward_m` more, in each interval's road axes, and if it did."""
    rotations = [np.eye(3)]
    for turn in Rotation.from_rotvec(intervals["turn_rad"]).as_matrix():
        rotations.append(rotations[-1] @ turn)
    world_from_camera, count = np.array(rotations), len(forward_m)
    shifts_m = np.einsum("nij,nj->ni", world_from_camera[:-1], intervals["travel"] * steps_m[:, None])
    positions_m, gone_m = np.cumsum(shifts_m, axis=0), np.cumsum(np.maximum(steps_m, 1e-6))
    ahead_m = np.where(steps_m[:count, None] > 0, gone_m[:count, None] + forward_m, gone_m[:count, None])
    there_m = np.stack([np.interp(ahead_m, gone_m, axis) for axis in positions_m.T], axis=-1)
    axes = np.array([road_axes(travel) for travel in intervals["road_travel"][:count].astype(float)])
    road_from_world = axes @ world_from_camera[1 : count + 1].swapaxes(1, 2)
    right_m, down_m, _ = np.einsum("nij,npj->inp", road_from_world, there_m - positions_m[:count, None])
    return right_m, down_m, ((ahead_m <= gone_m[-1]) & (steps_m[:count, None] > 0)).astype(float)
