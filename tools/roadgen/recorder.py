"""What happens to a clip's frames after the renderer: the lens's window and distortion, and a video codec."""

import math
from dataclasses import replace
from fractions import Fraction

import av
import cv2
import numpy as np

from selfdrive_e2e.drives.drive import SURFACE_STRIDE_PX, Array, Surface
from selfdrive_e2e.drives.i420 import planes_of
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.geometry import Camera
from selfdrive_e2e.roadgen.scene import Shot
from selfdrive_e2e.roadgen.sensor import UNLIMITED_TAN, Sensor

# Each frame is decoded before the next is rendered. One thread and a constant quantiser make the bytes repeatable.
_ONE_THREAD = "pools=none:frame-threads=1:wpp=0:info=0:log-level=none"
_FEW_CHOICES = "rd=1:ctu=32:min-cu-size=32:max-merge=1:psy-rd=0"  # half the time, for the same error
_ENCODERS = {
    "h264": ("libx264", "x264-params", "qp={}:ipratio=1:keyint=15:deblock=0,0"),
    "hevc": ("libx265", "x265-params", f"qp={{}}:ipratio=1:keyint=30:{_ONE_THREAD}:{_FEW_CHOICES}"),
}
_LEAST_CODED_PX = 32  # x265 refuses a picture smaller than its blocks
_WIDE_QP_DROP = 5  # the wide view averages more of the sensor's pixels, and so of their errors
_LEAST_WIDE_QP = 18  # under it, the wide view would change by no more than its noise, and is not coded


class _RoundTrip:
    """A real encoder, and its decoder."""

    def __init__(self, codec: str, qp: int, camera: Camera) -> None:
        library, option, settings = _ENCODERS[codec]
        if library not in av.codecs_available:
            raise InputError(f"the generator needs {library}, which this build of PyAV lacks: install its wheel")
        encoder = av.CodecContext.create(library, "w")
        decoder = av.CodecContext.create(codec, "r")
        assert isinstance(encoder, av.VideoCodecContext) and isinstance(decoder, av.VideoCodecContext)
        encoder.width, encoder.height, encoder.pix_fmt = camera.width, camera.height, "yuv420p"
        encoder.time_base, encoder.thread_count, decoder.thread_count = Fraction(1, 20), 1, 1
        encoder.options = {"preset": "ultrafast", "tune": "zerolatency", option: settings.format(qp)}
        self._encoder, self._decoder, self._count = encoder, decoder, 0

    def __call__(self, i420: Array) -> Array:
        frame = av.VideoFrame.from_ndarray(i420, format="yuv420p")
        frame.pts, self._count = self._count, self._count + 1
        (decoded,) = (picture for packet in self._encoder.encode(frame) for picture in self._decoder.decode(packet))
        return decoded.to_ndarray()


