"""A drawn road for the benchmark: textured asphalt, bright paint, trees and cars, through a lens and a noisy sensor."""

import cv2
import numpy as np
from numpy.typing import NDArray

from selfdrive_e2e.frames import Plane
from selfdrive_e2e.geometry import DEFAULT_HEIGHT_M, Camera

LENS_BLUR_PX = 1.0
SENSOR_NOISE_LEVELS = 3.0
CONTENT = (
    f"drawn road with textured asphalt, paint, trees and cars; lens blur {LENS_BLUR_PX:g} px, "
    f"sensor noise {SENSOR_NOISE_LEVELS:g} levels"
)

_LANE_WIDTH_M = 3.7
# Y, U, V
_SKY, _TREES, _GRASS = (205, 150, 112), (60, 112, 122), (105, 100, 120)
_ASPHALT, _WHITE, _YELLOW, _SHADOW = (80, 130, 127), (230, 128, 128), (195, 60, 155), (15, 128, 128)
_CARS = (((-3.7, 45.0), (225, 128, 128)), ((0.0, 30.0), (85, 105, 205)), ((3.7, 14.0), (60, 175, 110)))


def draw_road(camera: Camera) -> tuple[Plane, Plane]:
    """Full-range luma (H, W) and interleaved chroma (H/2, W/2, 2). The same camera always gives the same picture."""
    rng = np.random.default_rng(0)
    rows, columns = np.indices((camera.height, camera.width), np.float32)
    right, down = (columns - camera.cx) / camera.focal_px, (rows - camera.cy) / camera.focal_px
    ahead_m = DEFAULT_HEIGHT_M / np.maximum(down, 1e-3)
    lanes = right * ahead_m / _LANE_WIDTH_M
    texture = _texture(rng, camera)

    picture = np.empty((camera.height, camera.width, 3), np.float32)
    picture[:] = _SKY
    land, ground = down > -0.04 - 0.2 * np.abs(right) + 0.02 * texture, down > 0
    picture[land] = _TREES
    picture[ground] = _GRASS
    picture[ground & (np.abs(lanes) < 1.7)] = _ASPHALT
    picture[ground & (np.abs(lanes + 1.5) < 0.02)] = _YELLOW
    picture[ground & (np.abs(lanes - 1.5) < 0.02)] = _WHITE
    picture[ground & (np.abs(np.abs(lanes) - 0.5) < 0.02) & (ahead_m % 12 > 7)] = _WHITE
    picture[..., 0] += np.where(land, 10, 2) * texture
    for (right_m, distance_m), colour in _CARS:
        across, above_road_m = np.abs(right * distance_m - right_m) < 0.9, DEFAULT_HEIGHT_M - down * distance_m
        picture[across & (above_road_m > 0) & (above_road_m < 1.5)] = colour
        picture[across & ((np.abs(above_road_m - 0.15) < 0.15) | (np.abs(above_road_m - 1.2) < 0.2))] = _SHADOW

    seen = cv2.GaussianBlur(picture, (0, 0), LENS_BLUR_PX)
    seen = seen + SENSOR_NOISE_LEVELS * rng.standard_normal(picture.shape, np.float32)
    chroma = cv2.resize(seen[..., 1:], (camera.width // 2, camera.height // 2), interpolation=cv2.INTER_AREA)
    return seen[..., 0].round().clip(0, 255).astype(np.uint8), chroma.round().clip(0, 255).astype(np.uint8)


def _texture(rng: np.random.Generator, camera: Camera) -> NDArray[np.float32]:
    """Detail of every size from 2 to 128 px, with a deviation near one."""
    total = np.zeros((camera.height, camera.width), np.float32)
    for size in (2, 4, 8, 16, 32, 64, 128):
        coarse = rng.standard_normal((camera.height // size + 1, camera.width // size + 1), np.float32)
        total += cv2.resize(coarse, total.shape[::-1], interpolation=cv2.INTER_CUBIC).astype(np.float32) / 2.3
    return total
