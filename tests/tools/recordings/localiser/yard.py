"""A ray-cast yard between four walls, through which a car drives any path, seen at 10 Hz through any lens."""

import cv2
import numpy as np

from selfdrive_e2e.geometry import VIEW_FROM_DEVICE, Camera, rotation_from_euler
from selfdrive_e2e.recordings.picture import Picture
from tests.tools.replay.scenes import texture, tiled

CAMERA = Camera.centred(400, 240, 300.0)
HEIGHT_M, AHEAD_OF_AXLE_M, STEP_S = 1.4, 1.2, 0.1
_HALF_SIDE_M = 32.0


def yard(speeds_mps, yaw_rates_rps, *, camera=CAMERA, straightness=1.0, rpy_deg=(0, 0, 0), bonnet=False, dim=1.0):
    """One grey picture at the start of each step."""
    rng, pattern = np.random.default_rng(0), texture(0)
    offsets = np.float32(np.indices((camera.height, camera.width))[::-1].transpose(1, 2, 0) - (camera.cx, camera.cy))
    radii = np.linalg.norm(offsets, axis=2, keepdims=True)
    forward = radii / np.tan(np.arctan(straightness * radii / camera.focal_px) / straightness)
    rays = np.dstack([offsets, forward]) @ VIEW_FROM_DEVICE @ rotation_from_euler(np.radians(rpy_deg))
    rays = np.float32(rays / np.linalg.norm(rays, axis=2, keepdims=True))

    def shade(a, b, per_m):
        return tiled(pattern, a * per_m, b * per_m)

    axle, heading = complex(-20, -10), 0.0
    for speed_mps, yaw_rate_rps in zip(speeds_mps, yaw_rates_rps, strict=True):
        dx, dy, dz = np.moveaxis(rays @ np.float32(rotation_from_euler([0, 0, heading]).T), 2, 0).copy()
        at = complex(axle + AHEAD_OF_AXLE_M * np.exp(1j * heading))
        to_ground = HEIGHT_M / np.maximum(dz, 1e-4)
        to_x, to_y = ((np.copysign(_HALF_SIDE_M, d) - p) / (d + 1e-9) for d, p in ((dx, at.real), (dy, at.imag)))
        to_wall = np.minimum(to_x, to_y)
        ground = 90 + 14 * shade(at.real + to_ground * dx, at.imag + to_ground * dy, 14) / (1 + (to_ground / 15) ** 2)
        wall = 110 + 35 * shade(at.real + at.imag + to_wall * (dx + dy), to_wall * dz, 5)
        image = np.where(to_wall < to_ground, wall, ground)
        if bonnet:
            image[-25:] = 100 + 45 * pattern[:25, : camera.width]
        yield np.clip(dim * image + rng.normal(0, 1.0, image.shape), 0, 255).astype(np.uint8)
        axle += speed_mps * STEP_S * np.exp(1j * (heading + yaw_rate_rps * STEP_S / 2))
        heading += yaw_rate_rps * STEP_S


def in_colour(pictures):
    return [cv2.cvtColor(grey, cv2.COLOR_GRAY2BGR) for grey in pictures]


def frames(pictures):
    for index, image in enumerate(in_colour(pictures)):
        yield Picture.from_bgr(image).seen_by(CAMERA, index, round(index * STEP_S * 1e9))
