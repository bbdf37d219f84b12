"""Pieces of a real drive's frames that hold no paint and no vehicle, and how they are joined into larger pictures."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import cv2
import numpy as np

from selfdrive_e2e.csrc.render import BACKDROP_SHAPE
from selfdrive_e2e.drives.drive import Array, Drive
from selfdrive_e2e.geometry import DEFAULT_HEIGHT_M, rotation_from_euler

PATCH_PX = 64
_FRAMES = 12  # read from each drive
_LEAST_SPEED_MPS = 5.0  # a slower car may be at a junction, facing lights and crossing traffic
_CLEAR_ROAD_M = 35.0  # no lead is nearer
_ROAD_PATCH_M, _VERGE_PATCH_M = (8.0, 1.6), (12.8, 3.2)  # long and wide, as shade_ground.h lays them
_BONNET_TAN = 0.16
_NIGHT_LEVEL = 70  # nine tenths of a night's skyline is darker
_TEXELS_PER_RAD = BACKDROP_SHAPE[1] / math.pi
_OVERLAP_PX = 8


@dataclass
class Cuttings:
    road: list[Array] = field(default_factory=list)  # square patches of brightness over its local mean, less one
    verge: list[Array] = field(default_factory=list)
    skyline: list[Array] = field(default_factory=list)  # RGBA strips
    night: bool = False
    digest: bytes = b""  # of the frames that were read


class _Views:
    """One moment of a drive, looked up by direction in the calibrated frame."""

    def __init__(self, drive: Drive, i420s: Sequence[Array], device_from_calib: Array) -> None:
        self._cameras, self._device_from_calib, self._pictures = drive.cameras, device_from_calib, []
        for camera, i420 in zip(drive.cameras, i420s, strict=True):
            luma, size = i420[: camera.height], (camera.width, camera.height)
            blue, red = (cv2.resize(plane, size) for plane in i420[camera.height :].reshape(2, -1, camera.width // 2))
            rgb = cv2.cvtColor(cv2.merge([luma, red, blue]), cv2.COLOR_YCrCb2RGB)
            unseen = cv2.erode((luma == 0).astype(np.uint8), np.ones((3, 3), np.uint8))
            seen = 255 - 255 * cv2.dilate(unseen, np.ones((7, 7), np.uint8))
            self._pictures.append(np.dstack([rgb, seen]).astype(np.uint8))

    def look(self, x: Array, y: Array, z: Array) -> Array:
        """RGBA, from the narrow view where it sees. Opacity is under 255 where neither does."""
        rays = np.stack(np.broadcast_arrays(x, y, z), -1) @ self._device_from_calib.T
        across, down = (rays[..., axis] / rays[..., 0] for axis in (1, 2))
        narrow, wide = (
            cv2.remap(
                picture,
                (camera.cx + camera.focal_px * across).astype(np.float32),
                (camera.cy + camera.focal_px * down).astype(np.float32),
                cv2.INTER_LINEAR,
            )
            for camera, picture in zip(self._cameras, self._pictures, strict=True)
        )
        return np.where(narrow[..., 3:] == 255, narrow, wide)


def cuttings_of(drive: Drive) -> Cuttings:
    arrays, cuttings, digest = drive.arrays, Cuttings(), hashlib.sha256()
    usable = arrays["speed_mps"] > _LEAST_SPEED_MPS
    if "lead_probs" in arrays and "leads" in arrays:
        usable &= ~((arrays["lead_probs"][:, 0] > 0.5) & (arrays["leads"][:, 0, 0, 0] < _CLEAR_ROAD_M))
    frames = np.flatnonzero(usable)
    heights_m = arrays.get("camera_height_m", np.full(len(drive), np.nan))
    pictures, calibrations = (arrays["narrow"], arrays["wide"]), arrays["calibration_rpy"]
    for frame in frames[:: max(math.ceil(len(frames) / _FRAMES), 1)]:
        i420s = [np.array(one[frame]) for one in pictures]
        digest.update(b"".join(i420.tobytes() for i420 in i420s))
        views = _Views(drive, i420s, rotation_from_euler(calibrations[frame]))
        cuttings.skyline += _skyline(views)
        height_m = float(heights_m[frame]) if heights_m[frame] > 0 else DEFAULT_HEIGHT_M
        cuttings.road += _ground(views, height_m, _ROAD_PATCH_M, 0.0, limits=(0.7, 1.15))
        for side_m in (-7.5, 7.5):
            cuttings.verge += _ground(views, height_m, _VERGE_PATCH_M, side_m, limits=(0.45, 1.6))
    levels = [np.percentile(strip[..., 1][strip[..., 3] > 0], 90) for strip in cuttings.skyline]
    if levels and np.percentile(levels, 70) < _NIGHT_LEVEL:  # the ground shows the headlights' pattern, not its own
        cuttings = Cuttings(skyline=cuttings.skyline, night=True)
    cuttings.digest = digest.digest()
    return cuttings


def _ground(
    views: _Views, height_m: float, size_m: tuple[float, float], side_m: float, limits: tuple[float, float]
) -> list[Array]:
    """The nearest patch that is seen whole, unless any of it is beyond `limits` times its median: paint, or a car."""
    steps = np.linspace(0, 1, PATCH_PX)
    for near_m in height_m / _BONNET_TAN * np.array([1, 1.5, 2.2, 3.2]):
        patch = views.look(near_m + size_m[0] * steps[:, None], side_m + size_m[1] * (steps - 0.5), np.array(height_m))
        if patch[..., 3].min() < 255:
            continue
        level = patch[..., :3].mean(axis=2, dtype=np.float32) + 4
        ratio = cv2.blur(level, (3, 3)) / np.median(level)
        if not limits[0] < ratio.min() <= ratio.max() < limits[1]:
            return []
        return [level / cv2.GaussianBlur(level, (0, 0), PATCH_PX / 5) - 1]
    return []


def _skyline(views: _Views) -> list[Array]:
    """A strip from either side, rows upward. What is straight ahead is left out: the traffic and its lights."""
    rows = BACKDROP_SHAPE[0]
    azimuth, elevation = np.arange(160) / _TEXELS_PER_RAD, (np.arange(rows)[:, None] + 3) / _TEXELS_PER_RAD
    strips = []
    for side in (-1, 1):
        strip = views.look(np.cos(azimuth), side * np.sin(azimuth), -elevation)
        width = int(np.cumprod(strip[0, :, 3] == 255).sum())
        strip = strip[:, round(min(0.1 * _TEXELS_PER_RAD, 0.45 * width)) : width]
        height = int(np.cumprod((strip[..., 3] == 255).mean(axis=1) > 0.8).sum()) if strip.size else 0
        if strip.shape[1] > 2 * _OVERLAP_PX and height > rows // 3:
            fade = np.clip((height - 1 - np.arange(rows)) / (0.4 * height), 0, 1)
            strip[..., 3] = (strip[..., 3] == 255) * 255 * fade[:, None]
            strips.append(strip)
    return strips


def quilt(rng: np.random.Generator, patches: Sequence[Array], shape: tuple[int, int]) -> Array:
    """A picture that tiles. Patches overlap by half under sine windows, which keeps their contrast."""
    texels, steps = np.zeros(shape, np.float32), np.arange(PATCH_PX)
    window = np.sin(np.pi * (steps + 0.5) / PATCH_PX)
    for row in range(0, shape[0], PATCH_PX // 2):
        for column in range(0, shape[1], PATCH_PX // 2):
            patch = patches[int(rng.integers(len(patches)))][:: rng.choice((-1, 1)), :: rng.choice((-1, 1))]
            texels[np.ix_((row + steps) % shape[0], (column + steps) % shape[1])] += patch * np.outer(window, window)
    return np.asarray(texels - texels.mean())


def panorama(rng: np.random.Generator, strips: Sequence[Array]) -> Array:
    """Strips side by side, each fading into the next, and the last into the first."""
    rows, columns, _ = BACKDROP_SHAPE
    total, weights, start = np.zeros((rows, columns, 4)), np.zeros((1, columns, 1)), 0
    while start < columns:
        strip = strips[int(rng.integers(len(strips)))][:, :: rng.choice((-1, 1))][:, : columns + _OVERLAP_PX - start]
        steps = np.arange(strip.shape[1])
        weight = np.minimum(np.minimum(steps + 1, len(steps) - steps) / _OVERLAP_PX, 1)[None, :, None]
        opacity = strip[..., 3:] / 255
        total[:, (start + steps) % columns] += np.dstack([strip[..., :3] * opacity, opacity]) * weight
        weights[:, (start + steps) % columns] += weight
        start += len(steps) - _OVERLAP_PX
    colour = total[..., :3] / np.maximum(total[..., 3:], 1e-6)
    return np.dstack([colour, 255 * total[..., 3:] / weights]).round().astype(np.uint8)
