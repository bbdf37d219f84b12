"""Cameras from version 2 on: the kinds of device that users have, their windscreens and their video codecs."""

import math
from dataclasses import replace

from selfdrive_e2e.geometry import Euler
from selfdrive_e2e.roadgen.look import Appearance
from selfdrive_e2e.roadgen.rng import SceneRng, scaled
from selfdrive_e2e.roadgen.sensor import UNLIMITED_TAN, Sensor

_DEVICES = {"two cameras": 42, "qcamera": 22, "dashcam": 16, "narrow": 12, "very wide": 8}
_QCAMERA_HALF_WIDTH_TAN, _QCAMERA_ASPECT = 263 / 722, 330 / 526
# Constant quantisers that do to the model's frames what a 20 Hz stream at the sensor's size does, once it is warped.
# docs/generated-drives.md has the measurement.
_QCAMERA_QP, _DASHCAM_QP, _FULL_HEVC_QP = (23, 31), (16, 27), (8, 14)
_LEAST_DOWN_TAN = 0.075  # the road from 17 m on, for a camera 1.3 m up


def random_cameras(rng: SceneRng, appearance: Appearance, plain: Sensor) -> tuple[Sensor, Sensor, Euler]:
    """The narrow and the wide view's sensors, and how the wide one is turned from the narrow one."""
    sensor, device = _behind_glass(rng, appearance, _exposed(rng, appearance, plain)), rng.weighted(_DEVICES)
    if device == "two cameras":
        if rng.chance(0.08):  # a log; the device itself reads frames that were never compressed
            sensor = replace(sensor, codec="hevc", codec_qp=rng.randint(*_FULL_HEVC_QP))
        wide = replace(sensor, gain=rng.near(sensor.gain, 0.12, 0.03), blur_px=rng.uniform(0, 0.8), seed=rng.style())
        return sensor, wide, (rng.gauss(0, 0.005), rng.gauss(0, 0.01), rng.gauss(0, 0.01))
    if device == "qcamera":
        half_width_tan = _QCAMERA_HALF_WIDTH_TAN * rng.uniform(0.95, 1.08)
        sensor = _windowed(rng, sensor, half_width_tan, _QCAMERA_ASPECT, rng.triangular(-0.04, 0.14, 0.07))
        sensor = replace(sensor, blur_px=rng.uniform(0.3, 0.7), codec="h264", codec_qp=rng.randint(*_QCAMERA_QP))
    else:
        sensor = {"dashcam": _dashcam, "narrow": _narrow, "very wide": _very_wide}[device](rng, sensor)
        if codec := rng.weighted({"": 65, "h264": 32, "hevc": 3}):
            sensor = replace(sensor, codec=codec, codec_qp=rng.randint(*_DASHCAM_QP))
    return sensor, replace(sensor, blur_px=sensor.blur_px / 2, noise=sensor.noise / 2), (0.0, 0.0, 0.0)


def _exposed(rng: SceneRng, appearance: Appearance, sensor: Sensor) -> Sensor:
    if appearance.night or appearance.hard_shadows:  # their light is already scaled as a camera would
        sensor = replace(
            sensor,
            gain=scaled(sensor.gain, sensor.gain[1] ** -0.6),
            gamma=rng.log_uniform(0.85, 1.1) if appearance.night else rng.log_uniform(0.95, 1.4),
            black_level=rng.sometimes(0.6, 0, 0.04) if rng.chance(0.88) else rng.uniform(0.04, 0.14),
        )
    if appearance.night and not sensor.saturation:  # in grey, with no housing in sight, a light's colour is a guess
        sensor = replace(sensor, saturation=0.5)
    return replace(
        sensor,
        noise=rng.log_uniform(0.2, 4) if appearance.night else rng.log_uniform(0.15, 2),
        quantiser=0.0,
        exposure_drift=rng.sometimes(0.5, 0, 0.1),
    )


def _behind_glass(rng: SceneRng, appearance: Appearance, sensor: Sensor) -> Sensor:
    if rng.chance(0.45):
        sensor = replace(
            sensor,
            bonnet_tan=rng.triangular(0.135, 0.235, 0.205),
            bonnet_curve=rng.uniform(0.0, 0.2),
            bonnet_gloss=rng.uniform(0.15, 0.85),
            bonnet_mirror=rng.log_uniform(1.5, 7),
            dashboard_tan=rng.uniform(0.0, 0.05) if rng.chance(0.6) else UNLIMITED_TAN,
        )
    elif rng.chance(0.6):
        sensor = replace(sensor, bonnet_tan=UNLIMITED_TAN)
    wet_glass = appearance.snowflakes > 0 or sensor.raindrops > 0
    return replace(
        sensor,
        vents=rng.sometimes(0.1, 0.02, 0.14) * min(appearance.ambient[1] + appearance.sunlight[1], 1.0),
        wiper_period_s=rng.sometimes(0.6, 1.1, 2.5) if wet_glass else 0.0,
    )


def _windowed(rng: SceneRng, sensor: Sensor, half_width_tan: float, aspect: float, pitch_rad: float) -> Sensor:
    """A lens that sees only part of the model's views, mounted `pitch_rad` down."""
    half_height_rad = math.atan(half_width_tan * aspect)
    pitch_rad = min(max(pitch_rad, _LEAST_DOWN_TAN - half_height_rad), half_height_rad - 0.04)
    return replace(
        sensor,
        half_width_tan=half_width_tan,
        up_tan=math.tan(half_height_rad - pitch_rad),
        down_tan=math.tan(half_height_rad + pitch_rad),
        window_slant=(rng.gauss(0, 0.015), pitch_rad),
    )


def _dashcam(rng: SceneRng, sensor: Sensor) -> Sensor:
    half_width_tan = math.tan(math.radians(rng.uniform(45, 95)) / 2)
    return _windowed(rng, sensor, half_width_tan, rng.choice((9 / 16, 9 / 16, 3 / 4, 0.33)), rng.gauss(0, 0.06))


def _narrow(rng: SceneRng, sensor: Sensor) -> Sensor:
    half_width_tan = math.tan(math.radians(rng.log_uniform(14, 36)) / 2)
    sensor = _windowed(rng, sensor, half_width_tan, rng.choice((3 / 4, 3 / 4, 9 / 16)), rng.gauss(0, 0.025))
    return replace(sensor, blur_px=rng.uniform(-0.3, 0.45))


def _very_wide(rng: SceneRng, sensor: Sensor) -> Sensor:
    """It spends few pixels on the middle, so the narrow view is enlarged from them."""
    return replace(
        sensor,
        blur_px=rng.uniform(0.7, 1.6),
        noise=sensor.noise / 2,
        vignette=rng.uniform(0.2, 1.0),
        distortion=rng.uniform(-0.05, 0.15),
    )
