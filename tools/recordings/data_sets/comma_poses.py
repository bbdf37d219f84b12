"""Poses as comma's data sets give them: ECEF positions, and Hamilton quaternions from the device's axes to ECEF."""

import numpy as np

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.recordings.poses import Poses
from selfdrive_e2e.recordings.series import Floats


def device_poses(times_s: Floats, ecef_m: Floats, quaternions: Floats, name: object) -> Poses:
    lengths = np.linalg.norm(quaternions, axis=1, keepdims=True)
    if not 1 < len(times_s) == len(ecef_m) == len(quaternions) or not (np.diff(times_s) > 0).all():
        raise InputError(f"{name} must hold a rising time, a position and an orientation a frame")
    if not (np.isfinite(ecef_m).all() and np.isfinite(times_s).all() and np.allclose(lengths, 1, atol=0.01)):
        raise InputError(f"{name} holds poses that are not finite, or not rotations")
    w, x, y, z = (quaternions / lengths).T
    halves = [
        [0.5 - y * y - z * z, x * y - w * z, x * z + w * y],
        [x * y + w * z, 0.5 - x * x - z * z, y * z - w * x],
        [x * z - w * y, y * z + w * x, 0.5 - x * x - y * y],
    ]
    return Poses.from_earth(times_s, ecef_m, 2 * np.moveaxis(np.array(halves), 2, 0))
