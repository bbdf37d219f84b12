"""Render random episodes and store them as drives."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from selfdrive_e2e.drives.drive import SURFACE_STRIDE_PX, Array, Drive, open_drive, write_drive
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.geometry import Camera
from selfdrive_e2e.jobs.workers import in_workers
from selfdrive_e2e.roadgen import VERSION
from selfdrive_e2e.roadgen.borrow import open_library
from selfdrive_e2e.roadgen.choice import chosen_episode
from selfdrive_e2e.roadgen.episode import Episode
from selfdrive_e2e.roadgen.labels import Labeller
from selfdrive_e2e.roadgen.recorder import Recorder
from selfdrive_e2e.roadgen.rng import SceneRng
from selfdrive_e2e.roadgen.scene import Shot
from selfdrive_e2e.roadgen.shots import shots_at
from selfdrive_e2e.roadgen.traffic import STEP_S
from selfdrive_e2e.roadgen.world_log import WorldLogger

RATE_HZ = 5
MAX_DRIVE_BYTES = 4 << 30  # a drive is held in memory until it is written
_LABEL_BYTES = 6000  # of a frame, with its world log
_STEPS_PER_FRAME = round(1 / RATE_HZ / STEP_S)


@dataclass(frozen=True)
class DriveSpec:
    """With its number, this decides every byte of a drive."""

    cameras: tuple[Camera, Camera]
    seed: int
    clips: int
    clip_frames: int
    depth: bool
    lane_changes: bool = False  # one in every clip
    non_expert: bool = False  # swerves, departures and near-collisions, with no plan to imitate
    traffic: bool = False  # something to brake for in most clips
    encounter: str = ""  # the one kind that every clip holds
    version: int = VERSION  # of the generator
    borrow: Path | None = None  # a folder of real drives, which lend textures and backdrops
    codecs: bool = True  # without them, the pictures do not depend on the build of FFmpeg

    def __post_init__(self) -> None:
        if not 1 <= self.version <= VERSION:
            raise InputError(f"the generator has versions 1 to {VERSION}, not {self.version}")
        if self.borrow and self.version < 2:
            raise InputError("version 1 of the generator cannot borrow from real drives")
        if (size := self.size_bytes) > MAX_DRIVE_BYTES:
            raise InputError(f"a drive would take {size / 2**30:.1f} GiB, and the limit is 4: use more, smaller drives")

    @property
    def size_bytes(self) -> float:
        pixels = sum(camera.width * camera.height for camera in self.cameras)
        bytes_a_pixel = 1.5 + 1 / SURFACE_STRIDE_PX**2 + 2 * self.depth
        return self.clips * self.clip_frames * (pixels * bytes_a_pixel + _LABEL_BYTES)

    def provenance(self, number: int) -> dict[str, object]:
        apart = "cameras", "version", "borrow", "codecs"
        settings = {name: value for name, value in asdict(self).items() if name not in apart}
        for switch in ("lane_changes", "non_expert", "traffic", "encounter"):  # older drives lack them, yet must match
            if not settings[switch]:
                del settings[switch]
        if self.borrow:
            settings["borrowed"] = open_library(self.borrow).provenance()
        if not self.codecs and self.version >= 2:
            settings["codecs"] = False
        return {"source": "generated", "generator": self.version, "number": number, **settings}


def provenance_of(drive: Drive) -> dict[str, Any]:
    return {"generator": 1} | drive.provenance  # 0.1.0 recorded none


def render_clip(spec: DriveSpec, number: int, clip: int) -> Iterator[dict[str, Array]]:
    """The frames of one clip, each as one row of every array of a drive."""
    return render_episode(episode_of(spec, number, clip), spec, clip)


def episode_of(spec: DriveSpec, number: int, clip: int) -> Episode:
    rng = SceneRng(f"drive {spec.seed} {number} {clip}", spec.version)
    if spec.borrow:
        rng.restyle = open_library(spec.borrow).lend
    return chosen_episode(
        rng,
        spec.clip_frames * _STEPS_PER_FRAME,
        lane_change=spec.lane_changes,
        expert=not spec.non_expert,
        traffic=spec.traffic,
        encounter=spec.encounter,
    )


def shots_of(
    episode: Episode, labeller: Labeller, spec: DriveSpec, steps: Sequence[int]
) -> Iterator[tuple[Shot, Shot]]:
    rig = episode.rig
    if spec.version < 2:
        yield from (shots_at(episode, labeller, spec.cameras, step) for step in steps)
        return
    narrow = Recorder(spec.cameras[0], rig.narrow, wide=False, codecs=spec.codecs)
    wide = Recorder(spec.cameras[1], rig.wide, wide=True, codecs=spec.codecs)
    episode = replace(episode, rig=replace(rig, narrow=narrow.sensor, wide=wide.sensor))
    for step in steps:
        shots = shots_at(episode, labeller, (narrow.drawn, wide.drawn), step)
        yield narrow.record(shots[0]), wide.record(shots[1])


def render_episode(episode: Episode, spec: DriveSpec, clip: int) -> Iterator[dict[str, Array]]:
    scene, trip, labeller = episode.scene, episode.trip, Labeller(episode)
    logger, steps = WorldLogger(episode), episode.rendered[::_STEPS_PER_FRAME]
    for step, (narrow, wide) in zip(steps, shots_of(episode, labeller, spec, steps), strict=True):
        row = {
            "narrow": narrow.i420,
            "wide": wide.i420,
            "surface": np.stack([narrow.surface, wide.surface]),
            "clip": clip,
            "time_s": (step - episode.rendered.start) * STEP_S,
            "world_from_camera": episode.world_from_camera[step],
            "calibration_rpy": np.zeros(3),
            "speed_mps": trip.speed_mps[step],
            "left_hand_traffic": scene.road.left_hand_traffic,
            **labeller.labels(step),
            **logger.log(step, labeller.lane(step)),
        }
        if spec.depth:
            row |= {"narrow_depth": narrow.depth_m.astype(np.float16), "wide_depth": wide.depth_m.astype(np.float16)}
        yield {name: np.asarray(value) for name, value in row.items()}


def stacked(rows: list[dict[str, Array]]) -> dict[str, Array]:
    return {name: np.stack([row[name] for row in rows]) for name in rows[0]}


def write_generated_drive(path: Path, spec: DriveSpec, number: int) -> None:
    arrays = stacked([row for clip in range(spec.clips) for row in render_clip(spec, number, clip)])
    write_drive(path, cameras=spec.cameras, rate_hz=RATE_HZ, arrays=arrays, provenance=spec.provenance(number))


def generate_drive(out: Path, spec: DriveSpec, number: int) -> Path:
    """Write one drive under `out`, unless an earlier run already has."""
    path = out / f"seed{spec.seed}-{number:05d}"
    if not path.exists():
        write_generated_drive(path, spec, number)
        return path
    existing = open_drive(path)
    provenance = provenance_of(existing)
    if provenance["generator"] != spec.version:
        raise InputError(
            f"{path} is from version {provenance['generator']} of the generator, and this is version {spec.version}: "
            "choose another folder"
        )
    if provenance != spec.provenance(number) or existing.cameras != spec.cameras:
        raise InputError(f"{path} was generated with other settings: choose another folder or seed")
    return path


def generate_drives(
    out: Path, spec: DriveSpec, count: int, workers: int, ray_address: str | None = None
) -> Iterator[Path]:
    """Yield each drive as it is finished. A stopped run continues where it was."""
    if ray_address and spec.borrow:
        spec = replace(spec, borrow=spec.borrow.absolute())
    generate = partial(generate_drive, out.absolute() if ray_address else out, spec)
    return in_workers(generate, range(count), workers, ray_address)
