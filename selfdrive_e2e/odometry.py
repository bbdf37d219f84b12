"""Sharpen the network's odometry with geometry, enough for openpilot to calibrate from it.

The direction of travel and the camera's height belong to the mount, and change slowly. So they are measured a few times
a second, between steps, and a step only looks them up. docs/calibration.md has the reasons for the numbers.
"""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from selfdrive_e2e.geometry import DEFAULT_HEIGHT_M, Rotation
from selfdrive_e2e.history import TimeRing, nanoseconds
from selfdrive_e2e.manifest import Manifest
from selfdrive_e2e.prediction import Outputs
from selfdrive_e2e.road_alignment import DIRECTION, LOG_ADVANCE, Motion, align_road

MIN_SPEED_MPS = 5.0
INTERVAL_NS = 240_000_000  # every fifth frame, jitter or not
MAX_AGE_NS = 10_000_000_000
MAX_UNCONFIRMED_NS = 2_000_000_000  # for longer than this, the wheels' speed is not passed off as the camera's
MIN_MEASUREMENTS, MAX_MEASUREMENTS = 4, 24
SPEEDOMETER_STD = 0.01  # of its scale, which no picture can reveal

_FLOAT32_MAX = float(np.finfo(np.float32).max)
_BASELINE_M = 2.0  # a longer one changes the road's look too much, and a shorter one shows too little
_SHARED_ERROR = 0.6  # the part of one alignment's deviation that its neighbours share, so that averaging leaves it
_SPEED_LAG_STD_MPS = 0.1  # odometry is the mean over the frame gap, and the speedometer is not
_REAR_AXLE_M = 2.0  # a camera this far ahead of it moves sideways in a turn
_BANK_STD_RAD, _LOG_HEIGHT_STD = 0.03, 0.2
_HEIGHTS_M, _MAX_ANGLE_RAD, _MAX_ANGLE_STD_RAD = (0.3, 4.0), 0.3, 0.05


@dataclass(frozen=True)
class SeenMotion:
    """The network's own odometry, into which the car's speed has not been mixed."""

    translation_mps: Sequence[float] = (0.0, 0.0, 0.0)
    translation_std_mps: Sequence[float] = (math.inf, math.inf, math.inf)
    height_m: float = DEFAULT_HEIGHT_M

    @classmethod
    def of(cls, outputs: Outputs) -> Self:
        translation, std = outputs["translation_mps"].tolist(), outputs["translation_mps_std"].tolist()
        return cls(translation, std, outputs["camera_height_m"].item())


@dataclass(frozen=True)
class _Task:
    """Two frames to align, and what was believed when they were taken."""

    time_ns: int  # of the older frame: the camera may have frozen at any time after it
    present: NDArray[np.uint8]
    past: NDArray[np.uint8]
    distance_m: float
    device_from_calib: Rotation
    guess: Motion
    guess_std: Motion


@dataclass(frozen=True)
class _Mount:
    """The direction of travel in device axes (y / x, z / x), and the logarithm of the height in metres."""

    time_ns: int
    values: NDArray[np.float64]
    std: NDArray[np.float64]


