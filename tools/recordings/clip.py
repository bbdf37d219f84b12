"""Footage from one camera with no log: a video file, or images."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.frames import Frame, FramePair
from selfdrive_e2e.geometry import Calibration
from selfdrive_e2e.recordings import assumptions
from selfdrive_e2e.recordings.extrinsics.receding import recedes
from selfdrive_e2e.recordings.footage import Assumption, Footage, Hints, Logged, Step
from selfdrive_e2e.recordings.images import STILL_S, ImageSequence
from selfdrive_e2e.recordings.joined import JoinedVideo
from selfdrive_e2e.recordings.lens_choice import choose_lens
from selfdrive_e2e.recordings.motion import Motion
from selfdrive_e2e.recordings.telemetry.sources import filmed_by, read_motion
from selfdrive_e2e.recordings.timing import RATE_HZ, STEP_NS, Shot, resample
from selfdrive_e2e.recordings.video import VideoFile, Warn
from selfdrive_e2e.vehicle import VehicleState

# Long footage often starts in a car park, so its extrinsics are found from excerpts spread through it.
LONG_S = 30.0
EXCERPTS, EXCERPT_STRIDE = 29, 11  # Coprime: each excerpt comes once, and the first few are far apart.
EXCERPT_NS = 1_000_000_000
LENS_EXCERPTS, LENS_EXCERPT_NS = 6, 30_000_000_000  # Turns are rare, and take longer.
UNCOVERED_S = 1.5
MIN_TRACKED_FPS = 3.0
RECEDES = "THE SCENERY RECEDES: this is a rear camera, or the car only reverses"


class Clip(Footage):
    """Footage without poses. `motion` is from the last of `files`, and `hints.motion` replaces that."""

    def __init__(
        self,
        source: VideoFile | JoinedVideo | ImageSequence,
        files: list[Path],
        hints: Hints,
        warn: Warn,
        motion: Motion | None = None,
    ) -> None:
        self._source, self.files = source, files
        self.kind = "images" if isinstance(source, ImageSequence) else "video"
        self.size, self.duration_s = source.size, source.duration_s
        if hints.motion:
            filmed = filmed_by(files[0] if self.kind == "video" else None, source.fps, source.duration_s)
            self.files, motion = [*files, hints.motion], read_motion(hints.motion, filmed, hints.motion_offset_s, warn)
        self.motion, speed = motion, assumptions.MODEL_SPEED
        if motion:
            self._check_coverage(motion, warn)
            speed = Assumption(None, "file", motion.note) if len(motion.speed_mps) else speed
        self._accel_mps2 = motion.speed_mps.slope() if motion else None
        self._optics = choose_lens(source.size, hints, self._runs_for_lens(), warn)
        self.assumptions = {
            "focal_px": self._optics.focal,
            **assumptions.angles_from_footage(self._excerpts, hints, warn),
            "height_m": assumptions.given(hints.height_m, assumptions.MODEL_HEIGHT),
            "speed_mps": assumptions.given(hints.speed_mps, speed),
            "fps": assumptions.given(hints.fps, self._rate()),
        }
        if (
            isinstance(source, ImageSequence)
            and hints.fps is None
            and not source.timestamped
            and 1 < len(source) < RATE_HZ
        ):
            warn(f"the images are taken as one film at {RATE_HZ} fps; for separate stills, give --fps {1 / STILL_S:g}")
        calibration = assumptions.calibration_with(self.assumptions, Calibration())
        self.recedes = source.fps >= MIN_TRACKED_FPS and recedes(self._excerpts())
        if self.recedes:
            warn(f"{RECEDES}, so it is replayed as reversing. --stream chooses among a file's cameras")
        self._vehicle = VehicleState(
            hints.speed_mps, calibration, reverse_gear=self.recedes, lens_known=self._optics.known
        )

    def steps(self) -> Iterator[Step]:
        return self.steps_from(0.0)

    def steps_from(self, start_s: float) -> Iterator[Step]:
        loaded = None
        for step, shot in resample(self._source.shots(), round(1e9 / self._source.fps)):
            if (step + 1) / RATE_HZ < start_s:  # its picture is decoded, but not converted
                continue
            if shot is not loaded:
                loaded, seen = shot, self.frame_of(shot)
            frame, vehicle, logged = replace(seen, frame_id=step, time_ns=step * STEP_NS), self._vehicle, Logged()
            if self.motion:
                if vehicle.speed_mps is None:
                    vehicle = replace(vehicle, speed_mps=self.motion.speed_mps.value_at(step / RATE_HZ))
                if self.motion.reverses_at(step / RATE_HZ):
                    vehicle = replace(vehicle, reverse_gear=True)
                logged = Logged(
                    self.motion.yaw_rate_rps.value_at(step / RATE_HZ),
                    wheel_angle_rad=self.motion.wheel_angle_rad.value_at(step / RATE_HZ),
                    accel_mps2=self._accel_mps2.value_at(step / RATE_HZ) if self._accel_mps2 else None,
                )
            yield Step(FramePair(frame), vehicle, step / RATE_HZ, shot.number, logged=logged)

    def shots(self) -> Iterator[Shot]:
        """Every picture once, at the footage's own rate."""
        return self._source.shots()

    def _check_coverage(self, motion: Motion, warn: Warn) -> None:
        first_s, last_s = motion.span_s
        covers = f"{self.files[-1]} covers {first_s:.1f} to {last_s:.1f} s of the footage"
        if last_s < 0 or first_s > (self.duration_s or first_s):
            raise InputError(f"{covers}, which has no picture then: check its unit of time, or give --motion-offset-s")
        if first_s > UNCOVERED_S or last_s < (self.duration_s or 0) - UNCOVERED_S:
            warn(f"{covers}; the rest has no known {'speed' if len(motion.speed_mps) else 'wheel angle'}")
        times_s = np.clip(motion.speed_mps.times_s, 0, self.duration_s)
        gaps_s = np.diff(times_s)[np.diff(times_s) > motion.speed_mps.max_gap_s]
        if len(gaps_s):
            warn(f"the speed is not known in gaps of its telemetry: {len(gaps_s)}, of {gaps_s.sum():.0f} s in all")

    def frame_of(self, shot: Shot) -> Frame:
        return self._optics.frame_of(shot)

    def _rate(self) -> Assumption:
        fps = round(self._source.fps, 3)
        if self._source.timestamped:
            return Assumption(fps, "file", "on average; each picture's own timestamp is used")
        if isinstance(self._source, ImageSequence) and len(self._source) == 1:
            return Assumption(fps, "default", f"one image, held for {STILL_S:g} s")
        return Assumption(fps, "default", "the footage has no timestamps, so this is assumed (--fps)")

    def _runs_for_lens(self) -> Iterator[Iterator[Shot]]:
        if (self.duration_s or 0) <= LENS_EXCERPTS * LENS_EXCERPT_NS / 1e9:
            yield self._shots(0.0, LENS_EXCERPTS * LENS_EXCERPT_NS)
            return
        for count in range(LENS_EXCERPTS):
            yield self._shots(count / LENS_EXCERPTS, LENS_EXCERPT_NS)

    def _excerpts(self) -> Iterator[Iterator[Frame]]:
        if (self.duration_s or 0) > LONG_S:
            for count in range(1, EXCERPTS):
                yield map(self.frame_of, self._shots(count * EXCERPT_STRIDE % EXCERPTS / EXCERPTS, EXCERPT_NS))
        yield map(self.frame_of, self._shots(0.0, None))

    def _shots(self, skip_share: float, length_ns: int | None) -> Iterator[Shot]:
        start_ns = None
        for shot in self._source.shots(skip_share):
            start_ns = shot.time_ns if start_ns is None else start_ns
            if length_ns is not None and shot.time_ns - start_ns > length_ns:
                return
            yield shot
