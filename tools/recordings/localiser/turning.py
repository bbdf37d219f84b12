"""Blend the yaw rate that the pictures show with a gyro's or the steering wheel's, which they calibrate."""

import numpy as np
from scipy.optimize import least_squares

from selfdrive_e2e.recordings.localiser.tracking import Array

_MIN_SAMPLES = 20
_LEAST_SIGMA_RPS = 0.002
_UNCHECKED_GYRO_RPS = 0.005
_CONTRADICTION_RPS = 0.02
_MIN_TURNING_RPS = 0.01  # With less, the steering ratio cannot be told.
_UNDERSTEER_S2PM2 = 0.0015

Rates = tuple[Array, Array]  # yaw rates and their sigmas, which are infinite where there is none


def contradicts(gyro_rps: Array, seen: Rates, trusted: Array) -> bool:
    """As when the focal length is wrong, or the table is not in step with the footage."""
    errors = (gyro_rps - seen[0])[np.isfinite(gyro_rps) & trusted]
    return len(errors) > 0 and bool(np.median(np.abs(errors)) > _CONTRADICTION_RPS)


def from_gyro(gyro_rps: Array, seen: Rates, trusted: Array) -> Rates:
    """Without its bias."""
    known = np.isfinite(gyro_rps)
    errors = (gyro_rps - seen[0])[known & trusted]
    if len(errors) < _MIN_SAMPLES:
        return np.nan_to_num(gyro_rps), np.where(known, _UNCHECKED_GYRO_RPS, np.inf)
    bias = np.median(errors)
    return np.nan_to_num(gyro_rps - bias), np.where(known, _scatter(errors - bias), np.inf)


def from_wheel(angle_rad: Array, speed_mps: Array, seen: Rates, trusted: Array) -> Rates:
    """By a bicycle model whose ratio, offset and understeer are fitted."""
    known = np.isfinite(angle_rad)
    used, angle_rad = known & trusted, np.nan_to_num(angle_rad)
    if used.sum() < _MIN_SAMPLES or seen[0][used].std() < _MIN_TURNING_RPS:
        return np.zeros(len(known)), np.full(len(known), np.inf)

    def rates(car: Array) -> Array:
        return np.asarray((car[0] * angle_rad + car[1]) * speed_mps / (1 + car[2] * speed_mps**2))

    car = least_squares(
        lambda car: (rates(car) - seen[0])[used],
        [0.02, 0.0, _UNDERSTEER_S2PM2],
        bounds=([-np.inf, -np.inf, 0], [np.inf, np.inf, 4 * _UNDERSTEER_S2PM2]),
        x_scale=np.array([0.02, 0.001, _UNDERSTEER_S2PM2]),
        loss="soft_l1",
        f_scale=0.01,
    ).x
    return rates(car), np.where(known, _scatter((rates(car) - seen[0])[used]), np.inf)


def blended(*sources: Rates) -> Rates:
    weights = np.array([sigma**-2.0 for _, sigma in sources]) + 1e-6
    return (weights * [rate for rate, _ in sources]).sum(axis=0) / weights.sum(axis=0), weights.sum(axis=0) ** -0.5


def _scatter(errors: Array) -> float:
    return max(1.48 * float(np.median(np.abs(errors))), _LEAST_SIGMA_RPS)
