"""One camera's HEVC stream from openpilot's encoder: events in, and out only pictures that decoded whole."""

from dataclasses import dataclass

import av

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.cameras import MAX_TIME_NS, camera_for_size
from selfdrive_e2e.firmware_shims.schema import READ_ERRORS, decode_event, enum_name
from selfdrive_e2e.firmware_shims.video_frames import PLANAR_420, copied_packet, frame_from_picture, strict_decoder
from selfdrive_e2e.transport import Exposure

KEY_FRAME_FLAG = 0x8  # V4L2_BUF_FLAG_KEYFRAME
MAX_PADDING_PX = 127  # hardware encoders round a size up to as much as a multiple of 128


@dataclass(frozen=True)
class VideoPacket:
    """One encoded frame. An encoder numbers these itself, so a frame that it never saw leaves no gap in `encode_id`."""

    sent_ns: int
    encode_id: int
    frame_id: int
    start_ns: int
    end_ns: int
    size: tuple[int, int]
    key: bool
    header: bytes
    data: bytes


def read_packet(message: bytes, *, wide: bool) -> VideoPacket:
    expected = "wideRoadEncodeData" if wide else "roadEncodeData"
    service, event = decode_event(message)
    if service != expected:
        raise InputError("the event is not this camera's video")
    try:
        video = getattr(event, expected)
        index, header, data = video.idx, bytes(video.header), bytes(video.data)
    except READ_ERRORS as error:
        raise InputError("damaged video event") from error
    if (encoding := enum_name(index.type)) != "fullHEVC":
        raise InputError(f"the video is {encoding}, not HEVC")  # as from openpilot on a PC
    if not data or len(data) != index.len:
        raise InputError("a packet is empty, or not as long as its index says")
    if max(event.logMonoTime, index.timestampSof, index.timestampEof) >= MAX_TIME_NS:
        raise InputError("a packet's times must be under 2^62 ns")
    return VideoPacket(
        sent_ns=event.logMonoTime,
        encode_id=index.encodeId,
        frame_id=index.frameId,
        start_ns=index.timestampSof,
        end_ns=index.timestampEof,
        size=(video.width, video.height),
        key=bool(index.flags & KEY_FRAME_FLAG),
        header=header,
        data=data,
    )


class HevcStream:
    """Every picture builds on the one before, so after any loss there are none until the next key frame."""

    def __init__(self, *, wide: bool) -> None:
        self.fault = ""  # why the last packet gave no picture
        self._wide = wide
        self._decoder: av.VideoCodecContext | None = None
        self._header = b""
        self._next_id = 0

    def decode(self, packet: VideoPacket) -> Exposure | None:
        in_order = packet.encode_id == self._next_id
        self._next_id = packet.encode_id + 1
        if packet.key:
            # A decoder that kept pictures from before a break could refer to them.
            if self._decoder is None or not in_order or packet.header != self._header:
                self._decoder, self._header = strict_decoder("hevc"), packet.header
        elif self._decoder is None:
            self.fault = self.fault or "waiting for the first key frame"
            return None
        elif not in_order:
            self._break("a packet was lost; waiting for a key frame")
            return None
        try:
            exposure = self._exposure(self._picture(self._decoder, packet), packet)
        except InputError as error:
            self._break(str(error))
            return None
        self.fault = ""
        return exposure

    def _break(self, fault: str) -> None:
        self._decoder, self.fault = None, fault

    @staticmethod
    def _picture(decoder: av.VideoCodecContext, packet: VideoPacket) -> av.VideoFrame:
        damaged = InputError("a packet is damaged; waiting for a key frame")
        try:
            pictures = decoder.decode(copied_packet(packet.header + packet.data))
        except av.FFmpegError:
            raise damaged from None
        if decoder.has_b_frames:
            raise InputError("the stream reorders its frames, which would delay every one")
        if len(pictures) != 1 or pictures[0].is_corrupt or (packet.key and not pictures[0].key_frame):
            raise damaged
        return pictures[0]

    def _exposure(self, picture: av.VideoFrame, packet: VideoPacket) -> Exposure:
        if picture.format.name not in PLANAR_420:
            raise InputError(f"the pictures are {picture.format.name}, not 8-bit YUV 4:2:0")
        width, height = packet.size if all(packet.size) else (picture.width, picture.height)  # old releases give none
        if not (0 <= picture.width - width <= MAX_PADDING_PX and 0 <= picture.height - height <= MAX_PADDING_PX):
            raise InputError(f"the pictures are {picture.width}x{picture.height}, but are sent as {width}x{height}")
        camera = camera_for_size(width, height, wide=self._wide)
        return Exposure(frame_from_picture(picture, camera, packet.frame_id, packet.start_ns), packet.end_ns)
