"""Find the telemetry inside a video file, whichever camera wrote it."""

import shutil
from contextlib import suppress
from itertools import islice

import av
from av.container import InputContainer

from selfdrive_e2e.recordings.containers import open_video, packets_of
from selfdrive_e2e.recordings.mp4 import Bytes, boxes, is_mp4, mapped
from selfdrive_e2e.recordings.telemetry import exiftool, gopro, subtitles, tesla
from selfdrive_e2e.recordings.telemetry.dashcams import read_dashcam
from selfdrive_e2e.recordings.telemetry.track import MAX_ROWS, Row, Track
from selfdrive_e2e.recordings.video import VideoFile, Warn

_TESLA_PICTURES = 3000  # more than one of its files has; while it is parked they hold no state
_PLAIN_BOXES = {b"ftyp", b"moov", b"mdat", b"wide", b"moof", b"mfra", b"sidx"}


def read_embedded(video: VideoFile, warn: Warn) -> Track | None:
    with mapped(video.path) as data:
        if track := read_dashcam(video.path, data):
            return track
        mp4, makers_boxes = is_mp4(data), _has_makers_boxes(data)
    with open_video(video.path) as (container, stream):
        makers_streams, h264 = bool(_side_streams(container)), stream.codec_context.name == "h264"
        recoded = container.metadata.get("encoder", "").startswith("Lavf")
        if rows := _in_side_streams(container, float((stream.start_time or 0) * (stream.time_base or 0))):
            return Track.of(video.path, rows, "video")
    if mp4 and h264 and (rows := _in_pictures(video)):
        return Track.of(video.path, rows, "video", speed_from_wheels=True)
    if shutil.which(exiftool.PROGRAM):
        # Some cameras hide GPS among the pictures, where it does not outlast a pass through FFmpeg.
        worth_a_look = makers_boxes or makers_streams or (mp4 and not recoded)
        return exiftool.read_with_exiftool(video.path) if worth_a_look else None
    if makers_boxes or makers_streams:
        warn(f"{video.path} holds data that may be GPS: install ExifTool to read it (libimage-exiftool-perl in Debian)")
    return None


def _has_makers_boxes(data: Bytes) -> bool:
    found = list(boxes(data)) if is_mp4(data) else []
    inner = [kind for outer, *span in found if outer == b"moov" for kind, _, _ in boxes(data, *span)]
    return b"gps " in inner or any(
        kind not in _PLAIN_BOXES and any(data[start : min(end, start + 64)]) for kind, start, end in found
    )


def _side_streams(container: InputContainer) -> list[av.stream.Stream]:
    others = (stream for stream in container.streams if stream.type in ("data", "subtitle"))
    return [stream for stream in others if "timecode" not in stream.metadata]


def _in_side_streams(container: InputContainer, first_picture_s: float) -> list[Row]:
    streams = _side_streams(container)
    if not streams:
        return []
    rows: dict[int, list[Row]] = {stream.index: [] for stream in streams}
    for stream in container.streams:
        if stream.index not in rows:
            stream.discard = av.stream.Discard.all
    with suppress(av.FFmpegError):
        for packet in packets_of(container, streams):
            if packet.pts is None or not packet.time_base or len(found := rows[packet.stream.index]) > MAX_ROWS:
                continue
            content, time_s = bytes(packet), float(packet.pts * packet.time_base) - first_picture_s
            if content.startswith(b"DEVC"):
                found += gopro.fixes_in(content, time_s, float((packet.duration or 0) * packet.time_base))
            elif row := subtitles.fix_in(content.decode("utf-8", "replace")):
                found.append(row | {"time": time_s})
    most = max(rows.values(), key=len)
    return most if len(most) > 1 else []


def _in_pictures(video: VideoFile) -> list[Row]:
    rows: list[Row] = []
    for count, (time_s, packet) in enumerate(islice(video.packets(), MAX_ROWS)):
        if state := tesla.state_in(packet):
            rows.append(state | {"time": time_s})
        elif not rows and count > _TESLA_PICTURES:
            break
    return sorted(rows, key=lambda row: row["time"])
