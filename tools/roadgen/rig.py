"""The cameras: how they are mounted, how the car shakes them, and how they spoil the picture."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from selfdrive_e2e.geometry import DEFAULT_HEIGHT_M, Euler, rotation_from_euler
from selfdrive_e2e.roadgen.appearance import Appearance
from selfdrive_e2e.roadgen.lenses import random_cameras
from selfdrive_e2e.roadgen.rng import SceneRng
from selfdrive_e2e.roadgen.road import Floats, Road
from selfdrive_e2e.roadgen.sensor import UNLIMITED_TAN, Sensor

__all__ = ["Rig", "Sensor", "body_sway", "random_rig"]


@dataclass(frozen=True)
class Rig:
    height_m: float = DEFAULT_HEIGHT_M
    misalignment_rad: Euler = (0.0, 0.0, 0.0)  # the calibration that would undo it
    wide_from_device_rad: Euler = (0.0, 0.0, 0.0)
    narrow: Sensor = field(default_factory=Sensor)
    wide: Sensor = field(default_factory=Sensor)

    def world_from_camera(self, road: Road, s: ArrayLike, d: ArrayLike, body_rpy_rad: ArrayLike) -> Floats:
        """Poses (..., 4, 4) of the narrow camera, on a car turned by `body_rpy_rad` from the road's own axes."""
        road_rpy = np.stack(
            [np.arctan(road.at(road.bank, s)), -np.arctan(road.at(road.grade, s)), road.at(road.heading, s)], -1
        )
        pose = np.zeros((*np.shape(s), 4, 4))
        world_from_body = rotation_from_euler(road_rpy) @ rotation_from_euler(body_rpy_rad)
        pose[..., :3, :3] = world_from_body @ rotation_from_euler(self.misalignment_rad).T
        pose[..., :3, 3], pose[..., 3, 3] = road.point(s, d, self.height_m), 1.0
        return pose

    def world_from_wide(self, world_from_camera: Floats) -> Floats:
        pose = world_from_camera.copy()
        pose[..., :3, :3] = pose[..., :3, :3] @ rotation_from_euler(self.wide_from_device_rad).T
        return pose


def body_sway(rng: SceneRng, time_s: Floats, speed_mps: Floats, curvature: Floats, accel_mps2: Floats) -> Floats:
    """Roll and pitch (n, 2) on the springs: bounce, lean out of bends, and dive under braking."""
    bounce = rng.log_uniform(0.0003, 0.004) * np.minimum(speed_mps / 10, 1)
    roll = bounce * rng.waves(time_s, 0.5, 2) - rng.uniform(0.002, 0.008) * curvature * speed_mps**2
    pitch = bounce * rng.waves(time_s, 0.45, 1.5) + rng.uniform(0.001, 0.004) * accel_mps2
    return np.stack([roll, pitch], axis=1)


def _random_sensor(rng: SceneRng, appearance: Appearance) -> Sensor:
    night = appearance.darkness > 0.8
    gain = rng.log_uniform(0.8, 1.25) if rng.chance(0.7) else rng.log_uniform(0.5, 1.6)
    return Sensor(
        gain=rng.near((gain, gain, gain), 0, 0.03),
        gamma=rng.log_uniform(0.8, 1.3),
        black_level=rng.sometimes(0.5, 0, 0.1),
        saturation=0.0 if rng.chance(0.06) else rng.uniform(0.55, 1.25),
        vignette=rng.sometimes(0.5, 0, 0.7),
        blur_px=rng.uniform(-0.4, 0.55) if rng.chance(0.8) else rng.uniform(0.5, 1.1),
        noise=rng.log_uniform(1, 6) if night else rng.log_uniform(0.2, 2.5),
        quantiser=rng.sometimes(0.3, 2, 12),
        exposure_s=rng.uniform(0.005, 0.025) if night else rng.log_uniform(0.0005, 0.012),
        bonnet_tan=rng.uniform(0.135, 0.24) if rng.chance(0.35) else UNLIMITED_TAN,
        bonnet_curve=rng.uniform(0.02, 0.25),
        bonnet_colour=rng.grey(0.05, 0.3) if rng.chance(0.5) else rng.any_colour(),
        bonnet_gloss=rng.uniform(0, 0.55),
        reflection=rng.sometimes(0.25, 0.01, 0.11),
        raindrops=rng.sometimes(0.6, 3, 50) if appearance.wetness > 0.5 else 0.0,
        seed=rng.style(),
    )


def random_rig(rng: SceneRng, appearance: Appearance, *, calibrated: bool = False) -> Rig:
    """Most rigs are calibrated to a fraction of a degree; the rest are as far off as a newly mounted one."""
    if calibrated or rng.chance(0.78):
        roll_deg, pitch_deg, yaw_deg = rng.gauss(0, 0.8), rng.gauss(0, 0.55), rng.gauss(0, 0.25)
        # A long tail: a policy that never meets a degree of yaw takes it for drift, and hugs a line.
        error_deg = roll_deg, pitch_deg, yaw_deg * (1 + 4 * abs(yaw_deg))
    else:
        error_deg = rng.gauss(0, 1.5), rng.triangular(-4.5, 4.5), rng.triangular(-5, 5)
    misalignment = math.radians(error_deg[0]), math.radians(error_deg[1]), math.radians(error_deg[2])
    height_m = rng.triangular(1.0, 1.8, 1.2)
    narrow = _random_sensor(rng, appearance)
    if rng.version >= 2:
        narrow, wide, wide_from_device_rad = random_cameras(rng, appearance, narrow)
        return Rig(height_m, misalignment, wide_from_device_rad, narrow, wide)
    if rng.chance(0.45):  # one camera feeds both inputs, and may not fill the wide one
        if rng.chance(0.3):
            half_width = math.tan(math.radians(rng.uniform(18, 32)))
            narrow = replace(
                narrow,
                half_width_tan=half_width,
                up_tan=half_width * rng.uniform(0.4, 0.8),
                down_tan=half_width * rng.uniform(0.4, 0.8),
            )
        wide = replace(narrow, blur_px=narrow.blur_px / 2, noise=narrow.noise / 2, quantiser=narrow.quantiser / 2)
        return Rig(height_m, misalignment, (0.0, 0.0, 0.0), narrow, wide)
    wide = replace(narrow, gain=rng.near(narrow.gain, 0.12, 0.02), blur_px=rng.uniform(0, 0.8), seed=rng.style())
    return Rig(height_m, misalignment, (rng.gauss(0, 0.005), rng.gauss(0, 0.01), rng.gauss(0, 0.01)), narrow, wide)
