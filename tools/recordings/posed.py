"""Footage from a data set that gives its camera, the time of each picture and the camera's poses."""

import math
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path

import numpy as np

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.frames import Frame, FramePair
from selfdrive_e2e.geometry import Calibration, Camera, Euler, rotation_from_euler
from selfdrive_e2e.recordings import assumptions
from selfdrive_e2e.recordings.footage import Assumption, Footage, Hints, Logged, Step
from selfdrive_e2e.recordings.images import ImageSequence
from selfdrive_e2e.recordings.poses import MAX_SPAN_S, Poses
from selfdrive_e2e.recordings.series import Floats, LeadDistances, Series
from selfdrive_e2e.recordings.timing import RATE_HZ, STEP_NS, Shot, resample, usual_fps
from selfdrive_e2e.recordings.video import VideoFile, Warn
from selfdrive_e2e.vehicle import MAX_SPEED_MPS, VehicleState

_AIMING_PICTURES = 60 * RATE_HZ


@dataclass(frozen=True, eq=False)
class WideVideo:
    video: VideoFile
    camera: Camera
    partners: dict[int, int]  # the number of its picture, by that of the narrow one taken with it
    wide_from_device_rad: Euler | None


@dataclass(frozen=True, eq=False)
class Capture:
    """What a data set's files say. Times are seconds on its own clock, and right is positive."""

    folder: Path
    files: list[Path]  # the pictures first
    pictures: VideoFile | ImageSequence
    times_s: Floats  # by a picture's number
    camera: Camera
    camera_note: str
    poses: Poses  # of the device
    height_m: float | None = None
    rpy_rad: Euler | None = None  # the calibration, if the data set has one
    speed_mps: Series = field(default_factory=Series)  # by a sensor; where there is none, the poses give it
    speed_note: str = "from the poses"
    wheel_angle_rad: Series = field(default_factory=Series)
    lead_distance_m: LeadDistances = field(default_factory=LeadDistances)
    wide: WideVideo | None = None
    poses_share_aim: bool = True  # False: their axes are another sensor's, at an unknown small angle to the camera


