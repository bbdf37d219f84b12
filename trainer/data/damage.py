"""Cameras that are partly covered, dazzled, blurred or frozen, and how much of the road each still shows."""

import math
from dataclasses import dataclass
from typing import Protocol

import cv2
import numpy as np

from selfdrive_e2e.drives.drive import SURFACE_STRIDE_PX, Array, Surface
from selfdrive_e2e.drives.frames import Cameras
from selfdrive_e2e.drives.i420 import joined, planes_of, seen_box
from selfdrive_e2e.geometry import Camera

BLIND, USABLE = 0.15, 0.5  # a visibility under the first shows no road, and one over the second is enough to drive by
_HIDING = 0.75  # the opacity from which nothing can be made out
_ROAD_AHEAD = (0.0, 0.04), (0.11, 0.07)  # its middle and its spread, as tangents to the right and down
_BLUR_TAN = (0.003, 0.035)
_SHARP_TAN, _USELESS_TAN = 0.005, 0.02
_KINDS = {"cover": 0.5, "glare": 0.17, "blur": 0.17, "frozen": 0.16}


class _Fault(Protocol):
    hidden: Array  # from 0 to 1, for each cell of the surface

    def spoiled(self, i420: Array) -> Array: ...


@dataclass
class _Veil:
    """Something in front of the scene: each plane becomes `kept * plane + added`."""

    hidden: Array
    kept: list[Array]
    added: list[Array]

    def spoiled(self, i420: Array) -> Array:
        parts = zip(planes_of(i420), self.kept, self.added, strict=True)
        return _within_seen(i420, [(plane * kept + added).clip(0, 255) for plane, kept, added in parts])


@dataclass
class _Blur:
    hidden: Array
    sigma_px: float

    def spoiled(self, i420: Array) -> Array:
        sides = (max(round(math.sqrt(6) * self.sigma_px / step), 1) for step in (1, 2, 2))  # of two boxes in a row
        parts = zip(planes_of(i420), sides, strict=True)
        return _within_seen(i420, [cv2.blur(cv2.blur(plane, (side, side)), (side, side)) for plane, side in parts])


@dataclass
class _Frozen:
    hidden: Array
    picture: Array

    def spoiled(self, i420: Array) -> Array:
        return self.picture


@dataclass(frozen=True)
class Damage:
    """What is wrong with each camera, if anything, throughout a clip. It is applied before any augmentation."""

    faults: tuple[_Fault | None, ...]
    visibility: Array  # of each camera: the share of the road ahead that it shows

    @property
    def frozen(self) -> bool:
        return any(isinstance(fault, _Frozen) for fault in self.faults)

    def spoiled(self, pair: list[Array], moments: tuple[bool, bool] = (True, True)) -> list[Array]:
        """Of narrow, narrow past, wide and wide past. `moments` says whether the present, and the past, is hit."""
        faults = [fault if hit else None for fault in self.faults for hit in moments]
        return [fault.spoiled(frame) if fault else frame for fault, frame in zip(faults, pair, strict=True)]

    def hide(self, surface: Array) -> None:
        """In place, in (camera, rows, columns)."""
        for cells, fault in zip(surface, self.faults, strict=True):
            if fault:
                cells[fault.hidden > _HIDING] = Surface.UNKNOWN


def random_damage(rng: np.random.Generator, cameras: Cameras, stills: list[Array] | None) -> Damage:
    """`stills` are the pictures that the cameras would freeze on. Give none if the car stands, as nothing would show.

    Both cameras are hit in the same directions, as when one feeds both views. They never both freeze: that looks like
    a standstill, which only the runtime can tell from it, by the car's speed.
    """
    kind = str(rng.choice(list(_KINDS), p=list(_KINDS.values())))
    hit = [(0,), (1,), (0, 1)][rng.choice(3, p=[0.55, 0.45, 0.0] if kind == "frozen" else [0.35, 0.25, 0.4])]
    seed = rng.integers(1 << 62)
    faults: list[_Fault | None] = [None, None]
    for index in hit:
        camera, same_rng = cameras[index], np.random.default_rng(seed)
        if kind == "frozen" and stills:
            faults[index] = _Frozen(np.ones(_tangents(camera)[0].shape), stills[index])
        elif kind == "blur":
            faults[index] = _blur(same_rng, camera)
        else:
            faults[index] = (_glare if kind == "glare" else _cover)(same_rng, camera)
    visibility = [_visibility(fault, camera) for fault, camera in zip(faults, cameras, strict=True)]
    return Damage(tuple(faults), np.array(visibility, np.float32))


