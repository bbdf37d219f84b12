"""Camera frames as views of YUV 4:2:0 memory that someone else owns. Nothing here copies pixels."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.geometry import Camera

Plane = NDArray[np.uint8]
Buffer = bytes | bytearray | memoryview | Plane


@dataclass(frozen=True, eq=False)
class Frame:
    """One picture. Planes may have any row stride; chroma planes are half size, rounded up."""

    y: Plane
    u: Plane
    v: Plane
    camera: Camera
    frame_id: int = 0
    time_ns: int = 0
    full_range: bool = True  # False: video levels, luma 16 to 235

    def __post_init__(self) -> None:
        luma, chroma = (self.camera.height, self.camera.width), _chroma_shape(self.camera)
        for name, plane, shape in (("Y", self.y, luma), ("U", self.u, chroma), ("V", self.v, chroma)):
            if plane.dtype != np.uint8 or plane.shape != shape:
                raise InputError(f"the {name} plane is {plane.dtype} {plane.shape}; its camera needs uint8 {shape}")

    @classmethod
    def from_nv12(
        cls,
        buffer: Buffer,
        camera: Camera,
        stride: int | None = None,
        uv_offset: int | None = None,
        frame_id: int = 0,
        time_ns: int = 0,
        full_range: bool = True,
    ) -> Self:
        """View luma rows `stride` bytes apart, and interleaved chroma rows from `uv_offset`. Defaults: no padding."""
        data = _as_bytes(buffer)
        rows, columns = _chroma_shape(camera)
        stride = 2 * columns if stride is None else stride
        uv_offset = stride * camera.height if uv_offset is None else uv_offset
        if stride < 2 * columns:
            raise InputError(f"NV12 stride {stride} is less than the width {2 * columns}")
        if uv_offset < stride * (camera.height - 1) + camera.width:
            raise InputError(f"NV12 chroma offset {uv_offset} lies inside the luma plane")
        _require_size(data, uv_offset + stride * (rows - 1) + 2 * columns, camera, "NV12")
        y: Plane = np.ndarray((camera.height, camera.width), np.uint8, data, 0, (stride, 1))
        u: Plane = np.ndarray((rows, columns), np.uint8, data, uv_offset, (stride, 2))
        v: Plane = np.ndarray((rows, columns), np.uint8, data, uv_offset + 1, (stride, 2))
        return cls(y, u, v, camera, frame_id, time_ns, full_range)

    @classmethod
    def from_i420(
        cls, buffer: Buffer, camera: Camera, frame_id: int = 0, time_ns: int = 0, full_range: bool = True
    ) -> Self:
        """View three unpadded planes, one after another: Y, U, V."""
        data = _as_bytes(buffer)
        rows, columns = _chroma_shape(camera)
        luma_size = camera.width * camera.height
        size = luma_size + 2 * rows * columns
        _require_size(data, size, camera, "I420")
        u, v = data[luma_size:size].reshape(2, rows, columns)
        return cls(data[:luma_size].reshape(camera.height, camera.width), u, v, camera, frame_id, time_ns, full_range)


@dataclass(frozen=True, eq=False)
class FramePair:
    """Both cameras at one moment. With no wide camera, the narrow one feeds both of the model's inputs."""

    narrow: Frame
    wide: Frame | None = None


def _chroma_shape(camera: Camera) -> tuple[int, int]:
    return (camera.height + 1) // 2, (camera.width + 1) // 2


def _as_bytes(buffer: Buffer) -> Plane:
    if not isinstance(buffer, np.ndarray):
        return np.frombuffer(buffer, np.uint8)
    if buffer.dtype != np.uint8 or not buffer.flags.c_contiguous:
        raise InputError("a frame buffer must be contiguous uint8")
    return buffer.reshape(-1)


def _require_size(data: Plane, size: int, camera: Camera, layout: str) -> None:
    if data.size < size:
        raise InputError(f"a {camera.width}x{camera.height} {layout} frame needs {size} bytes, but has {data.size}")