class Odometer:
    """Call `correct` in each step, and `measure` when there is time. Without `measure`, nothing is corrected."""

    def __init__(self, manifest: Manifest) -> None:
        self._camera, self._gap_s, self._period_s = manifest.narrow_camera, manifest.frame_gap_s, 1 / manifest.rate_hz
        shape = (4, self._camera.height // 2, self._camera.width // 2)
        self._frames = TimeRing(shape, np.uint8, nanoseconds(self._gap_s), nanoseconds(self._period_s))
        self._measurements: deque[_Mount] = deque(maxlen=MAX_MEASUREMENTS)
        self._device_from_calib: Rotation = np.eye(3)
        self.forget()

    def forget(self) -> None:
        """Needed whenever time has not simply gone on."""
        self._frames.clear()
        self._measurements.clear()
        self._mount: _Mount | None = None
        self._task: _Task | None = None
        self._due_ns: int | None = None

    def correct(
        self,
        time_ns: int,
        narrow: NDArray[np.uint8],
        device_from_calib: Rotation,
        speed_mps: float | None,
        outputs: Outputs,
    ) -> None:
        """Overwrite translation and height in `outputs`, each only if geometry knows it better than the network.

        `narrow` is the packed model frame, and `speed_mps` the car's own.
        """
        if device_from_calib is not self._device_from_calib:
            if device_from_calib.tolist() != self._device_from_calib.tolist():
                self._frames.clear()
            self._device_from_calib = device_from_calib
        moving_mps = speed_mps if speed_mps is not None and speed_mps >= MIN_SPEED_MPS else None
        if moving_mps and (self._due_ns is None or time_ns >= self._due_ns):
            self._plan(time_ns, narrow[:4], moving_mps, outputs)
        self._frames.push(time_ns, narrow[:4])
        if (mount := self._mount) is None:
            return
        if time_ns - mount.time_ns <= MAX_AGE_NS:
            _correct_height(mount, outputs)
        if moving_mps and time_ns - mount.time_ns <= MAX_UNCONFIRMED_NS:
            _correct_translation(mount, device_from_calib, moving_mps, outputs)

    def measure(self) -> None:
        """Align two frames, if that is due. It takes a few milliseconds."""
        task, self._task = self._task, None
        if task is None or not (found := align_road(self._camera, task.present, task.past, task.guess, task.guess_std)):
            return
        forward, right, down = task.device_from_calib @ (1.0, *found.motion[DIRECTION])
        values = np.array([right / forward, down / forward, math.log(task.distance_m) - found.motion[LOG_ADVANCE]])
        self._measurements.append(_Mount(task.time_ns, values, np.append(found.std[DIRECTION], found.std[LOG_ADVANCE])))
        while task.time_ns - self._measurements[0].time_ns > MAX_AGE_NS:
            self._measurements.popleft()
        self._mount = _combined(self._measurements) if len(self._measurements) >= MIN_MEASUREMENTS else None

    def _plan(self, time_ns: int, luma: NDArray[np.uint8], speed_mps: float, outputs: Outputs) -> None:
        age_s = min(max(_BASELINE_M / speed_mps, self._period_s), self._gap_s)
        found = self._frames.nearest(time_ns - nanoseconds(age_s))
        if found is None or found[0] >= time_ns:
            return
        seconds = (time_ns - found[0]) / 1e9
        if guess := _guess(outputs, seconds, speed_mps):
            frames = luma.copy(), found[1].copy()
            self._task = _Task(found[0], *frames, speed_mps * seconds, self._device_from_calib, *guess)
        self._due_ns = time_ns + INTERVAL_NS


def rescale_motion(outputs: Outputs, scale: float) -> None:
    """The network takes its frames to be the usual gap apart. `scale` is that gap over the true one."""
    if scale == 1.0:
        return
    for name in ("translation_mps", "rotation_rps"):
        for values, factor in ((outputs[name], scale), (outputs[f"{name}_std"], max(scale, 1 / scale))):
            values[:] = [min(max(value * factor, -_FLOAT32_MAX), _FLOAT32_MAX) for value in values.tolist()]


def doubt_forward_motion(outputs: Outputs, speed_mps: float) -> None:
    """The network was never shown reversing, so its speed may be wrong by all of the car's and its own."""
    std = outputs["translation_mps_std"]
    std[0] = max(std.item(0), min(abs(outputs["translation_mps"].item(0)) + abs(speed_mps), _FLOAT32_MAX))


def _guess(outputs: Outputs, seconds: float, speed_mps: float) -> tuple[Motion, Motion] | None:
    """The network's motion and its deviations, unless no car moves like that."""
    forward_mps, height_m = outputs["translation_mps"].item(0), outputs["camera_height_m"].item()
    if not (forward_mps >= 1.0 and _HEIGHTS_M[0] <= height_m <= _HEIGHTS_M[1]):
        return None
    angles, angles_std = (
        np.append(outputs[f"rotation_rps{kind}"] * seconds, outputs[f"translation_mps{kind}"][1:] / forward_mps)
        for kind in ("", "_std")
    )
    if not np.abs(angles).max() <= _MAX_ANGLE_RAD:
        return None
    # Looser than the network claims: it makes the same error all along a road, which must not leak into the fit.
    angles_std = (angles_std.astype(np.float64) * (2, 2, 2, 3, 3)).clip(1e-4, _MAX_ANGLE_STD_RAD)
    log_advance = math.log(speed_mps * seconds / height_m)
    return np.append(angles, (0.0, log_advance)), np.append(angles_std, (_BANK_STD_RAD, _LOG_HEIGHT_STD))


def _combined(measurements: deque[_Mount]) -> _Mount:
    """Their weighted mean. Scatter beyond their own deviations is real: the body sways, or the mount has moved."""
    values, weights = np.array([m.values for m in measurements]), np.array([m.std for m in measurements]) ** -2.0
    mean = np.average(values, axis=0, weights=weights)
    scatter, own = np.average((values - mean) ** 2, axis=0, weights=weights), 1 / weights.mean(axis=0)
    variance = np.maximum(scatter - own, 0) + _SHARED_ERROR**2 * own + scatter / len(values)
    return _Mount(measurements[-1].time_ns, mean, np.sqrt(variance))


def _correct_height(mount: _Mount, outputs: Outputs) -> None:
    height_m = math.exp(mount.values[2])
    std_m = height_m * math.hypot(mount.std[2], SPEEDOMETER_STD)
    if std_m < outputs["camera_height_m_std"].item():
        outputs["camera_height_m"][0], outputs["camera_height_m_std"][0] = height_m, std_m


def _correct_translation(mount: _Mount, device_from_calib: Rotation, speed_mps: float, outputs: Outputs) -> None:
    seen, seen_std = outputs["translation_mps"], outputs["translation_mps_std"]
    slip = _REAR_AXLE_M * outputs["rotation_rps"].item(2) / speed_mps
    direction_std = math.hypot(mount.std[0], slip), mount.std[1]
    network_std = math.hypot(*seen_std[1:].tolist()) / max(seen.item(0), 1.0)
    if math.hypot(*direction_std) >= min(network_std, _MAX_ANGLE_STD_RAD):
        return
    travel = np.array([1.0, *mount.values[:2]]) @ device_from_calib
    travel /= math.hypot(*travel)
    # Wheels that slip make the measured height scatter, so its deviation speaks for the speed too.
    speed_std_mps = math.hypot(speed_mps * SPEEDOMETER_STD, speed_mps * mount.std[2], _SPEED_LAG_STD_MPS)
    seen[:] = speed_mps * travel
    seen_std[:] = np.hypot(speed_std_mps * travel, speed_mps * np.array([0.0, *direction_std]))
