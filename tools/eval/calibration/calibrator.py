"""A calibrator with the rules of openpilot's `calibrationd`, from cold. docs/calibration.md lists them."""

import math
from typing import Any

import numpy as np

from selfdrive_e2e.geometry import DEFAULT_HEIGHT_M, Calibration, euler_from_rotation, rotation_from_euler

MIN_SPEED_MPS = 15 * 0.44704
MAX_YAW_RATE_RPS = math.radians(2)
MAX_DIRECTION_STD_RAD = math.radians(0.25)
MAX_HEIGHT_STD_M = math.exp(-3.5)
BLOCK_SAMPLES, BLOCKS_NEEDED, BLOCKS_KEPT = 100, 5, 50

# A mount is a row of seven: roll, pitch and yaw, the wide camera's three angles, and the height.
_RPY, _PITCH_YAW = slice(0, 3), slice(1, 3)
_UNKNOWN = np.array([0, 0, 0, 0, 0, 0, DEFAULT_HEIGHT_M])
_LOWEST_RAD, _HIGHEST_RAD = np.array([-0.090741, -0.069120]), np.array([0.17, 0.069120])
_CLIP_MARGIN_RAD = 0.005
_MAX_SPREAD_RAD = np.radians([4, 2])
_BLEND_SAMPLES = 10


def gates(odometry: Any, speed_mps: float) -> dict[str, bool]:
    """Which conditions a `cameraOdometry` meets. Its `valid` flag is not one of them."""
    forward_mps = odometry.trans[0]
    return {
        "speed": min(speed_mps, forward_mps) > MIN_SPEED_MPS,
        "yaw_rate": abs(odometry.rot[2]) < MAX_YAW_RATE_RPS,
        "direction_std": math.atan2(odometry.transStd[1], forward_mps) < MAX_DIRECTION_STD_RAD,
        "height_std": odometry.roadTransformTransStd[2] < MAX_HEIGHT_STD_M,
    }


class Calibrator:
    """openpilot ignores the two deviations until it has five blocks of samples. A `strict` calibrator never does."""

    _filled: int  # blocks
    _writing: int  # the block that takes samples
    _samples: int  # in that block

    def __init__(self, *, strict: bool = False) -> None:
        self.status = "uncalibrated"  # a name of `liveCalibration.calStatus`
        self._strict = strict
        self._start_from(_UNKNOWN, blocks=0)
        self._former_rpy, self._blend_left = np.zeros(3), 0

    @property
    def calibration(self) -> Calibration:
        blend = self._blend_left / _BLEND_SAMPLES
        roll, pitch, yaw = (blend * self._former_rpy + (1 - blend) * self._mount[_RPY]).tolist()
        wide_roll, wide_pitch, wide_yaw, height_m = self._mount[3:].tolist()
        return Calibration((roll, pitch, yaw), (wide_roll, wide_pitch, wide_yaw), height_m)

    def update(self, odometry: Any, speed_mps: float) -> bool:
        """Returns whether the sample was taken."""
        self._blend_left = max(self._blend_left - 1, 0)
        passed = gates(odometry, speed_mps)
        lenient = not self._strict and self._filled < BLOCKS_NEEDED
        if not (passed["speed"] and passed["yaw_rate"] if lenient else all(passed.values())):
            return False
        # Not a plain mean: a block's first sample replaces it, and each later one moves it less, down to 1%.
        block = self._blocks[self._writing]
        block += (self._mount_seen(odometry) - block) * (1 - self._samples / BLOCK_SAMPLES)
        self._samples += 1
        if self._samples == BLOCK_SAMPLES:
            self._filled = max(self._filled, self._writing + 1)
            self._samples, self._writing = 0, (self._writing + 1) % BLOCKS_KEPT
            self._judge()
        return True

    def _start_from(self, mount: np.ndarray, blocks: int) -> None:
        self._mount, self._blocks = mount, np.tile(mount, (BLOCKS_KEPT, 1))
        self._filled, self._writing, self._samples = blocks, 0, 0

    def _mount_seen(self, odometry: Any) -> np.ndarray:
        forward, right, down = odometry.trans
        calib_from_travel = rotation_from_euler((0.0, -math.atan2(down, forward), math.atan2(right, forward)))
        rpy = euler_from_rotation(self.calibration.device_from_calib @ calib_from_travel)
        rpy[_PITCH_YAW] = rpy[_PITCH_YAW].clip(_LOWEST_RAD - _CLIP_MARGIN_RAD, _HIGHEST_RAD + _CLIP_MARGIN_RAD)
        return np.array([*rpy, *odometry.wideFromDeviceEuler, odometry.roadTransformTrans[2]])

    def _judge(self) -> None:
        finished = self._blocks[[index for index in range(self._filled) if index != self._writing]]
        self._mount = finished.mean(axis=0)
        if self._filled < BLOCKS_NEEDED:
            return
        if not np.all((self._mount[_PITCH_YAW] > _LOWEST_RAD) & (self._mount[_PITCH_YAW] < _HIGHEST_RAD)):
            self.status = "invalid"
        elif np.all(np.ptp(finished[:, _PITCH_YAW], axis=0) <= _MAX_SPREAD_RAD):
            self.status = "calibrated"
        else:  # the mount has moved: begin again from the newest block's angles
            self.status, self._former_rpy, self._blend_left = "recalibrating", self._mount[_RPY], _BLEND_SAMPLES
            self._start_from(np.append(self._blocks[self._writing - 1, _RPY], _UNKNOWN[3:]), blocks=1)
