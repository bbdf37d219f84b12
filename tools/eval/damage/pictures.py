"""What can happen to one camera's pictures. Each takes a frame, the frame at which it began, and the count since."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Literal

import cv2
import numpy as np
from numpy.typing import NDArray

from selfdrive_e2e.eval.openpilot.damage import noisy
from selfdrive_e2e.frames import Frame, Plane
from selfdrive_e2e.geometry import Camera

Spoiler = Callable[[Frame, Frame, int], Frame]
Part = Literal["left half", "right half", "lower part", "middle", "all"]
Opacity = NDArray[np.float32]

_DARK, _BRIGHT = 25, 200
# Shares of the picture's width.
_SOFT_EDGE, _MIDDLE_RADIUS, _GLARE_RADIUS = 0.2, 0.15, 0.2
_LOWER_PART_TAN = 0.06  # below the horizon: the road nearer than 20 m


@dataclass(frozen=True)
class Cover:
    """Tape on the glass has a hard edge, and a thumb, mud or snow on the lens a soft one."""

    part: Part
    soft: bool = False
    bright: bool = False

    def __str__(self) -> str:
        edge = "" if self.part == "all" else ", soft edge" if self.soft else ", hard edge"
        return f"{self.part} covered, {'bright' if self.bright else 'dark'}{edge}"

    def __call__(self, frame: Frame, first: Frame, count: int) -> Frame:
        return _veiled(frame, _cover_opacity(self, frame.camera), _BRIGHT if self.bright else _DARK, count)


@dataclass(frozen=True)
class Blur:
    std_deg: float

    def __call__(self, frame: Frame, first: Frame, count: int) -> Frame:
        std_px = frame.camera.focal_px * math.radians(self.std_deg)
        planes = (frame.y, std_px), (frame.u, std_px / 2), (frame.v, std_px / 2)
        y, u, v = (np.asarray(cv2.GaussianBlur(plane, (0, 0), std), np.uint8) for plane, std in planes)
        return noisy(replace(frame, y=y, u=u, v=v), count)


def glare(frame: Frame, first: Frame, count: int) -> Frame:
    """A low sun on dirty glass: white around it, and a veil over the rest."""
    return _veiled(frame, _glare_opacity(frame.camera), 255, count)


def frozen(frame: Frame, first: Frame, count: int) -> Frame:
    return noisy(replace(frame, y=first.y, u=first.u, v=first.v), count)


def _veiled(frame: Frame, opacity: Opacity, luma: int, seed: int) -> Frame:
    def mixed(plane: Plane, veil: Plane, share: Opacity) -> Plane:
        return np.asarray(cv2.blendLinear(veil, plane, share, 1 - share), np.uint8)

    veil, grey = noisy(replace(frame, y=np.full_like(frame.y, luma)), seed).y, np.full_like(frame.u, 128)
    u, v = (mixed(plane, grey, opacity[::2, ::2]) for plane in (frame.u, frame.v))
    return replace(frame, y=mixed(frame.y, veil, opacity), u=u, v=v)


def _from_axis(camera: Camera) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Right and down for each pixel, in widths of the picture."""
    rows, columns = np.indices((camera.height, camera.width))
    return (columns - camera.cx) / camera.width, (rows - camera.cy) / camera.width


@lru_cache(maxsize=2)
def _cover_opacity(cover: Cover, camera: Camera) -> Opacity:
    right, down = _from_axis(camera)
    inside = {
        "left half": -right,
        "right half": right,
        "lower part": down - _LOWER_PART_TAN * camera.focal_px / camera.width,
        "middle": _MIDDLE_RADIUS - np.hypot(right, down),
        "all": np.ones_like(right),
    }[cover.part]
    edge = _SOFT_EDGE if cover.soft else 1 / camera.width
    return np.asarray((0.5 + inside / edge).clip(0, 1), np.float32)


@lru_cache(maxsize=2)
def _glare_opacity(camera: Camera) -> Opacity:
    right, down = _from_axis(camera)
    from_sun = np.hypot(right - _GLARE_RADIUS / 4, down + _GLARE_RADIUS / 4) / _GLARE_RADIUS
    return np.asarray((0.3 + np.exp(-(from_sun**2))).clip(0, 1), np.float32)
