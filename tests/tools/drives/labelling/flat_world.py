"""A flat road of one curvature, in closed form. Vehicles are rows of boards, and their colour gives them away."""

from dataclasses import dataclass

import cv2
import numpy as np

from selfdrive_e2e.drives.labelling.view import Views
from selfdrive_e2e.geometry import Camera, rotation_from_euler

CAMERA, HEIGHT_M = Camera(400, 160, 440.0, 199.5, 50.0), 1.3
_SLICES_M = np.array([0, 1.75, 3.5])
_PATTERN = np.random.default_rng(0).integers(40, 220, (8, 8)).astype(np.uint8)


@dataclass
class Car:
    start_m: float
    speed_mps: float
    offset_m: float = 0.0
    width_m: float = 1.85


def place(stations_m, offsets_m, curvature):
    """As x + iy."""
    turned = np.exp(1j * curvature * stations_m)
    return (turned - 1) / (1j * curvature) + 1j * offsets_m * turned


def film(
    cars=(), *, frames=30, speed_mps=15.0, curvature=1e-6, lines_m=(-1.6, 2.0), light=1.0, bonnet_row=None, patchy=False
):
    """A drive's arrays, and its views. The right-most line is dashed."""
    times_s, poses, pictures = 0.2 * np.arange(frames), np.tile(np.eye(4), (frames, 1, 1)), []
    across = (np.arange(CAMERA.width) - CAMERA.cx) / CAMERA.focal_px
    down = (np.arange(CAMERA.height)[:, None] - CAMERA.cy) / CAMERA.focal_px
    ground = HEIGHT_M / np.maximum(down, 1e-3) * (1 + 1j * across)
    for pose, time_s in zip(poses, times_s, strict=True):
        heading, here = curvature * speed_mps * time_s, place(speed_mps * time_s, 0, curvature)
        pose[:3, :3], pose[:2, 3] = rotation_from_euler([0, 0, heading]), (here.real, here.imag)
        polar = 1 + 1j * curvature * (here + ground * np.exp(1j * heading))
        stations_m, offsets_m = np.angle(polar) / curvature, (1 - np.abs(polar)) / curvature
        luma, blue = np.where(down > 0, 90, 180) + 0 * offsets_m, np.full(ground.shape, 128)
        if patchy:  # corners for the localiser
            luma += (down > 0.02) * (
                _PATTERN[(stations_m // 2.3).astype(int) % 8, (offsets_m // 1.1).astype(int) % 8] / 4 - 32
            )
        for line_m in lines_m:
            luma[(np.abs(offsets_m - line_m) < 0.08) & ((line_m < max(lines_m)) | (stations_m % 12 < 3))] = 200
        places = [place(car.start_m + car.speed_mps * time_s + _SLICES_M, car.offset_m, curvature) for car in cars]
        seen = (np.ravel(places) - here) * np.exp(-1j * heading)
        for board in np.argsort(-seen.real):
            x, y, number = seen[board].real, seen[board].imag, board // len(_SLICES_M)
            u, v = (across * x - y) / cars[number].width_m + 0.5 + 0 * down, (HEIGHT_M - down * x) / 1.5 + 0 * across
            on = (x > 1) & (u > 0) & (u < 1) & (v > 0) & (v < 1)
            luma[on], blue[on] = _PATTERN[(8 * v[on]).astype(int), (8 * u[on]).astype(int)], 140 + 12 * number
        if bonnet_row:
            luma[bonnet_row:], blue[bonnet_row:] = 40, 128
        chroma = np.r_[blue[::2, ::2], 128 + 0 * blue[::2, ::2]].reshape(-1, CAMERA.width)
        pictures.append(np.r_[cv2.GaussianBlur(light * luma, (0, 0), 0.7), chroma].astype(np.uint8))
    arrays = {"world_from_camera": poses, "time_s": times_s, "clip": np.zeros(frames, int)}
    return arrays | {"speed_mps": np.full(frames, abs(speed_mps))}, Views(CAMERA, np.array(pictures))


def detect(rgb):
    blue, rows = cv2.cvtColor(rgb, cv2.COLOR_RGB2YCrCb)[..., 2].astype(int), []
    for number in range(4):
        on = cv2.morphologyEx(np.uint8(np.abs(blue - 140 - 12 * number) <= 4), cv2.MORPH_OPEN, np.ones((4, 4)))
        if on.any():
            left, top, width, height = cv2.boundingRect(on)
            rows.append([left - 1, top - 1, left + width - 1, top + height - 1, 0.99, 0, 0])
    return np.reshape(rows, (-1, 7))
