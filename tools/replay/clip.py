"""Footage from one camera with no log: a video file, or images."""

from collections.abc import Iterator
from pathlib import Path

from selfdrive_e2e.frames import Frame, FramePair
from selfdrive_e2e.geometry import Calibration, Camera
from selfdrive_e2e.replay import assumptions
from selfdrive_e2e.replay.footage import Assumption, Footage, Hints, Step
from selfdrive_e2e.replay.images import STILL_S, ImageSequence
from selfdrive_e2e.replay.timing import RATE_HZ, STEP_NS, resample
from selfdrive_e2e.replay.video import VideoFile, Warn
from selfdrive_e2e.vehicle import VehicleState

# Long footage often starts in a car park, so its aim is found from excerpts spread through it.
LONG_S = 30.0
EXCERPTS, EXCERPT_STRIDE = 29, 11  # Coprime: each excerpt comes once, and the first few are far apart.
EXCERPT_NS = 1_000_000_000


class Clip(Footage):
    def __init__(self, source: VideoFile | ImageSequence, files: list[Path], hints: Hints, warn: Warn) -> None:
        self._source, self.files = source, files
        self.kind = "video" if isinstance(source, VideoFile) else "images"
        self.size, self.duration_s = source.size, source.duration_s
        focal = assumptions.given(hints.focal_px, assumptions.default_focal(source.size))
        assert focal.value is not None
        self._camera = Camera.centred(*source.size, focal.value)
        self.assumptions = {
            "focal_px": focal,
            **assumptions.angles_from_footage(self._excerpts(), hints, warn),
            "height_m": assumptions.given(hints.height_m, assumptions.MODEL_HEIGHT),
            "speed_mps": assumptions.given(hints.speed_mps, assumptions.MODEL_SPEED),
            "fps": assumptions.given(hints.fps, self._rate()),
        }
        if self.kind == "images" and hints.fps is None and 1 < len(files) < RATE_HZ:
            warn(f"the images are taken as one film at {RATE_HZ} fps; for separate stills, give --fps {1 / STILL_S:g}")
        self._vehicle = VehicleState(hints.speed_mps, assumptions.calibration_with(self.assumptions, Calibration()))

    def steps(self) -> Iterator[Step]:
        loaded = None
        for step, shot in resample(self._source.shots(), round(1e9 / self._source.fps)):
            if shot is not loaded:
                loaded, picture = shot, shot.load()
            frame = picture.seen_by(self._camera, step, step * STEP_NS)
            yield Step(FramePair(frame), self._vehicle, step / RATE_HZ, shot.number)

    def _rate(self) -> Assumption:
        fps = round(self._source.fps, 3)
        if self._source.timestamped:
            return Assumption(fps, "file", "on average; each picture's own timestamp is used")
        if self.kind == "images" and len(self.files) == 1:
            return Assumption(fps, "default", f"one image, held for {STILL_S:g} s")
        return Assumption(fps, "default", "the footage has no timestamps, so this is assumed (--fps)")

    def _excerpts(self) -> Iterator[Iterator[Frame]]:
        if (self.duration_s or 0) > LONG_S:
            for count in range(1, EXCERPTS):
                yield self._frames(count * EXCERPT_STRIDE % EXCERPTS / EXCERPTS, EXCERPT_NS)
        yield self._frames(0.0, None)

    def _frames(self, skip_share: float, length_ns: int | None) -> Iterator[Frame]:
        start_ns = None
        for shot in self._source.shots(skip_share):
            start_ns = shot.time_ns if start_ns is None else start_ns
            if length_ns is not None and shot.time_ns - start_ns > length_ns:
                return
            yield shot.load().seen_by(self._camera, shot.number, shot.time_ns)
