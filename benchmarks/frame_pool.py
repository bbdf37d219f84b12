"""Copies of two camera frames, enough of them that each has left the cache before its turn comes again."""

import math
from pathlib import Path

import numpy as np

from selfdrive_e2e.firmware_shims.cameras import cameras_for_size
from selfdrive_e2e.frames import Frame, FramePair, Plane
from selfdrive_e2e.geometry import Calibration, Camera
from selfdrive_e2e.manifest import Manifest

WIDTH, HEIGHT, STRIDE = 1928, 1208, 2048
PAIR_SHAPE = (2, HEIGHT * 3 // 2, STRIDE)  # narrow then wide, NV12
CALIBRATION = Calibration(rpy_rad=(0.005, 0.03, -0.02))

_ASSUMED_CACHE_BYTES = 64 << 20
_MAX_PAIRS = 256
_BAND_ROWS = 40


def cameras() -> tuple[Camera, Camera]:
    """A comma 3X's narrow and wide cameras."""
    device = cameras_for_size(WIDTH, HEIGHT)
    assert device.wide is not None
    return device.narrow, device.wide


def cache_bytes() -> int:
    """The size of the CPU's largest cache, or a generous guess where the system does not tell."""
    sizes = [path.read_text().strip() for path in Path("/sys/devices/system/cpu/cpu0/cache").glob("index*/size")]
    return max((int(size[:-1]) << 10 for size in sizes if size.endswith("K")), default=_ASSUMED_CACHE_BYTES)


def pair_bytes_read(manifest: Manifest) -> float:
    """Only the part of a frame that the model sees is read, and only what is read pushes other data out of cache."""
    total = 0.0
    for camera, model in zip(cameras(), (manifest.narrow_camera, manifest.wide_camera), strict=True):
        zoom = camera.focal_px / model.focal_px
        total += 1.5 * min(model.width * zoom, WIDTH) * min(model.height * zoom, HEIGHT)
    return total


class FramePool:
    """`pair` has `PAIR_SHAPE`. One turn of the pool reads twice the size of the cache, up to a limit of 1.9 GB held."""

    def __init__(self, pair: Plane, manifest: Manifest) -> None:
        count = min(max(math.ceil(2 * cache_bytes() / pair_bytes_read(manifest)), 2), _MAX_PAIRS)
        self._pairs = np.empty((count + count % 2, *PAIR_SHAPE), np.uint8)
        self._pairs[:] = pair
        self._cameras = cameras()
        self._period_ns = round(1e9 / manifest.rate_hz)
        self._turn = 0
        self.nbytes = self._pairs.nbytes

    def flicker(self) -> None:
        """Darken bands of every other copy, or the daemon would take the cameras for frozen."""
        for row in range(0, HEIGHT, 2 * _BAND_ROWS):
            self._pairs[::2, :, row : min(row + _BAND_ROWS, HEIGHT)] //= 2

    def next_buffers(self) -> Plane:
        self._turn += 1
        pair: Plane = self._pairs[self._turn % len(self._pairs)]
        return pair

    def next_frames(self, frame_id: int) -> FramePair:
        narrow, wide = (
            Frame.from_nv12(buffer, camera, STRIDE, frame_id=frame_id, time_ns=self.time_ns(frame_id))
            for buffer, camera in zip(self.next_buffers(), self._cameras, strict=True)
        )
        return FramePair(narrow, wide)

    def time_ns(self, frame_id: int) -> int:
        return frame_id * self._period_ns


def nv12_planes(buffer: Plane) -> tuple[Plane, Plane]:
    """One camera's luma (H, W) and interleaved chroma (H/2, W/2, 2), as views."""
    return buffer[:HEIGHT, :WIDTH], buffer[HEIGHT:].reshape(HEIGHT // 2, STRIDE // 2, 2)[:, : WIDTH // 2]
