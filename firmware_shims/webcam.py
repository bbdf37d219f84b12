"""One webcam, through FFmpeg: a Video4Linux2 device, or a named pipe that carries a NUT stream."""

import errno
import stat
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import av
from av.container import InputContainer
from av.video.reformatter import VideoReformatter

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.peer_clock import PeerClock
from selfdrive_e2e.firmware_shims.video_frames import (
    MAX_PIXELS,
    PLANAR_420,
    copied_packet,
    frame_from_picture,
    is_full_range,
    open_input,
    strict_decoder,
)
from selfdrive_e2e.frames import Frame
from selfdrive_e2e.geometry import Camera

FORMATS = ("mjpeg", "yuyv422", "nv12")  # MJPEG first: USB 2 has no room for two uncompressed streams
FPS_STEP = 5  # only at a multiple of this is 0.2 s a whole number of frames
MAX_FPS = 120

_NO_PROBING = {"probesize": "32", "fpsprobesize": "0"}  # the header says all; probing would queue up old frames
_SAME_CLOCK_NS = 10_000_000_000
_ADVICE = {
    errno.ENOENT: "no such device",
    errno.ENODEV: "it is unplugged, or does not capture video",
    errno.EBUSY: "another program is using it",
    errno.EACCES: "permission denied (is this user in the video group?)",
    errno.ENOTTY: "it is not a Video4Linux2 camera",
    errno.ENOSPC: "its USB bus has no bandwidth left",
}


@dataclass(frozen=True)
class Webcam:
    """What to ask of a device. The focal length holds for one size only, so no other size is accepted."""

    path: Path
    camera: Camera
    fps: int = 30

    def __post_init__(self) -> None:
        if self.camera.width * self.camera.height > MAX_PIXELS:
            raise InputError(f"a webcam's frames may have at most {MAX_PIXELS} pixels")

    def is_pipe(self) -> bool:
        try:
            mode = self.path.stat().st_mode
        except OSError as error:
            raise _failure(self.path, error.errno, error.strerror) from None
        if not (stat.S_ISFIFO(mode) or stat.S_ISCHR(mode)):
            raise InputError(f"webcam {self.path}: it is neither a device nor a named pipe (for a file, use replay)")
        return stat.S_ISFIFO(mode)


@dataclass(frozen=True)
class Shot:
    """A frame that is not decoded yet, since most are never used."""

    stream: "WebcamStream"
    packet: "av.Packet[Any]"
    time_ns: int  # on this machine's monotonic clock


