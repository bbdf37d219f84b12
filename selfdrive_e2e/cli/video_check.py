"""`doctor`'s check of FFmpeg. That PyAV imports does not show that it has our codec, or takes our calls."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.cameras import camera_for_size
from selfdrive_e2e.firmware_shims.hevc_encoder import HevcEncoder
from selfdrive_e2e.firmware_shims.hevc_stream import HevcStream, read_packet
from selfdrive_e2e.firmware_shims.schema import encode_event
from selfdrive_e2e.frames import Frame, Plane
from selfdrive_e2e.recordings.video import VideoFile

SIZE = (1344, 760)  # a camera's stream must have a known sensor's size
MAX_MEAN_ERROR = 2.0  # in levels of luma


def check_video() -> str:
    """Encode a frame as a device does, and decode it as `--hevc` does, and from a file as replay and import do."""
    camera = camera_for_size(*SIZE, wide=False)
    planes = np.full((camera.height * 3 // 2, camera.width), 128, np.uint8)
    planes[: camera.height] = np.add.outer(np.linspace(20, 100, camera.height), np.linspace(0, 130, camera.width))
    sent, doing = Frame.from_i420(planes, camera), "encode HEVC"
    try:
        (fields,) = HevcEncoder(sent).encode(sent)
        for source, decode in (("a camera's stream", _from_stream), ("a video file", _from_file)):
            doing = f"decode {source}"
            if (error := np.abs(decode(fields).astype(np.int16) - sent.y).mean()) > MAX_MEAN_ERROR:
                raise InputError(f"the picture is wrong by {error:.0f} levels on average")
    except Exception as error:  # a PyAV that has changed may raise anything
        raise InputError(f"cannot {doing}: {error}") from error
    return f"decoded a {camera.width}x{camera.height} HEVC frame, from a camera's stream and from a file"


def _from_stream(fields: dict[str, Any]) -> Plane:
    stream = HevcStream(wide=False)
    if (exposure := stream.decode(read_packet(encode_event("roadEncodeData", 0, fields), wide=False))) is None:
        raise InputError(stream.fault)
    return exposure.frame.y


def _from_file(fields: dict[str, Any]) -> Plane:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "fcamera.hevc")
        path.write_bytes(fields["header"] + fields["data"])
        (shot,) = VideoFile(path, lambda _: None).shots()
        return shot.load().y
