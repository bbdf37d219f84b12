"""Decoded pictures of any kind, brought to upright 8-bit BT.601 YUV 4:2:0, and back to BGR."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import av
import cv2
import numpy as np
from numpy.typing import NDArray

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.frames import Frame, Plane
from selfdrive_e2e.geometry import Camera
from selfdrive_e2e.recordings.tone_mapping import tone_mapped

Bgr = NDArray[np.uint8]

MIN_SIDE_PX = 32
MAX_PIXELS = 8192 * 8192

_FULL_RANGE = 2  # FFmpeg's AVCOL_RANGE_JPEG
_BT601 = (0.299, 0.114)  # The shares of red and blue in luma.
_OTHER_PRIMARIES = {1: (0.2126, 0.0722), 9: (0.2627, 0.0593)}  # By AVColorSpace: BT.709, BT.2020.


@dataclass(frozen=True, eq=False)
class Picture:
    """A frame's pixels, before anything is known of its camera."""

    y: Plane
    u: Plane
    v: Plane
    full_range: bool

    @classmethod
    def from_bgr(cls, image: Bgr) -> Self:
        y, v, u = (np.asarray(plane, np.uint8) for plane in cv2.split(cv2.cvtColor(image, cv2.COLOR_BGR2YCrCb)))
        chroma_size = ((y.shape[1] + 1) // 2, (y.shape[0] + 1) // 2)
        return cls(y, _resized(u, chroma_size), _resized(v, chroma_size), full_range=True)

    @classmethod
    def from_video(cls, frame: av.VideoFrame, width: int) -> Self:
        """Convert a decoded frame; `width` is its width in square pixels, before any rotation."""
        turn_upright, frame = _upright(frame), tone_mapped(frame)
        name = frame.format.name
        if frame.format.is_rgb or frame.format.has_palette:
            image = _resized(np.asarray(frame.to_ndarray(format="bgr24"), np.uint8), (width, frame.height))
            return cls.from_bgr(turn_upright(image))
        full_range = frame.color_range == _FULL_RANGE or name.startswith(("yuvj", "gray"))
        primaries = _OTHER_PRIMARIES.get(frame.colorspace)
        if name not in ("yuv420p", "yuvj420p") or width != frame.width:
            levels = "JPEG" if full_range else "MPEG"
            frame = frame.reformat(width, frame.height, "yuv420p", src_color_range=levels, dst_color_range=levels)
        y, u, v = (_view(plane) for plane in frame.planes)
        if primaries is not None:
            y, u, v = _to_bt601(y, u, v, primaries, full_range)
        return cls(turn_upright(y), turn_upright(u), turn_upright(v), full_range)

    @property
    def size(self) -> tuple[int, int]:
        return self.y.shape[1], self.y.shape[0]

    def seen_by(self, camera: Camera, frame_id: int, time_ns: int) -> Frame:
        """The picture as a frame of `camera`, rescaled if the footage changed resolution on the way."""
        y, u, v = self.y, self.u, self.v
        if self.size != (camera.width, camera.height):
            chroma_size = ((camera.width + 1) // 2, (camera.height + 1) // 2)
            y, u, v = _resized(y, (camera.width, camera.height)), _resized(u, chroma_size), _resized(v, chroma_size)
        return Frame(y, u, v, camera, frame_id, time_ns, self.full_range)


def bgr_from_frame(frame: Frame, size: tuple[int, int]) -> Bgr:
    """A new BGR image of the frame, `size` = (width, height)."""
    planes = [_resized(plane, size) for plane in (frame.y, frame.v, frame.u)]
    if not frame.full_range:  # plane by plane, which is several times faster than `cv2.transform`
        luma, chroma = 255 / 219, 255 / 224
        levels = [(luma, -16 * luma), *[(chroma, 128 * (1 - chroma))] * 2]
        planes = [
            np.asarray(cv2.addWeighted(plane, gain, plane, 0, offset), np.uint8)
            for plane, (gain, offset) in zip(planes, levels, strict=True)
        ]
    return np.asarray(cv2.cvtColor(cv2.merge(planes), cv2.COLOR_YCrCb2BGR), np.uint8)


def check_size(name: object, width: int, height: int) -> None:
    if min(width, height) < MIN_SIDE_PX or width * height > MAX_PIXELS:
        raise InputError(
            f"{name} is {width}x{height}: pictures need {MIN_SIDE_PX} px a side, "
            f"and at most {MAX_PIXELS // 10**6} megapixels"
        )


def check_same_shape(name: object, size: tuple[int, int], first_size: tuple[int, int]) -> None:
    """Another resolution is the same view; another aspect ratio is another camera."""
    if abs(size[0] * first_size[1] / (size[1] * first_size[0]) - 1) > 0.02:
        raise InputError(
            f"{name} is {size[0]}x{size[1]}, but the footage began as {first_size[0]}x{first_size[1]}: "
            "replay one camera at a time"
        )


def _view(plane: Any) -> Plane:
    """PyAV's stubs do not declare that a plane is a buffer."""
    return np.frombuffer(plane, np.uint8).reshape(-1, plane.line_size)[: plane.height, : plane.width]


def _resized(image: NDArray[np.uint8], size: tuple[int, int]) -> NDArray[np.uint8]:
    if image.shape[1::-1] == size:
        return image
    interpolation = cv2.INTER_AREA if size[0] < image.shape[1] else cv2.INTER_LINEAR
    return np.asarray(cv2.resize(image, size, interpolation=interpolation), np.uint8)


def _upright(frame: av.VideoFrame) -> Callable[[Plane], Plane]:
    """The quarter turns and flips that the frame's display matrix asks of a player."""
    matrix = frame.side_data.get("DISPLAYMATRIX")
    if matrix is None:
        return lambda plane: plane
    a, b, _, c, d = (int(entry) for entry in np.frombuffer(bytes(matrix), np.int32)[:5])
    transposed = abs(b) > abs(a)
    across, down = (-1 if entry < 0 else 1 for entry in ((c, b) if transposed else (a, d)))
    return lambda plane: np.ascontiguousarray((plane.swapaxes(0, 1) if transposed else plane)[::down, ::across])


def _yuv_from_rgb(red: float, blue: float) -> NDArray[np.float64]:
    luma = np.array([red, 1 - red - blue, blue])
    return np.array([luma, (np.eye(3)[2] - luma) / (2 - 2 * blue), (np.eye(3)[0] - luma) / (2 - 2 * red)])


def _to_bt601(y: Plane, u: Plane, v: Plane, primaries: tuple[float, float], full_range: bool) -> tuple[Plane, ...]:
    """Greys are the same in every matrix, so all three corrections depend on chroma alone."""
    gains = (_yuv_from_rgb(*_BT601) @ np.linalg.inv(_yuv_from_rgb(*primaries)))[:, 1:]
    gains[0] *= 1.0 if full_range else 219 / 224
    mixed = cv2.transform(cv2.merge([u, v]), np.c_[gains, 128 * (1 - gains.sum(axis=1))])
    luma_shift, new_u, new_v = (np.asarray(plane, np.uint8) for plane in cv2.split(mixed))
    new_y = cv2.addWeighted(y, 1, _resized(luma_shift, (y.shape[1], y.shape[0])), 1, -128)
    return np.asarray(new_y, np.uint8), new_u, new_v
