"""Frames of a comma device's cameras, from a simulator that is too slow to draw all their pixels.

The warp reads only a window of each sensor. That window is drawn a little finer than the model sees it, and enlarged
into an otherwise black frame of the sensor's own size, focal length and levels.
"""

import math

import cv2
import numpy as np

from selfdrive_e2e.firmware_shims.cameras import cameras_for_size
from selfdrive_e2e.frames import Frame, FramePair, Plane
from selfdrive_e2e.geometry import Calibration, Camera, camera_from_model

_DEVICE = cameras_for_size(1344, 760)  # the OS04C10: the smallest sensor that comes in pairs
_OVERSAMPLING = 1.2  # at least, so that the warp has real detail to average
_TILE_PX = 12  # a window is whole tiles, and a tile is drawn with an even number of pixels
_MARGIN_PX = 4  # for the warp's filter

_VIDEO_LUMA = np.rint(16 + np.arange(256) * 219 / 255).astype(np.uint8)
_VIDEO_CHROMA = np.rint(128 + (np.arange(256) - 128) * 224 / 255).astype(np.uint8)


class SensorWindow:
    """The part of `sensor` that `model` sees under `calibration`. Draw it with `camera`."""

    def __init__(self, sensor: Camera, model: Camera, calibration: Calibration) -> None:
        corners = [[x, y, 1.0] for x in (-0.5, model.width - 0.5) for y in (-0.5, model.height - 0.5)]
        x, y, depth = camera_from_model(sensor, model, calibration.device_from_calib) @ np.transpose(corners)
        self._sensor = sensor
        self._left, self._width = _span(min(x / depth), max(x / depth), sensor.width)
        self._top, self._height = _span(min(y / depth), max(y / depth), sensor.height)
        tile_px = min(2 * math.ceil(_OVERSAMPLING * model.focal_px / sensor.focal_px * _TILE_PX / 2), _TILE_PX)
        scale = tile_px / _TILE_PX
        self.camera = Camera(
            round(self._width * scale),
            round(self._height * scale),
            sensor.focal_px * scale,
            (sensor.cx - self._left + 0.5) * scale - 0.5,
            (sensor.cy - self._top + 0.5) * scale - 0.5,
        )
        self._luma = np.full((sensor.height, sensor.width), _VIDEO_LUMA[0])
        self._chroma = np.full((2, sensor.height // 2, sensor.width // 2), _VIDEO_CHROMA[128])

    def whole(self, drawn: Frame) -> Frame:
        """The sensor's frame, at video levels, from the window's at full range. The next call overwrites it."""
        u, v = self._chroma
        for source, plane, levels, step in (
            (drawn.y, self._luma, _VIDEO_LUMA, 1),
            (drawn.u, u, _VIDEO_CHROMA, 2),
            (drawn.v, v, _VIDEO_CHROMA, 2),
        ):
            left, top, width, height = (side // step for side in (self._left, self._top, self._width, self._height))
            enlarged = cv2.resize(cv2.LUT(source, levels), (width, height), interpolation=cv2.INTER_CUBIC)
            plane[top : top + height, left : left + width] = enlarged
        return Frame(self._luma, u, v, self._sensor, drawn.frame_id, drawn.time_ns, full_range=False)


class DeviceWindows:
    """Both windows, for a bundle's two cameras."""

    def __init__(self, models: tuple[Camera, Camera], calibration: Calibration | None = None) -> None:
        assert _DEVICE.wide is not None
        self._narrow = SensorWindow(_DEVICE.narrow, models[0], calibration or Calibration())
        self._wide = SensorWindow(_DEVICE.wide, models[1], calibration or Calibration())
        self.to_draw = self._narrow.camera, self._wide.camera

    def whole(self, drawn: FramePair) -> FramePair:
        if drawn.wide is None:
            return FramePair(_on_narrow_sensor(drawn.narrow))
        return FramePair(self._narrow.whole(drawn.narrow), self._wide.whole(drawn.wide))


def _on_narrow_sensor(drawn: Frame) -> Frame:
    """A lone camera's picture, whatever its lens, as the narrow sensor would give it. Its edges are drawn out."""
    sensor, lens = _DEVICE.narrow, drawn.camera
    zoom = sensor.focal_px / lens.focal_px

    def plane(source: Plane, levels: Plane, step: int) -> Plane:
        centres = np.array([[sensor.cx, sensor.cy], [lens.cx, lens.cy]])
        to, of = (centres + 0.5) / step - 0.5
        sensor_from_lens = np.column_stack([zoom * np.eye(2), to - zoom * of])
        size = sensor.width // step, sensor.height // step
        enlarged = cv2.warpAffine(levels[source], sensor_from_lens, size, borderMode=cv2.BORDER_REPLICATE)
        return np.asarray(enlarged, np.uint8)

    planes = plane(drawn.y, _VIDEO_LUMA, 1), plane(drawn.u, _VIDEO_CHROMA, 2), plane(drawn.v, _VIDEO_CHROMA, 2)
    return Frame(*planes, sensor, drawn.frame_id, drawn.time_ns, full_range=False)


def _span(low: float, high: float, limit: int) -> tuple[int, int]:
    """The even start and the length of whole tiles that cover `low` to `high`, as far as the sensor has them."""
    start = 2 * math.floor((low - _MARGIN_PX) / 2)
    length = _TILE_PX * min(math.ceil((high + _MARGIN_PX + 1 - start) / _TILE_PX), limit // _TILE_PX)
    return min(max(start, 0), limit - length), length
