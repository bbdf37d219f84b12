"""A drawn road that moves under a comma 3X's cameras, so that a timed loop has real motion to align."""

import cv2
import numpy as np

from selfdrive_e2e.firmware_shims.cameras import camera_for_size
from selfdrive_e2e.frames import Frame, FramePair, Plane
from selfdrive_e2e.geometry import DEFAULT_HEIGHT_M, Camera

SIZE = (1928, 1208)
FRAMES = 12  # then the road repeats
LENGTH_M = 12.0  # one dash and one gap

_LANE_WIDTH_M = 3.7
_WIDTH_M = 8 * _LANE_WIDTH_M
_TEXELS_A_M = 20
_HAZE_M = 60.0  # texture further off than this would alias
_COARSENESS = 2  # pixels of the sensor to one that is drawn
_SKY, _ASPHALT, _PAINT = 200, 90, 230


class MovingRoad:
    def __init__(self) -> None:
        rng = np.random.default_rng(0)
        self._cameras = [camera_for_size(*SIZE, wide=wide) for wide in (False, True)]
        surface = _surface(rng)
        self._buffers = [_film(camera, surface, rng) for camera in self._cameras]

    def frames(self, frame_id: int, time_ns: int) -> FramePair:
        """The car advances `LENGTH_M / FRAMES` from one id to the next."""
        narrow, wide = (
            Frame.from_nv12(buffers[frame_id % FRAMES], camera, frame_id=frame_id, time_ns=time_ns)
            for buffers, camera in zip(self._buffers, self._cameras, strict=True)
        )
        return FramePair(narrow, wide)


def _surface(rng: np.random.Generator) -> Plane:
    """From above, with rows going ahead and our lane in the middle."""
    rows, columns = round(LENGTH_M * _TEXELS_A_M), round(_WIDTH_M * _TEXELS_A_M)
    luma = np.full((rows, columns), _ASPHALT, np.float32)
    for texels in (3, 8, 24):
        patches = rng.normal(0, 7, (rows // texels, columns // texels)).astype(np.float32)
        luma += cv2.resize(patches, (columns, rows), interpolation=cv2.INTER_CUBIC)
    lanes = np.abs(np.arange(columns) + 0.5 - columns / 2) / _TEXELS_A_M / _LANE_WIDTH_M
    luma[: rows // 3, np.abs(lanes - 0.5) < 0.02] = _PAINT
    luma[:, np.abs(lanes - 1.5) < 0.02] = _PAINT
    return luma.clip(0, 255).astype(np.uint8)


def _film(camera: Camera, surface: Plane, rng: np.random.Generator) -> Plane:
    """NV12 frames, in grey."""
    centres = (np.arange(side // _COARSENESS, dtype=np.float32) * _COARSENESS + (_COARSENESS - 1) / 2 for side in SIZE)
    x_px, y_px = np.meshgrid(*centres)
    down = (y_px - camera.cy) / camera.focal_px
    ahead_m = DEFAULT_HEIGHT_M / np.maximum(down, 1e-3)
    across = ((x_px - camera.cx) / camera.focal_px * ahead_m + _WIDTH_M / 2) * _TEXELS_A_M
    clarity = np.where(down > 0, np.exp(-((ahead_m / _HAZE_M) ** 2)), 0)
    backdrop = np.where(down > 0, _ASPHALT, _SKY) * (1 - clarity)
    film = np.full((FRAMES, camera.height * 3 // 2, camera.width), 128, np.uint8)
    for number, buffer in enumerate(film):
        along = (ahead_m + number * LENGTH_M / FRAMES) % LENGTH_M * _TEXELS_A_M
        ground = cv2.remap(surface, across, along, cv2.INTER_LINEAR, borderMode=cv2.BORDER_WRAP)
        seen = backdrop + ground * clarity + 2 * rng.standard_normal(down.shape, np.float32)
        buffer[: camera.height] = cv2.resize(seen.clip(0, 255).astype(np.uint8), SIZE)
    return film
