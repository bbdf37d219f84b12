"""An openpilot route as footage. It is at 20 Hz already, so every logged frame is one step."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice, pairwise
from typing import Literal

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.cameras import cameras_for_size, device_cameras
from selfdrive_e2e.firmware_shims.vehicle_tracker import VehicleTracker
from selfdrive_e2e.frames import Frame, FramePair
from selfdrive_e2e.geometry import Calibration, Camera
from selfdrive_e2e.recordings import assumptions
from selfdrive_e2e.recordings.footage import Assumption, Footage, Hints, Step
from selfdrive_e2e.recordings.segment_log import FrameIndex, SegmentLog, Stamp, read_best_log
from selfdrive_e2e.recordings.segments import Segment, misnamed_logs, place_of
from selfdrive_e2e.recordings.timing import RATE_HZ, STEP_NS
from selfdrive_e2e.recordings.video import VideoFile, Warn
from selfdrive_e2e.vehicle import VehicleState

SEGMENT_FRAMES = 60 * RATE_HZ
LATENCY_NS = 50_000_000  # From the start of a frame until a device has it, and reads the car's state.
MAX_PAIRING_NS = 10_000_000
SURVEYED_SEGMENTS = 5  # calibrationd needs a few minutes of driving.
USUAL_SIZE = (1928, 1208)


class Route(Footage):
    kind = "route"

    def __init__(self, segments: list[Segment], hints: Hints, warn: Warn) -> None:
        self._hints, self._warn = hints, warn
        self.files = [path for segment in segments for path in segment.files.values()]
        self._segments = [segment for segment in segments if segment.files.keys() & {"fcamera", "qcamera"}]
        if not self._segments:
            raise InputError(f"there is no fcamera.hevc or qcamera.ts beside {self.files[0]}, so nothing to replay")
        if missing := _gaps(segments, self._segments):
            warn(f"no road video for segment {missing}; the policy starts afresh after a gap")
        if hints.fps is not None:
            warn("--fps is ignored: a route has its own timestamps")
        if hints.motion or hints.distortion or hints.fisheye or hints.centre_px:
            raise InputError("--motion, --distortion, --fisheye and --centre-px are for a video or images, not a route")
        self._last_log: tuple[int, SegmentLog] | None = None
        self._survey()
        first = next(((segment, *found) for segment in self._segments if (found := self._narrow_video(segment))), None)
        if first is None:
            raise InputError(f"no video of this route can be decoded, starting with the one beside {self.files[0]}")
        self.size = first[2].size
        self.duration_s = len(self._segments) * self._length_s(*first)
        self._describe()

    @property
    def name(self) -> str:
        return place_of(self.files[0])[0]

    @property
    def logged_state(self) -> VehicleState:
        """The settings, such as the side of the road, at the end of the segments that were surveyed."""
        return self._device.state(0)

    def steps(self) -> Iterator[Step]:
        return self._steps(0, None)

    def steps_from(self, start_s: float) -> Iterator[Step]:
        """From the start of the segment that holds `start_s`. Of those before it, only the last one's log is read."""
        if start_s <= 0 or (first := next(self.steps(), None)) is None:
            return self.steps()
        first_ns, skipped = first.frames.narrow.time_ns, 0
        last_number = self._segments[0].number + start_s * RATE_HZ / SEGMENT_FRAMES
        for index, segment in reversed(list(enumerate(self._segments))):
            if segment.number <= last_number:
                start = self.log(segment).start() or _minutes_on(*self._anchor, segment.number)
                if start.time_ns <= first_ns + start_s * 1e9:
                    skipped = index
                    break
        return self._steps(skipped, first_ns)

    def _steps(self, skipped: int, first_ns: int | None) -> Iterator[Step]:
        tracker, calibration = VehicleTracker(), self._first_calibration
        fixed = {name: replace(a, value=getattr(self._hints, name)) for name, a in self.assumptions.items()}
        anchor, last_ns = self._anchor, -1
        for index, segment in list(enumerate(self._segments))[max(skipped - 1, 0) :]:
            log = self.log(segment)
            if start := log.start():
                anchor = (segment.number, start)
            if index < skipped:
                deque(log.play(tracker), maxlen=0)
                continue
            event_times_ns = log.play(tracker)
            next_event_ns = next(event_times_ns, math.inf)
            for place, frames in self._pairs(segment, log, _minutes_on(*anchor, segment.number)):
                time_ns = frames.narrow.time_ns
                if time_ns <= last_ns:
                    self._warn(f"frames of segment {segment.number} go back in time, and are left out")
                    continue
                while next_event_ns <= time_ns + LATENCY_NS:
                    next_event_ns = next(event_times_ns, math.inf)
                vehicle = tracker.state(time_ns)
                if tracker.calibrated and vehicle.calibration is not None:
                    calibration = vehicle.calibration
                speed_mps = vehicle.speed_mps if self._hints.speed_mps is None else self._hints.speed_mps
                vehicle = replace(
                    vehicle, speed_mps=speed_mps, calibration=assumptions.calibration_with(fixed, calibration)
                )
                first_ns, last_ns = time_ns if first_ns is None else first_ns, time_ns
                logged = log.tracks.logged_at(time_ns / 1e9, (time_ns + LATENCY_NS) / 1e9, frames.narrow.frame_id)
                yield Step(frames, vehicle, (time_ns - first_ns) / 1e9, place, segment.number, logged)

    def _length_s(self, segment: Segment, kind: str, video: VideoFile) -> float:
        """Raw HEVC does not say how long it is."""
        if video.duration_s:
            return video.duration_s
        index = self.log(segment).index(kind)
        return (SEGMENT_FRAMES if index is None else index.last_place + 1) / RATE_HZ

    def _survey(self) -> None:
        """Look ahead for what the first frames need before the log has said it: the device and its calibration."""
        self._device = VehicleTracker()
        self._logged_calibration: Calibration | None = None
        logged = [segment for segment in self._segments if segment.files.keys() & {"rlog", "qlog"}]
        starts = []
        for segment in logged[:SURVEYED_SEGMENTS]:
            log = self.log(segment)
            if start := log.start():
                starts.append((segment.number, start))
            for _ in chain(log.play(self._device), [None]):
                if self._logged_calibration is None and self._device.calibrated:
                    self._logged_calibration = self._device.state(0).calibration
            if self._logged_calibration is not None:
                break
        self._anchor = starts[0] if starts else (self._segments[0].number, Stamp(0, 0))

    def _describe(self) -> None:
        hints, calibration = self._hints, self._logged_calibration
        focal = self._camera(self.size, wide=False)[1]
        if calibration is None:
            self._warn("no finished calibration is logged, so the camera's aim comes from the footage until one is")
            angles = assumptions.angles_from_footage(self._excerpts, hints, self._warn)
        else:
            pitch_deg, yaw_deg = (round(math.degrees(angle), 3) for angle in calibration.rpy_rad[1:])
            note = "the log's first calibration; later ones are followed"
            angles = {
                "pitch_deg": assumptions.given(hints.pitch_deg, Assumption(pitch_deg, "log", note)),
                "yaw_deg": assumptions.given(hints.yaw_deg, Assumption(yaw_deg, "log", note)),
            }
        speed = assumptions.MODEL_SPEED
        if math.isfinite(self._device.age_s("carState", 0)):
            speed = Assumption(None, "log", "from carState; where that is missing, the policy's own estimate")
        self.assumptions = {
            "focal_px": focal,
            **angles,
            "height_m": assumptions.given(hints.height_m, assumptions.MODEL_HEIGHT),
            "speed_mps": assumptions.given(hints.speed_mps, speed),
            "fps": Assumption(float(RATE_HZ), "device", "one step a frame, timed by the log's encode index"),
        }
        self._first_calibration = calibration or assumptions.calibration_with(self.assumptions, Calibration())

    def _excerpts(self) -> Iterator[Iterator[Frame]]:
        """The start of each segment, later ones first: a route begins parked."""
        count = max(10 * RATE_HZ, SEGMENT_FRAMES // len(self._segments))
        for segment in (*self._segments[1:], self._segments[0]):
            if found := self._narrow_video(segment):
                yield (frame for _, frame in islice(self._frames(found[1], None, Stamp(0, 0), wide=False), count))

    def log(self, segment: Segment) -> SegmentLog:
        if self._last_log is None or self._last_log[0] != segment.number:
            self._last_log = (segment.number, read_best_log(segment, self._warn))
        return self._last_log[1]

    def _narrow_video(self, segment: Segment) -> tuple[str, VideoFile] | None:
        return next(((kind, video) for kind in ("fcamera", "qcamera") if (video := self._video(segment, kind))), None)

    def _video(self, segment: Segment, kind: str) -> VideoFile | None:
        try:
            return VideoFile(segment.files[kind], self._warn) if kind in segment.files else None
        except InputError as error:
            self._warn(f"{error}, and is left out")
            return None

    def _pairs(self, segment: Segment, log: SegmentLog, start: Stamp) -> Iterator[tuple[int, FramePair]]:
        found = self._narrow_video(segment)
        if found is None:
            return
        kind, video = found
        if log.index(kind) is None:
            lacks = "encode index, so its frames' times are" if log.events else "log, so its times and speed are"
            self._warn(f"segment {segment.number} has no {lacks} estimated")
            for path in [] if log.events else misnamed_logs(segment):
                self._warn(f"{path} is not read: if it is this segment's log, name it rlog or qlog, with its suffix")
        wide_video = self._video(segment, "ecamera")
        wides = self._frames(wide_video, log.index("ecamera"), start, wide=True) if wide_video else iter(())
        wide = next(wides, None)
        for place, narrow in self._frames(video, log.index(kind), start, wide=False):
            while wide is not None and wide[1].time_ns < narrow.time_ns - MAX_PAIRING_NS:
                wide = next(wides, None)
            partner = wide[1] if wide is not None and wide[1].time_ns <= narrow.time_ns + MAX_PAIRING_NS else None
            if wide_video and partner is None:
                self._warn(f"some frames of segment {segment.number} have no wide frame; the narrow one stands in")
            yield place, FramePair(narrow, partner)

    def _frames(
        self, video: VideoFile, index: FrameIndex | None, start: Stamp, wide: bool
    ) -> Iterator[tuple[int, Frame]]:
        camera, stamps, place = self._camera(video.size, wide)[0], index or FrameIndex({0: start}), -1
        for shot in video.numbered():
            place = shot.number
            yield place, shot.load().seen_by(camera, *stamps[place])
        if index is not None and place < index.last_place:
            self._warn(f"{video.path} ends after {place + 1} of the {index.last_place + 1} frames that the log lists")

    def _camera(self, size: tuple[int, int], wide: bool) -> tuple[Camera, Assumption]:
        """The camera behind a video, which may be a scaled copy of the sensor's picture."""
        source: Literal["device", "default"] = "device"
        try:
            cameras = cameras_for_size(*size)
        except InputError:
            try:
                cameras = device_cameras(self._device.device_type, self._device.sensor)
            except InputError:
                cameras, source = cameras_for_size(*USUAL_SIZE), "default"
        full = (cameras.wide if wide else None) or cameras.narrow
        across, down = size[0] / full.width, size[1] / full.height
        if abs(across / down - 1) > 0.01:  # A qcamera has one size for every sensor, so its pixels may not be square.
            across = down = max(across, down)
        width, height = round(full.width * across), round(full.height * down)
        camera = Camera(
            width, height, full.focal_px * across, (full.cx + 0.5) * across - 0.5, (full.cy + 0.5) * down - 0.5
        )
        given_px = self._hints.focal_px_for(self.size)
        if given_px is not None and not wide:
            camera = replace(camera, focal_px=given_px * size[0] / self.size[0])
        note = f"of a {full.width}x{full.height} comma camera" + "; assumed, as no log names it" * (source == "default")
        return camera, assumptions.given(given_px, Assumption(round(camera.focal_px, 1), source, note))


def _minutes_on(number: int, start: Stamp, to_number: int) -> Stamp:
    """Where segment `to_number` starts, given that segment `number` starts at `start`."""
    frames = (to_number - number) * SEGMENT_FRAMES
    return Stamp(max(start.frame_id + frames, 0), max(start.time_ns + frames * STEP_NS, 0))


def _gaps(found: list[Segment], usable: list[Segment]) -> str:
    """The numbers within `found` that are not usable, as in "2 to 9, 11"."""
    bounds = [found[0].number - 1, *(segment.number for segment in usable), found[-1].number + 1]
    spans = [(before + 1, after - 1) for before, after in pairwise(bounds) if after - before > 1]
    return ", ".join(str(low) if low == high else f"{low} to {high}" for low, high in spans)