class PosedFootage(Footage):
    def __init__(self, capture: Capture, hints: Hints, warn: Warn) -> None:
        self.capture, self.files, self._warn = capture, capture.files, warn
        self.kind = "video" if isinstance(capture.pictures, VideoFile) else "images"
        self._fps, self.start_s = usual_fps(capture.times_s, capture.folder), float(capture.times_s[0])
        self.size, self.duration_s = capture.pictures.size, float(capture.times_s[-1]) - self.start_s + 1 / self._fps
        if self.duration_s > MAX_SPAN_S:
            raise InputError(f"the times of {capture.folder} span more than {MAX_SPAN_S / 3600:g} hours")
        if hints.fps or hints.motion or hints.distortion or hints.fisheye or hints.centre_px:
            warn("it has its own lens, times and poses: --fps, --motion, --centre-px and --distortion are ignored")
        given_px = hints.focal_px_for(self.size)
        self._camera = replace(capture.camera, focal_px=given_px or capture.camera.focal_px)
        self._given_speed_mps, (self._speed_mps, self._yaw_rate_rps) = hints.speed_mps, _motion(capture)
        self._accel_mps2 = self._speed_mps.slope()
        focal = Assumption(round(capture.camera.focal_px, 1), "file", capture.camera_note)
        height = Assumption(capture.height_m, "device", "of the data set's car")
        self.assumptions = {
            "focal_px": assumptions.given(given_px, focal),
            **self._angles(hints),
            "height_m": assumptions.given(hints.height_m, height if capture.height_m else assumptions.MODEL_HEIGHT),
            "speed_mps": assumptions.given(hints.speed_mps, Assumption(None, "file", capture.speed_note)),
            "fps": Assumption(round(self._fps, 3), "file", "on average; each picture's own timestamp is used"),
        }
        wide_rad = capture.wide and capture.wide.wide_from_device_rad
        logged = Calibration(capture.rpy_rad or (0.0, 0.0, 0.0), wide_rad or (0.0, 0.0, 0.0))
        self.calibration = assumptions.calibration_with(self.assumptions, logged)
        rpy_rad = self.calibration.rpy_rad if capture.poses_share_aim else capture.poses.extrinsics()
        self.poses = capture.poses.turned(rotation_from_euler(rpy_rad or (0.0, 0.0, 0.0)))  # of the calibrated frame

    @property
    def name(self) -> str:
        return os.path.basename(os.path.abspath(self.capture.folder))

    def steps(self) -> Iterator[Step]:
        capture, pair_of, loaded = self.capture, self._pairing(), None
        for step, shot in resample(self._shots(), round(1e9 / self._fps)):
            if shot is not loaded:
                loaded, seen = shot, pair_of(shot)
            narrow, wide = (
                frame and replace(frame, frame_id=step, time_ns=step * STEP_NS) for frame in (seen.narrow, seen.wide)
            )
            assert narrow is not None
            time_s = self.start_s + step / RATE_HZ
            speed_mps = self._speed_mps.value_at(time_s) if self._given_speed_mps is None else self._given_speed_mps
            logged = Logged(
                self._yaw_rate_rps.value_at(time_s),
                wheel_angle_rad=capture.wheel_angle_rad.value_at(time_s),
                lead_distance_m=capture.lead_distance_m.value_at(time_s),
                accel_mps2=self._accel_mps2.value_at(time_s),
            )
            vehicle = VehicleState(speed_mps, self.calibration)
            yield Step(FramePair(narrow, wide), vehicle, step / RATE_HZ, shot.number, logged=logged)

    def pictures(self) -> Iterator[tuple[float, FramePair]]:
        """Every picture once, with its time on the poses' clock."""
        pair_of = self._pairing()
        return ((float(self.capture.times_s[shot.number]), pair_of(shot)) for shot in self._shots())

    def _shots(self) -> Iterator[Shot]:
        source, times_s, count = self.capture.pictures, self.capture.times_s, 0
        for shot in source.numbered() if isinstance(source, VideoFile) else source.shots():
            if shot.number >= len(times_s):
                self._warn(f"{self.files[0]} has more pictures than its {len(times_s)} poses; the rest are left out")
                return
            count = shot.number + 1
            yield replace(shot, time_ns=round((float(times_s[shot.number]) - self.start_s) * 1e9))
        if count < len(times_s):
            self._warn(f"{self.capture.folder} has pictures for only {count} of its {len(times_s)} poses")

    def _pairing(self) -> Callable[[Shot], FramePair]:
        """Makes frames of narrow shots, which must come in order."""
        wide = self.capture.wide
        wide_shots = wide.video.numbered() if wide else iter(())
        ahead = next(wide_shots, None)

        def pair_of(shot: Shot) -> FramePair:
            nonlocal ahead
            narrow = shot.load().seen_by(self._camera, shot.number, shot.time_ns)
            if wide is None:
                return FramePair(narrow)
            wanted = wide.partners.get(shot.number, -1)
            while ahead is not None and ahead.number < wanted:
                ahead = next(wide_shots, None)
            if ahead is None or ahead.number != wanted:
                self._warn("some frames have no wide frame; the narrow one stands in")
                return FramePair(narrow)
            return FramePair(narrow, ahead.load().seen_by(wide.camera, shot.number, shot.time_ns))

        return pair_of

    def _aiming_runs(self) -> list[Iterator[Frame]]:
        return [(pair.narrow for _, pair in islice(self.pictures(), _AIMING_PICTURES))]

    def _angles(self, hints: Hints) -> dict[str, Assumption]:
        rpy_rad = self.capture.rpy_rad or self.capture.poses.extrinsics()
        if rpy_rad is None or not self.capture.poses_share_aim:
            return assumptions.angles_from_footage(self._aiming_runs, hints, self._warn)
        note = "the data set's calibration" if self.capture.rpy_rad else "from the poses' direction of travel"
        return {
            "pitch_deg": assumptions.given(hints.pitch_deg, Assumption(math.degrees(rpy_rad[1]), "file", note)),
            "yaw_deg": assumptions.given(hints.yaw_deg, Assumption(math.degrees(rpy_rad[2]), "file", note)),
        }


def scaled_camera(camera: Camera, size: tuple[int, int], name: object) -> Camera:
    """The same lens, for pictures that may have been resized but not cropped."""
    across, down = size[0] / camera.width, size[1] / camera.height
    if abs(across / down - 1) > 0.02:
        raise InputError(f"{name} is {size[0]}x{size[1]}, but its calibration is for {camera.width}x{camera.height}")
    return Camera(*size, camera.focal_px * across, (camera.cx + 0.5) * across - 0.5, (camera.cy + 0.5) * down - 0.5)


def _motion(capture: Capture) -> tuple[Series, Series]:
    """Speed and yaw rate at the pictures' times."""
    poses, times_s = capture.poses, capture.times_s
    posed, sensed_mps = poses.run_at(times_s) >= 0, capture.speed_mps.at(times_s)[:, 0]
    speed_mps = np.where(np.isfinite(sensed_mps), sensed_mps, np.where(posed, poses.speeds_at(times_s), np.nan))
    if (speed_mps > MAX_SPEED_MPS).any():
        raise InputError(f"{capture.folder} gives a speed of {np.nanmax(speed_mps):.4g} m/s: check its poses and times")
    yaw_rate_rps = np.where(posed, poses.yaw_rates_at(times_s), np.nan)
    return Series.of(np.column_stack([times_s, speed_mps])), Series.of(np.column_stack([times_s, yaw_rate_rps]))
