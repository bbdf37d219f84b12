"""Write H.264 video that browsers play."""

from contextlib import ExitStack
from pathlib import Path
from types import TracebackType
from typing import Self

import av
import cv2
import numpy as np
from av.video.codeccontext import VideoCodecContext
from av.video.stream import VideoStream

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.files import scratch_folder
from selfdrive_e2e.recordings.picture import Bgr
from selfdrive_e2e.recordings.timing import RATE_HZ

_SMPTE170M, _BT709, _LIMITED_RANGE = 6, 1, 1  # FFmpeg's numbers. Untagged, players guess colours from the size.


class VideoWriter:
    """`with VideoWriter(path) as video: video.write(bgr)`. The file appears only once it is complete.

    The first image sets the size; any other is scaled to fit inside it.
    """

    def __init__(self, path: Path, rate_hz: int = RATE_HZ) -> None:
        if "libx264" not in av.codecs_available:
            raise InputError("this build of PyAV has no H.264 encoder: install its wheel from PyPI")
        self._path, self._rate_hz = path, rate_hz
        with ExitStack() as stack:
            self._partial = stack.enter_context(scratch_folder(path.parent, path)) / "partial"
            # faststart moves the index to the front, so that playback starts before a download ends.
            options = {"movflags": "+faststart"}
            self._container = av.open(f"file:{self._partial}", "w", "mp4", container_options=options)
            stack.push(self._finish)
            self._cleanup = stack.pop_all()
        self._stream: VideoStream | None = None
        self._count = 0

    def write(self, image: Bgr) -> None:
        stream = self._stream = self._stream or self._add_stream(image)
        self._container.mux(stream.encode(frame_for(stream.codec_context, image, self._count)))
        self._count += 1

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        self._cleanup.__exit__(kind, error, traceback)

    def _finish(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        with self._container:
            if error is not None or self._stream is None:
                return
            self._container.mux(self._stream.encode(None))
        self._partial.replace(self._path)

    def _add_stream(self, image: Bgr) -> VideoStream:
        stream = self._container.add_stream("libx264", rate=self._rate_hz)
        assert isinstance(stream, VideoStream)
        configure_h264(stream.codec_context, image, self._rate_hz)
        return stream


def configure_h264(codec: VideoCodecContext, image: Bgr, rate_hz: int) -> None:
    """For pictures of this one's size. There are no B-frames, so packets come in the pictures' order."""
    # With these three tools put back, `ultrafast` is about as compact as `veryfast`, in a third of the time.
    tools = "cabac=1:deblock=0,0:subme=1"
    codec.options = {"preset": "ultrafast", "x264-params": tools, "crf": "24", "g": str(2 * rate_hz)}
    codec.thread_type, codec.thread_count = "FRAME", 2  # they encode while the caller draws the next picture
    codec.height, codec.width = (side - side % 2 for side in image.shape[:2])  # 4:2:0 needs even sides.
    codec.pix_fmt = "yuv420p"
    codec.colorspace, codec.color_range = _SMPTE170M, _LIMITED_RANGE
    codec.color_primaries = codec.color_trc = _BT709


def frame_for(codec: VideoCodecContext, image: Bgr, number: int) -> av.VideoFrame:
    planes = cv2.cvtColor(_fitted(image, codec.width, codec.height), cv2.COLOR_BGR2YUV_I420)
    frame = av.VideoFrame.from_ndarray(np.asarray(planes, np.uint8), format="yuv420p")
    frame.pts = number
    return frame


def _fitted(image: Bgr, width: int, height: int) -> Bgr:
    if 0 <= image.shape[0] - height <= 1 and 0 <= image.shape[1] - width <= 1:
        return image[:height, :width]
    scale = min(width / image.shape[1], height / image.shape[0])
    scaled = cv2.resize(image, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA)[:height, :width]
    canvas = np.zeros((height, width, 3), np.uint8)
    top, left = (height - scaled.shape[0]) // 2, (width - scaled.shape[1]) // 2
    canvas[top : top + scaled.shape[0], left : left + scaled.shape[1]] = scaled
    return canvas
