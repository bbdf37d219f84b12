"""Open a video file that stands alone, choose its stream, and say why when it cannot be read."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Literal

import av
from av.container import InputContainer
from av.video.stream import VideoStream

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.video_frames import open_input
from selfdrive_e2e.recordings.mp4 import boxes, is_mp4, mapped

View = Literal["front", "rear", "cabin"]
StreamChoice = int | View | None

VIEW_WORDS: dict[str, View] = {"front": "front", "rear": "rear", "back": "rear"}
VIEW_WORDS |= dict.fromkeys(("cabin", "interior", "inside", "incar"), "cabin")
_TEXT_CODECS = {"ansi", "bintext", "xbin", "idf"}  # FFmpeg would render a text file as a video.
# These demuxers open whatever a file names. FFmpeg picks one by content, and checks this list before it runs.
_INDIRECT = {"concat", "hls", "dash", "imf", "webm_dash_manifest", "sdp", "rtp", "rtsp", "sap", "vobsub", "mlv"}
_INDIRECT |= {"lavfi", "avisynth", "vapoursynth", "dvdvideo"}
_OPTIONS = {
    "protocol_whitelist": "file",
    "format_whitelist": ",".join(sorted(av.formats_available - _INDIRECT)),
    "pattern_type": "none",  # a name with %d in it is one file
}
_PLAYLIST = re.compile(rb"ffconcat version|#EXTM3U|\[playlist\]|<MPD|<\S*CompositionPlaylist|^file\s+\S", re.I | re.M)


@contextmanager
def open_video(path: Path, choice: StreamChoice = None) -> Iterator[tuple[InputContainer, VideoStream]]:
    try:
        container = open_input(f"file:{path}", _OPTIONS)  # the prefix keeps a colon in the name from being a protocol
    except av.FFmpegError as error:
        raise InputError(_fault(path) or f"{path} is not a readable video ({error.strerror})") from None
    with container:
        streams = video_streams(container)
        if not streams:
            raise InputError(_fault(path) or f"{path} holds no video that can be decoded")
        yield container, _chosen(streams, choice, path)


def video_streams(container: InputContainer) -> list[VideoStream]:
    stills = av.stream.Disposition.attached_pic | av.stream.Disposition.timed_thumbnails
    return [
        stream
        for stream in container.streams.video
        if stream.codec_context and stream.codec_context.name not in _TEXT_CODECS and not stream.disposition & stills
    ]


def packets_of(container: InputContainer, streams: Sequence[av.stream.Stream]) -> Iterator["av.Packet[Any]"]:
    """After the last one, PyAV trips over a stream that no header announced, such as a Novatek's GPS."""
    with suppress(IndexError):
        yield from container.demux(list(streams))


def listed(streams: list[VideoStream]) -> str:
    return "; ".join(
        f"{place}: {stream.codec_context.width}x{stream.codec_context.height} {_view_of(stream) or ''}".strip()
        for place, stream in enumerate(streams)
    )


def _chosen(streams: list[VideoStream], choice: StreamChoice, path: Path) -> VideoStream:
    if isinstance(choice, int):
        if choice >= len(streams):
            raise InputError(f"{path} has no video stream {choice} for --stream, only {listed(streams)}")
        return streams[choice]
    if choice and len(streams) > 1:  # a card that gives each camera a file has chosen by its name
        streams, others = [stream for stream in streams if _view_of(stream) == choice], streams
        if not streams:
            raise InputError(f"{path} names no stream {choice}, so give --stream a number: {listed(others)}")
    return max(streams, key=_preference)


def _preference(stream: VideoStream) -> tuple[bool, bool, bool, int]:
    """A thumbnail's stream is far smaller than a camera's, and a rear camera's is seldom larger than the front's."""
    view, default = _view_of(stream), bool(stream.disposition & av.stream.Disposition.default)
    pixels = stream.codec_context.width * stream.codec_context.height
    return view == "front", view is None, default and pixels > 320 * 240, pixels


def _view_of(stream: VideoStream) -> View | None:
    names = " ".join(text for key, text in stream.metadata.items() if key.lower() in ("handler_name", "title", "name"))
    return next((VIEW_WORDS[word] for word in re.findall("[a-z]+", names.lower()) if word in VIEW_WORDS), None)


def _fault(path: Path) -> str | None:
    """What is wrong with a file that FFmpeg gave up on, if it is one of the usual things."""
    try:
        with mapped(path) as data:
            head = data[:4096]
            if is_mp4(data) and all(kind != b"moov" for kind, _, _ in boxes(data)):
                return (
                    f"{path} has lost its index (the MP4 moov box), as when power fails during recording or a copy "
                    "stops early. The camera may mend it when the card is put back; untrunc can, given a whole file"
                )
    except OSError:
        return None
    if _PLAYLIST.search(head):
        return f"{path} is a playlist or concat script, not a video, and the files that it lists are not read"
    return None
