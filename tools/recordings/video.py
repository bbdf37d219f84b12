"""Read any video file that FFmpeg can decode."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

import av
from av.container import InputContainer
from av.video.stream import VideoStream

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.recordings.containers import StreamChoice, listed, open_video, packets_of, video_streams
from selfdrive_e2e.recordings.picture import Picture, check_same_shape, check_size
from selfdrive_e2e.recordings.timing import MAX_FPS, MIN_FPS, RATE_HZ, Shot

Warn = Callable[[str], None]

VIDEO_SUFFIXES = {".mp4", ".mov", ".m4v", ".mkv", ".webm", ".avi", ".ts", ".mts", ".hevc", ".h264"}
_NO_TIMESTAMPS = 0x80  # FFmpeg's AVFMT_NOTIMESTAMPS: a bare stream, whose frame rate is a guess.
_CLOCK_MAY_JUMP = 0x200  # AVFMT_TS_DISCONT
_RESTART_S = 1.0  # Files joined end to end restart their clock, which then goes back by more than this.
_SEAM_PACKETS = 3


class VideoFile:
    """One video stream of a file. `fps` replaces its timestamps, and `square_pixels` their tagged shape."""

    def __init__(
        self,
        path: Path,
        warn: Warn,
        fps: float | None = None,
        *,
        square_pixels: bool = False,
        stream: StreamChoice = None,
    ) -> None:
        self.path, self._warn, self._choice = path, warn, stream
        self._describe(fps, square_pixels)

    def _describe(self, fps: float | None, square_pixels: bool) -> None:
        with self._open() as (container, stream):
            if len(streams := video_streams(container)) > 1 and self._choice is None:
                chosen = f"stream {streams.index(stream)} is taken for the front camera"
                self._warn(f"the video has several streams ({listed(streams)}): {chosen}, and --stream chooses")
            self._may_restart = bool(container.format.flags & _CLOCK_MAY_JUMP)
            bare = bool(container.format.flags & _NO_TIMESTAMPS)
            rate = float(stream.average_rate or stream.guessed_rate or 0)
            self.timestamped = fps is None and not bare
            self.fps = fps or (rate if not bare and MIN_FPS <= rate <= MAX_FPS else float(RATE_HZ))
            self.duration_s: float | None = None
            if self.timestamped and container.duration:
                self.duration_s = container.duration / av.time_base
            elif stream.frames:
                self.duration_s = stream.frames / self.fps
            self._pixel_aspect = 1.0 if square_pixels else float(stream.sample_aspect_ratio or 1)
            # Players ignore a pixel shape this unlikely, too.
            self._pixel_aspect = self._pixel_aspect if 0.25 <= self._pixel_aspect <= 4 else 1.0
            first = next(self._decode(container, stream), None)
            if first is None:
                raise InputError(f"{self.path}: no picture in it can be decoded")
            check_size(self.path, first.width, first.height)
            self._first_time_s = first.time or 0.0
            self.size = self._picture(first).size

    def count_duration(self) -> None:
        """Read through a file whose clock may restart, since FFmpeg measures one only by its two ends."""
        if not (self._may_restart and self.timestamped):
            return
        total_s, first_s, last_s = 0.0, None, 0.0
        for time_s, _ in self.packets():
            if first_s is not None and time_s < last_s - _RESTART_S:
                total_s, first_s = total_s + last_s - first_s + 1 / self.fps, None
            first_s, last_s = (time_s, time_s) if first_s is None else (first_s, max(last_s, time_s))
        if total_s and first_s is not None:
            self.duration_s = total_s + last_s - first_s + 1 / self.fps

    def packets(self) -> Iterator[tuple[float, memoryview]]:
        """The coded pictures as they are stored, each with its time as `shots` has it before any restart."""
        with self._open() as (container, stream), suppress(av.FFmpegError):  # decoding reports the damage
            for count, packet in enumerate(packets_of(container, [stream])):
                if not packet.size:
                    continue
                if not self.timestamped:
                    yield count / self.fps, memoryview(packet)
                elif packet.pts is not None and packet.time_base:
                    yield float(packet.pts * packet.time_base) - self._first_time_s, memoryview(packet)

    def shots(self, skip_share: float = 0.0) -> Iterator[Shot]:
        """Pictures with their times. Skipping a share of the file is approximate, and meant for sampling it."""
        period_ns = round(1e9 / self.fps)
        with self._open() as (container, stream):
            if skip_share and not self._seek(container, stream, skip_share):
                return
            last_ns, shift_ns = -period_ns, 0
            for number, frame in enumerate(self._decode(container, stream, quiet=skip_share > 0)):
                time_ns = round(number * 1e9 / self.fps)
                if self.timestamped and frame.time is not None:
                    time_ns = round((frame.time - self._first_time_s) * 1e9) + shift_ns
                if time_ns < last_ns - _RESTART_S * 1e9:
                    shift_ns += last_ns + period_ns - time_ns
                    time_ns = last_ns + period_ns
                last_ns = max(time_ns, last_ns + 1)
                yield Shot(number, last_ns, partial(self._load, frame))

    def numbered(self) -> Iterator[Shot]:
        """Pictures numbered as openpilot's encode index numbers them, so that a lost one shifts no other."""
        with self._open() as (container, stream):
            for count, frame in enumerate(self._decode(container, stream, renumber=True)):
                number = count if stream.codec_context.has_b_frames or frame.pts is None else frame.pts
                yield Shot(number, round(number * 1e9 / self.fps), partial(self._load, frame))

    def _seek(self, container: InputContainer, stream: VideoStream, share: float) -> bool:
        if not container.duration or not stream.time_base:
            return False
        start_s = share * container.duration / av.time_base
        try:
            container.seek(int((self._first_time_s + start_s) / stream.time_base), stream=stream)
        except av.FFmpegError:
            return False
        return True

    def _picture(self, frame: av.VideoFrame) -> Picture:
        return Picture.from_video(frame, round(frame.width * self._pixel_aspect))

    def _load(self, frame: av.VideoFrame) -> Picture:
        picture = self._picture(frame)
        check_same_shape(f"a picture in {self.path}", picture.size, self.size)
        return picture

    @contextmanager
    def _open(self) -> Iterator[tuple[InputContainer, VideoStream]]:
        with open_video(self.path, self._choice) as (container, stream):
            if stream.codec_context.width:
                check_size(self.path, stream.codec_context.width, stream.codec_context.height)
            yield container, stream

    def _decode(
        self, container: InputContainer, stream: VideoStream, renumber: bool = False, quiet: bool = False
    ) -> Iterator[av.VideoFrame]:
        def report_damage() -> None:
            if not quiet:  # A seek lands among pictures whose references were skipped.
                self._warn(f"{self.path} is damaged or cut short; the pictures that decode are used")

        # The demuxer flags a packet where two transport streams meet, which is no damage if the clock restarts there.
        flagged, time_s = None, -math.inf
        try:
            for count, packet in enumerate(packets_of(container, [stream])):
                if packet.is_corrupt and flagged is None:
                    flagged = count
                if packet.dts is not None and packet.time_base:
                    before_s, time_s = time_s, float(packet.dts * packet.time_base)
                    flagged = None if time_s < before_s - _RESTART_S else flagged
                if flagged is not None and (count >= flagged + _SEAM_PACKETS or not packet.size):
                    report_damage()
                    flagged = None
                if renumber and packet.size:
                    packet.pts = packet.dts = count
                try:
                    frames = stream.decode(packet)
                except av.FFmpegError:
                    report_damage()
                    continue
                if any(frame.is_corrupt for frame in frames):
                    report_damage()
                yield from frames
        except av.FFmpegError:
            report_damage()