class WebcamStream:
    """A webcam from plugging in to unplugging. One thread may `read` while another one uses `decode`."""

    def __init__(self, webcam: Webcam, min_fps: float) -> None:
        """Opening a pipe waits for its writer."""
        self.webcam = webcam
        refusals = []
        for options in [None] if webcam.is_pipe() else [self._device_options(name) for name in FORMATS]:
            try:
                self._container = self._open(options)
            except av.FFmpegError as error:
                if options is None or error.errno != errno.EINVAL:
                    raise _failure(webcam.path, error.errno, error.strerror) from None
                continue  # the device lacks this format
            if not (refusal := self._adopt(min_fps)):
                return
            self._container.close()
            refusals.append(refusal)
        offers = "; ".join(dict.fromkeys(refusals)) or "none of MJPEG, YUYV and NV12"
        raise InputError(
            f"webcam {webcam.path}: it offers {offers}. Needed: {webcam.camera.width}x{webcam.camera.height} "
            f"in MJPEG or uncompressed, at {usable_rates(min_fps)}"
        )

    def read(self, deliver: Callable[[Shot], None], stopped: Callable[[], bool]) -> None:
        """Deliver frames until `stopped()`, or raise InputError when they end. Either way the device is closed."""
        try:
            failure = self._read(deliver, stopped)
        finally:
            # Only once `_read` has returned: a packet that outlived the device would point into its unmapped buffers.
            self._container.close()
        if failure:
            raise failure

    def decode(self, shot: Shot, frame_id: int, time_ns: int) -> Frame:
        camera = self.webcam.camera
        try:
            pictures = self._decoder.decode(shot.packet)
        except av.FFmpegError:
            pictures = []
        if len(pictures) != 1 or (pictures[0].width, pictures[0].height) != (camera.width, camera.height):
            raise InputError(f"webcam {self.webcam.path}: a frame is damaged, or has another size")
        picture = pictures[0]
        if picture.format.name not in PLANAR_420:
            levels = "JPEG" if is_full_range(picture) else "MPEG"
            picture = self._reformatter.reformat(
                picture, format="yuv420p", src_color_range=levels, dst_color_range=levels, threads=1
            )
        return frame_from_picture(picture, camera, frame_id, time_ns)

    def _device_options(self, input_format: str) -> dict[str, str]:
        size = f"{self.webcam.camera.width}x{self.webcam.camera.height}"
        mode = {"input_format": input_format, "video_size": size, "framerate": str(self.webcam.fps)}
        # FFmpeg would keep the frame that it probes with and, if we closed without reading, touch freed memory.
        return mode | {"fflags": "nobuffer"}

    def _open(self, device_options: dict[str, str] | None) -> InputContainer:
        if device_options is None:
            url, kind = f"file:{self.webcam.path}", "nut"
        else:
            url, kind = str(self.webcam.path), "v4l2"
        return open_input(url, _NO_PROBING | (device_options or {}), kind)

    def _adopt(self, min_fps: float) -> str:
        """Make ready to decode what was opened, or describe it if it will not do: a driver picks its nearest mode."""
        if not self._container.streams.video or not self._container.streams.video[0].codec_context:
            return "no video"
        stream, camera = self._container.streams.video[0], self.webcam.camera
        source = stream.codec_context
        self.fps = round(float(stream.average_rate or self.webcam.fps))  # 29.97 is 30; a pipe seldom tells its rate
        self.description = f"{source.width}x{source.height} {source.name} at {self.fps} fps"
        if (
            source.name not in ("mjpeg", "rawvideo")
            or (source.width, source.height) != (camera.width, camera.height)
            or not usable_rate(self.fps, min_fps)
        ):
            return self.description
        # The container's own decoder would go when it closes, perhaps while a shot is being decoded.
        self._decoder, self._reformatter = strict_decoder(source.name), VideoReformatter()
        if source.name == "rawvideo":
            if source.pix_fmt is None:
                return f"{self.description}, in an unknown layout"
            self._decoder.width, self._decoder.height = camera.width, camera.height
            self._decoder.pix_fmt = source.pix_fmt
        return ""

    def _read(self, deliver: Callable[[Shot], None], stopped: Callable[[], bool]) -> InputError | None:
        clock = PeerClock()
        ours: bool | None = None  # whether the stamps are on our clock, as those of USB cameras are
        try:
            for packet in self._container.demux(video=0):
                if stopped():
                    return None
                if not packet.size or packet.pts is None or not packet.time_base:  # the driver saw damage
                    continue
                stamp_ns, now_ns = round(packet.pts * packet.time_base * 10**9), time.monotonic_ns()
                if ours is None:
                    ours = 0 <= now_ns - stamp_ns < _SAME_CLOCK_NS
                if not ours:
                    clock.observe(stamp_ns, now_ns)
                deliver(Shot(self, copied_packet(packet), stamp_ns - clock.offset_ns))
        except av.FFmpegError as error:
            return _failure(self.webcam.path, error.errno, error.strerror)
        return InputError(f"webcam {self.webcam.path}: its stream ended")


def usable_rate(fps: int, min_fps: float) -> bool:
    return min_fps <= fps <= MAX_FPS and fps % FPS_STEP == 0


def usable_rates(min_fps: float) -> str:
    return f"a multiple of {FPS_STEP} fps from {min_fps:g} to {MAX_FPS}"


def _failure(path: Path, number: int | None, text: str | None) -> InputError:
    return InputError(f"webcam {path}: {_ADVICE.get(number or 0, text)}")
