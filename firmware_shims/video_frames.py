"""Between FFmpeg's packets and pictures and our frames, for the cameras that need a decoder."""

from typing import Any

import av
import numpy as np
from av.container import InputContainer

from selfdrive_e2e.frames import Frame, Plane
from selfdrive_e2e.geometry import Camera

PLANAR_420 = ("yuv420p", "yuvj420p")
MAX_PIXELS = 4096 * 2304

_FULL_RANGE = 2  # FFmpeg's AVCOL_RANGE_JPEG
# Cameras write tags in any encoding. PyAV 18 fails on those unless told not to; 19 reads them, and lacks the option.
_ANY_TAGS: dict[str, Any] = {"metadata_errors": "replace"} if int(av.__version__.split(".")[0]) < 19 else {}


def open_input(url: str, options: dict[str, str], container_format: str | None = None) -> InputContainer:
    """`av.open` for reading, whether or not the tags are UTF-8."""
    return av.open(url, "r", format=container_format, container_options=options, **_ANY_TAGS)


def strict_decoder(codec: str) -> av.VideoCodecContext:
    """A decoder that gives each picture at once, and fails on damage that it would otherwise paint over.

    It cannot see changed bits inside an HEVC slice, unless the encoder adds a hash of each picture.
    """
    decoder = av.CodecContext.create(codec, "r")
    assert isinstance(decoder, av.VideoCodecContext)
    decoder.thread_count = 1  # each further frame thread holds back a picture
    decoder.options = {"err_detect": "crccheck+bitstream+buffer+explode", "max_pixels": str(MAX_PIXELS)}
    return decoder


def copied_packet(data: "bytes | av.Packet[Any]") -> "av.Packet[Any]":
    """`av.Packet(data)` would borrow the memory, without the padding that decoders read into."""
    view = memoryview(data)
    packet = av.Packet(view.nbytes)
    memoryview(packet)[:] = view
    return packet


def is_full_range(picture: av.VideoFrame) -> bool:
    return picture.color_range == _FULL_RANGE or picture.format.name.startswith(("yuvj", "gray"))


def frame_from_picture(picture: av.VideoFrame, camera: Camera, frame_id: int, time_ns: int) -> Frame:
    """View the top left of a planar 4:2:0 picture, as much as the camera sees. The views keep the picture alive."""
    chroma = (camera.height + 1) // 2, (camera.width + 1) // 2
    y, u, v = map(_view, picture.planes, ((camera.height, camera.width), chroma, chroma))
    return Frame(y, u, v, camera, frame_id, time_ns, is_full_range(picture))


def _view(plane: Any, shape: tuple[int, int]) -> Plane:
    return np.frombuffer(plane, np.uint8).reshape(-1, plane.line_size)[: shape[0], : shape[1]]