class Recorder:
    """One view of one clip. Render with `drawn`, which leaves out what the lens cannot see, and then `record`."""

    def __init__(self, camera: Camera, sensor: Sensor, *, wide: bool, codecs: bool = True) -> None:
        self._camera = camera
        left, right = _extent(camera.width, camera.cx, camera.focal_px, sensor.half_width_tan, sensor.half_width_tan)
        top, bottom = _extent(camera.height, camera.cy, camera.focal_px, sensor.up_tan, sensor.down_tan)
        self._box = top, bottom, left, right
        self.drawn = replace(camera, width=right - left, height=bottom - top, cx=camera.cx - left, cy=camera.cy - top)
        # The renderer's own window would put a black edge through the codec, which a real stream does not have.
        self.sensor = replace(sensor, half_width_tan=UNLIMITED_TAN, up_tan=UNLIMITED_TAN, down_tan=UNLIMITED_TAN)
        self._unseen = _unseen(camera, sensor) if sensor.half_width_tan < UNLIMITED_TAN else None
        self._sources = _distorted(self.drawn, sensor.distortion) if sensor.distortion else None
        self._codec = None
        qp = sensor.codec_qp - _WIDE_QP_DROP * wide
        codable = min(self.drawn.width, self.drawn.height) >= _LEAST_CODED_PX
        if codecs and sensor.codec and codable and (not wide or qp >= _LEAST_WIDE_QP):
            self._codec = _RoundTrip(sensor.codec, qp, self.drawn)

    def record(self, shot: Shot) -> Shot:
        if self._sources:
            shot = _remapped(shot, self._sources)
        if self._codec:
            shot = replace(shot, i420=self._codec(shot.i420))
        if self._unseen is None:
            return shot
        height, width, stride = self._camera.height, self._camera.width, SURFACE_STRIDE_PX
        whole = Shot(
            np.empty((height * 3 // 2, width), np.uint8),
            np.empty((height, width), np.float32),
            np.empty((height // stride, width // stride), np.uint8),
        )
        blanks = 0, 128, 128, np.nan, Surface.UNKNOWN.value
        for part, layer, step, blank in zip(_layers(shot), _layers(whole), _LAYER_STEPS, blanks, strict=True):
            top, bottom, left, right = (edge // step for edge in self._box)
            layer[top:bottom, left:right] = part
            np.copyto(layer, blank, casting="unsafe", where=self._unseen[step])
        return whole


_LAYER_STEPS = 1, 2, 2, 1, SURFACE_STRIDE_PX


def _layers(shot: Shot) -> list[Array]:
    return [*planes_of(shot.i420), shot.depth_m, shot.surface]


def _extent(size_px: int, centre_px: float, focal_px: float, before_tan: float, after_tan: float) -> tuple[int, int]:
    """The pixels along one axis that hold the window, in whole cells of the surface classes."""
    stride = SURFACE_STRIDE_PX
    if size_px % stride:
        return 0, size_px
    first = min(max(math.floor((centre_px - focal_px * before_tan) / stride) * stride, 0), size_px - stride)
    return first, min(max(math.ceil((centre_px + focal_px * after_tan + 1) / stride) * stride, first + stride), size_px)


def _tangents(camera: Camera, step: int) -> tuple[Array, Array]:
    """Of the middles of cells `step` pixels wide: a row of those across, and a column of those down."""
    across, down = (
        ((np.arange(size // step, dtype=np.float32) + 0.5) * step - 0.5 - centre) / camera.focal_px
        for size, centre in ((camera.width, camera.cx), (camera.height, camera.cy))
    )
    return across[None].astype(np.float32), down[:, None].astype(np.float32)


def _unseen(camera: Camera, sensor: Sensor) -> dict[int, Array]:
    """For each size of cell. The window leans and tapers inside the sensor's upright one."""
    roll, pitch = sensor.window_slant
    masks = {}
    for step in set(_LAYER_STEPS):
        x, y = _tangents(camera, step)
        half_width, lift = sensor.half_width_tan * (1 + pitch * y), roll * x
        left = np.maximum(roll * y - half_width, -sensor.half_width_tan)
        right = np.minimum(roll * y + half_width, sensor.half_width_tan)
        top, bottom = np.maximum(-lift, 0) - sensor.up_tan, np.minimum(-lift, 0) + sensor.down_tan
        masks[step] = (x < left) | (x > right) | (y < top) | (y > bottom)
    return masks


def _distorted(camera: Camera, distortion: float) -> dict[int, Array]:
    """For each size of cell, where each is read from."""
    sources = {}
    for step in set(_LAYER_STEPS):
        x, y = _tangents(camera, step)
        scale = (1 + distortion * (x * x + y * y)) * (camera.focal_px / step)
        sources[step] = np.stack(
            [x * scale + (camera.cx + 0.5) / step - 0.5, y * scale + (camera.cy + 0.5) / step - 0.5]
        )
    return sources


def _remapped(shot: Shot, sources: dict[int, Array]) -> Shot:
    result = Shot(np.empty_like(shot.i420), np.empty_like(shot.depth_m), np.empty_like(shot.surface))
    filters = [cv2.INTER_LINEAR] * 3 + [cv2.INTER_NEAREST] * 2
    for layer, out, step, kind in zip(_layers(shot), _layers(result), _LAYER_STEPS, filters, strict=True):
        out[:] = cv2.remap(layer, sources[step][0], sources[step][1], kind, borderMode=cv2.BORDER_REPLICATE)
    return result
