"""A video that is too large to go inside its page, and how the page knows it from another drive's.

A page that is opened from disk can play the file beside it, but may read neither its bytes nor its pixels. It can read
its length. So the last frame is cut short by a number of microseconds that depends on every frame.
"""

import zlib
from fractions import Fraction
from pathlib import Path

import av

from selfdrive_e2e.recordings.timing import RATE_HZ

_TICKS_PER_S = 10**6
_FRAME_TICKS = _TICKS_PER_S // RATE_HZ
_MARK_TICKS = 4  # browsers may round a length by a microsecond
_MARKS = _FRAME_TICKS // 2 // _MARK_TICKS


def mark_length(video: Path) -> float:
    """Rewrite an overlay, with the same frames at the same times, and return its new length in seconds."""
    marked, checksum = video.with_suffix(".marked"), 0
    options = {
        "movflags": "+faststart",
        "video_track_timescale": str(_TICKS_PER_S),
        "movie_timescale": str(_TICKS_PER_S),
    }
    with av.open(f"file:{video}") as source, av.open(f"file:{marked}", "w", "mp4", container_options=options) as target:
        stream = source.streams.video[0]
        copy, end = target.add_stream_from_template(stream), stream.frames * _FRAME_TICKS
        for packet in source.demux(stream):
            if packet.pts is None or packet.dts is None:  # the end
                continue
            checksum, ticks = zlib.crc32(bytes(packet), checksum), packet.time_base * _TICKS_PER_S
            packet.pts, packet.dts = round(packet.pts * ticks), round(packet.dts * ticks)
            packet.time_base, packet.duration, packet.stream = Fraction(1, _TICKS_PER_S), _FRAME_TICKS, copy
            if packet.pts + _FRAME_TICKS == end:
                cut = _MARK_TICKS * (1 + checksum % _MARKS)
                packet.duration, end = _FRAME_TICKS - cut, end - cut
            target.mux(packet)
    marked.replace(video)
    return end / _TICKS_PER_S
