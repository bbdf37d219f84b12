"""What a replay needs from one segment's log: the car's events, and when each video frame was taken."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.cameras import MAX_TIME_NS
from selfdrive_e2e.firmware_shims.schema import READ_ERRORS, decode_event
from selfdrive_e2e.firmware_shims.vehicle_tracker import VehicleTracker
from selfdrive_e2e.recordings.log_file import read_messages
from selfdrive_e2e.recordings.log_tracks import TRACKED, LogTracks, TrackReader
from selfdrive_e2e.recordings.segments import Segment
from selfdrive_e2e.recordings.timing import STEP_NS
from selfdrive_e2e.recordings.video import Warn

MAX_FRAME_ID = 2**31  # Three years of frames. It leaves room to count on within the 32 bits that are published.

_INDEXED_VIDEO = {"roadEncodeIdx": "fcamera", "wideRoadEncodeIdx": "ecamera", "qRoadEncodeIdx": "qcamera"}
_TIMELESS = {"initData", "carParams"}  # True of the whole drive, whenever they were logged.
_TIMED = {
    *("carState", "carControl", "liveCalibration", "liveDelay", "deviceState", "roadCameraState"),
    *("driverMonitoringState", "driverMonitoringStateV2"),
}


class Stamp(NamedTuple):
    frame_id: int
    time_ns: int


class FrameIndex:
    """Stamps by a frame's place in its video file. Frames that the log misses are counted on from a neighbour."""

    def __init__(self, stamps: dict[int, Stamp]) -> None:
        self._stamps, self._places = stamps, sorted(stamps)
        self.last_place = self._places[-1]

    def __getitem__(self, place: int) -> Stamp:
        known = self._places[max(bisect_right(self._places, place) - 1, 0)]
        frame_id, time_ns = self._stamps[known]
        return Stamp(max(frame_id + place - known, 0), max(time_ns + (place - known) * STEP_NS, 0))


@dataclass
class SegmentLog:
    events: list[tuple[int, bytes]] = field(default_factory=list)  # With their times, and in that order.
    indexes: dict[str, FrameIndex] = field(default_factory=dict)  # By the kind of video file.
    tracks: LogTracks = field(default_factory=lambda: TrackReader().tracks())

    def index(self, kind: str) -> FrameIndex | None:
        """All cameras are triggered together, so the narrow one's index stands in for any other."""
        return self.indexes.get(kind) or self.indexes.get("fcamera")

    def start(self) -> Stamp | None:
        """The first frame's stamp or, with no index, a guess at it."""
        if index := self.index("qcamera"):
            return index[0]
        return next((Stamp(0, time_ns) for time_ns, _ in self.events if time_ns), None)

    def play(self, tracker: VehicleTracker) -> Iterator[int]:
        """Yield each event's time, and give the event to `tracker` when resumed."""
        for time_ns, message in self.events:
            yield time_ns
            with suppress(InputError):  # The tracker ages a service whose events are damaged.
                tracker.update_from_bytes(message)


def read_segment_log(path: Path, warn: Warn) -> SegmentLog:
    log, tracks = SegmentLog(), TrackReader()
    stamps: dict[str, dict[int, dict[int, Stamp]]] = defaultdict(lambda: defaultdict(dict))
    for message in read_messages(path, warn):
        try:
            service, event = decode_event(message)
            if service in TRACKED:
                tracks.add(service, event, message)
            if service in _TIMED or service in _TIMELESS:
                time_ns = _possible(event.logMonoTime, MAX_TIME_NS) if service in _TIMED else 0
                log.events.append((time_ns, message))
            elif service in _INDEXED_VIDEO:
                entry = getattr(event, service)
                time_ns = entry.timestampSof or entry.timestampEof or event.logMonoTime
                stamp = Stamp(_possible(entry.frameId, MAX_FRAME_ID), _possible(time_ns, MAX_TIME_NS))
                stamps[_INDEXED_VIDEO[service]][entry.segmentNum][entry.segmentId] = stamp
        except (InputError, *READ_ERRORS):
            warn(f"{path} holds damaged messages, which are left out")
    log.tracks = tracks.tracks()
    log.events.sort(key=lambda event: event[0])
    # Around the turn of a minute, a few entries may land in the neighbouring segment's log.
    log.indexes = {kind: FrameIndex(max(by_segment.values(), key=len)) for kind, by_segment in stamps.items()}
    return log


def read_best_log(segment: Segment, warn: Warn) -> SegmentLog:
    """The rlog, or the qlog if that has nothing in it."""
    logs = (read_segment_log(segment.files[kind], warn) for kind in ("rlog", "qlog") if kind in segment.files)
    return next((log for log in logs if log.events or log.indexes), SegmentLog())


def _possible(value: int, limit: int) -> int:
    if value >= limit:
        raise InputError(f"{value} is too large for a frame's number or time")
    return value
