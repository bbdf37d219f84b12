"""Render random episodes and store them as drives."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path

import numpy as np

from selfdrive_e2e.drives.drive import SURFACE_STRIDE_PX, Array, Light, Surface, open_drive, write_drive
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.geometry import Camera
from selfdrive_e2e.jobs.workers import in_workers
from selfdrive_e2e.roadgen import VERSION
from selfdrive_e2e.roadgen.encounters import random_encounter
from selfdrive_e2e.roadgen.episode import Episode, random_episode
from selfdrive_e2e.roadgen.labels import Labeller
from selfdrive_e2e.roadgen.rng import SceneRng
from selfdrive_e2e.roadgen.scene import Moment, Shot
from selfdrive_e2e.roadgen.traffic import STEP_S
from selfdrive_e2e.roadgen.world_log import WorldLogger

RATE_HZ = 5
MAX_DRIVE_BYTES = 4 << 30  # a drive is held in memory until it is written
_LABEL_BYTES = 6000  # of a frame, with its world log
_STEPS_PER_FRAME = round(1 / RATE_HZ / STEP_S)


@dataclass(frozen=True)
class DriveSpec:
    """With its number and the generator's version, this decides every byte of a drive."""

    cameras: tuple[Camera, Camera]
    seed: int
    clips: int
    clip_frames: int
    depth: bool
    lane_changes: bool = False  # one in every clip
    non_expert: bool = False  # swerves, departures and near-collisions, with no plan to imitate
    traffic: bool = False  # something to brake for in most clips
    encounter: str = ""  # the one kind that every clip holds

    def __post_init__(self) -> None:
        if (size := self.size_bytes) > MAX_DRIVE_BYTES:
            raise InputError(f"a drive would take {size / 2**30:.1f} GiB, and the limit is 4: use more, smaller drives")

    @property
    def size_bytes(self) -> float:
        pixels = sum(camera.width * camera.height for camera in self.cameras)
        bytes_a_pixel = 1.5 + 1 / SURFACE_STRIDE_PX**2 + 2 * self.depth
        return self.clips * self.clip_frames * (pixels * bytes_a_pixel + _LABEL_BYTES)

    def provenance(self, number: int) -> dict[str, object]:
        settings = {name: value for name, value in asdict(self).items() if name != "cameras"}
        for switch in ("lane_changes", "non_expert", "traffic", "encounter"):  # older drives lack them, yet must match
            if not settings[switch]:
                del settings[switch]
        return {"source": "generated", "generator": VERSION, "number": number, **settings}


def render_clip(spec: DriveSpec, number: int, clip: int) -> Iterator[dict[str, Array]]:
    """The frames of one clip, each as one row of every array of a drive."""
    rng = SceneRng(f"drive {spec.seed} {number} {clip}")
    steps = spec.clip_frames * _STEPS_PER_FRAME
    if spec.traffic or spec.encounter:
        episode = random_encounter(rng, steps, expert=not spec.non_expert, only=spec.encounter)
    else:
        episode = random_episode(rng, steps, lane_change=spec.lane_changes, expert=not spec.non_expert)
    return render_episode(episode, spec, clip)


def render_episode(episode: Episode, spec: DriveSpec, clip: int) -> Iterator[dict[str, Array]]:
    scene, rig, trip, labeller = episode.scene, episode.rig, episode.trip, Labeller(episode)
    logger = WorldLogger(episode)
    for step in episode.rendered[::_STEPS_PER_FRAME]:
        vehicles = [vehicle.posed(step, scene.appearance.darkness > 0) for vehicle in episode.vehicles]
        lamps = episode.signal.lamps(step) if episode.signal else []
        vehicles += lamps
        moment = Moment(trip.s[step], trip.speed_mps[step], labeller.lane(step), vehicles, labeller.lead(step), step)
        pose = episode.world_from_camera[step]
        narrow = scene.render(spec.cameras[0], rig.narrow, pose, moment)
        wide = scene.render(spec.cameras[1], rig.wide, rig.world_from_wide(pose), moment)
        if episode.signal:
            places = np.array([scene.road.point(lamp.s, lamp.d, lamp.base + lamp.height / 2) for lamp in lamps])
            kind = Surface.GO_LAMP if episode.signal.lights[step] == Light.GREEN else Surface.STOP_LAMP
            for shot, camera, at in zip((narrow, wide), spec.cameras, (pose, rig.world_from_wide(pose)), strict=True):
                _mark(shot, camera, (places - at[:3, 3]) @ at[:3, :3], kind)
        row = {
            "narrow": narrow.i420,
            "wide": wide.i420,
            "surface": np.stack([narrow.surface, wide.surface]),
            "clip": clip,
            "time_s": (step - episode.rendered.start) * STEP_S,
            "world_from_camera": pose,
            "calibration_rpy": np.zeros(3),
            "speed_mps": trip.speed_mps[step],
            "left_hand_traffic": scene.road.left_hand_traffic,
            **labeller.labels(step),
            **logger.log(step, moment.lane),
        }
        if spec.depth:
            row |= {"narrow_depth": narrow.depth_m.astype(np.float16), "wide_depth": wide.depth_m.astype(np.float16)}
        yield {name: np.asarray(value) for name, value in row.items()}


def _mark(shot: Shot, camera: Camera, points_m: Array, kind: Surface) -> None:
    """Label the cells that show points of the camera's frame. A lamp is too small for the renderer's own samples."""
    for x, y, z in points_m[points_m[:, 0] > 1]:
        column, row = round(camera.cx + camera.focal_px * y / x), round(camera.cy + camera.focal_px * z / x)
        if 0 <= column < camera.width and 0 <= row < camera.height and shot.depth_m[row, column] > x - 2:
            shot.surface[row // SURFACE_STRIDE_PX, column // SURFACE_STRIDE_PX] = kind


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
    provenance = {"generator": 1} | existing.provenance  # 0.1.0 recorded none
    if provenance["generator"] != VERSION:
        raise InputError(
            f"{path} is from version {provenance['generator']} of the generator, and this is version {VERSION}: "
            "choose another folder"
        )
    if provenance != spec.provenance(number) or existing.cameras != spec.cameras:
        raise InputError(f"{path} was generated with other settings: choose another folder or seed")
    return path


def generate_drives(
    out: Path, spec: DriveSpec, count: int, workers: int, ray_address: str | None = None
) -> Iterator[Path]:
    """Yield each drive as it is finished. A stopped run continues where it was."""
    generate = partial(generate_drive, out.absolute() if ray_address else out, spec)
    return in_workers(generate, range(count), workers, ray_address)
