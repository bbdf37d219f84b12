"""Stands in for openpilot's `encoderd`, for simulators, tests and benchmarks."""

from fractions import Fraction
from typing import Any

import av
import numpy as np

from selfdrive_e2e.firmware_shims.hevc_stream import KEY_FRAME_FLAG
from selfdrive_e2e.frames import Frame


class HevcEncoder:
    """Encodes one camera as a device does: no reordering, and the parameter sets apart from the key frames."""

    def __init__(self, like: Frame, key_interval: int = 30, bits_per_s: int = 10_000_000, x265: str = "") -> None:
        """`x265` holds further parameters of that encoder, as `name=value:name=value`."""
        codec = self._codec = av.CodecContext.create("libx265", "w")
        codec.width, codec.height, codec.pix_fmt = like.camera.width, like.camera.height, "yuv420p"
        codec.time_base, codec.framerate, codec.bit_rate = Fraction(1, 20), Fraction(20), bits_per_s
        codec.color_range = 2 if like.full_range else 1
        codec.flags |= av.codec.context.Flags.global_header
        settings = f"keyint={key_interval}:scenecut=0:open-gop=0:info=0:pools=none:log-level=none:{x265}"
        codec.options = {"preset": "ultrafast", "tune": "zerolatency", "x265-params": settings.rstrip(":")}
        self._frames: list[tuple[int, int]] = []  # the ID and time of those that went in and have not come out
        self._count = 0

    def encode(self, frame: Frame) -> list[dict[str, Any]]:
        """The fields of `roadEncodeData` or `wideRoadEncodeData`, for `encode_event`: by default, of one event."""
        planes = np.concatenate([plane.ravel() for plane in (frame.y, frame.u, frame.v)])
        picture = av.VideoFrame.from_ndarray(planes.reshape(-1, frame.camera.width), format="yuv420p")
        picture.pts = self._count + len(self._frames)
        self._frames.append((frame.frame_id, frame.time_ns))
        return [self._fields(packet) for packet in self._codec.encode(picture)]

    def _fields(self, packet: "av.Packet[Any]") -> dict[str, Any]:
        frame_id, time_ns = self._frames.pop(0)
        index = {
            "type": "fullHEVC",
            "frameId": frame_id,
            "encodeId": self._count,
            "timestampSof": time_ns,
            "timestampEof": time_ns,
            "flags": KEY_FRAME_FLAG * packet.is_keyframe,
            "len": packet.size,
        }
        self._count += 1
        header = self._codec.extradata if packet.is_keyframe else b""
        size = {"width": self._codec.width, "height": self._codec.height}
        return {"idx": index, "header": header, "data": bytes(packet), **size}