def _tangents(camera: Camera, step_px: int = SURFACE_STRIDE_PX) -> list[Array]:
    """To the right and down, at the middle of each cell."""
    x, y = (np.arange(side // step_px, dtype=np.float32) * step_px for side in (camera.width, camera.height))
    middle = (step_px - 1) / 2
    return list(np.meshgrid((x + middle - camera.cx) / camera.focal_px, (y + middle - camera.cy) / camera.focal_px))


def _visibility(fault: _Fault | None, camera: Camera) -> float:
    if fault is None:
        return 1.0
    weights = np.exp(-0.5 * sum(((t - m) / s) ** 2 for t, m, s in zip(_tangents(camera), *_ROAD_AHEAD, strict=True)))
    return 1 - float(np.average(fault.hidden, weights=weights))


def _cover(rng: np.random.Generator, camera: Camera) -> _Veil:
    """A sheet, a finger, a leaf or a clot of snow: straight-edged or round, and seldom quite flat in colour."""
    x, y = _tangents(camera, 2)
    if rng.random() < 0.7:
        angle = rng.integers(4) * math.pi / 2 + rng.normal(0, 0.4) * (rng.random() < 0.6)
        edge = rng.normal(0, 0.14) if rng.random() < 0.85 else -2.0  # or all of it
        inside = x * math.cos(angle) + (y - 0.04) * math.sin(angle) - edge
    else:
        (across, down), radius = rng.normal((0, 0.04), (0.16, 0.09)), rng.uniform(0.04, 0.3)
        inside = radius - np.hypot(x - across, (y - down) * rng.uniform(0.6, 1.6))
    ripple = np.sin(rng.normal(0, 14) * x + rng.normal(0, 14) * y + rng.uniform(0, 6))
    softness = math.exp(rng.uniform(math.log(0.002), math.log(0.2)))
    opacity = np.clip(0.5 + (inside + ripple * 0.02 * rng.integers(2)) / softness, 0, 1)
    opacity *= 1.0 if rng.random() < 0.75 else rng.uniform(0.7, 1.0)
    level = rng.choice([rng.uniform(0, 30), rng.uniform(200, 255), rng.uniform(30, 200)], p=[0.45, 0.3, 0.25])
    colour = level + ripple * rng.uniform(0, 12) * rng.integers(2), *(128 + rng.normal(0, 14, 2) * rng.integers(2))
    return _veil(opacity**3, 1 - opacity, [opacity * part for part in colour])


def _glare(rng: np.random.Generator, camera: Camera) -> _Veil:
    x, y = _tangents(camera, 2)
    (across, down), radius = rng.normal((0, -0.05), (0.18, 0.08)), rng.uniform(0.05, 0.35)
    light = rng.uniform(0.7, 2.5) / (1 + (np.hypot(x - across, (y - down) * rng.uniform(0.5, 1.2)) / radius) ** 2)
    washed = light.clip(max=1.0)
    u, v = 128 + rng.normal((-6, 4), 5)
    return _veil(washed**4, 1 - washed, [265 * washed, u * washed, v * washed])


def _blur(rng: np.random.Generator, camera: Camera) -> _Blur:
    sigma_tan = math.exp(rng.uniform(*np.log(_BLUR_TAN)))
    hidden = np.interp(sigma_tan, (_SHARP_TAN, _USELESS_TAN), (0, 1))
    return _Blur(np.full(_tangents(camera)[0].shape, hidden), sigma_tan * camera.focal_px)


def _veil(hidden: Array, kept: Array, added: list[Array]) -> _Veil:
    """From fields at the chroma's resolution."""
    kept, *added = (field.astype(np.float32) for field in (kept, *added))
    luma_kept, luma_added = (cv2.resize(field, None, fx=2, fy=2) for field in (kept, added[0]))
    cells = cv2.resize(hidden.astype(np.float32), None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
    return _Veil(cells, [luma_kept, kept, kept], [luma_added, *added[1:]])


def _within_seen(i420: Array, spoiled: list[Array]) -> Array:
    """What the sensor does not cover stays black, whatever is on the lens."""
    planes, (left, top, right, bottom) = [plane.copy() for plane in planes_of(i420)], seen_box(i420)
    for plane, new, step in zip(planes, spoiled, (1, 2, 2), strict=True):
        box = np.s_[top // step : bottom // step, left // step : right // step]
        plane[box] = new[box]
    return joined(planes)
