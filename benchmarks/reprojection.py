"""The reprojective simulator's speed, and its error against true renders.

Run it with `python -m selfdrive_e2e.benchmarks.reprojection`. docs/reprojection.md explains the figures.
"""

import argparse
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import cv2
import numpy as np

from selfdrive_e2e.benchmarks.reprojection_opencv import OpenCvReprojector
from selfdrive_e2e.drives.drive import SURFACE_STRIDE_PX, Array, Drive, Surface, open_drive, write_drive
from selfdrive_e2e.drives.reprojection import DepthErrors, ReprojectiveSimulator
from selfdrive_e2e.geometry import Camera, rotation_from_euler
from selfdrive_e2e.roadgen.episode import random_episode
from selfdrive_e2e.roadgen.rng import SceneRng
from selfdrive_e2e.roadgen.scene import Moment, Shot
from selfdrive_e2e.roadgen.traffic import STEP_S

Offset = tuple[float, float, float]

SMALL = Camera(256, 128, 455.0, 127.5, 23.5), Camera(256, 128, 227.5, 127.5, 75.5)
# Ahead and sideways in metres, and yaw in degrees. Every other scene takes them the other way.
OFFSETS: tuple[Offset, ...] = (
    *((0, y, 0) for y in (0, 0.25, 0.5, 1, 2, 3.5)),
    (0, 0, 2),
    (0, 0, 4),
    (1, 0, 0),
    (0.5, 1, 2),
)
TIMED_OFFSETS = (0.5, 0.25, 0.5), (0.5, 1.5, 2.0), (0.5, 3.5, 4.0)
_FRAMES, _FRAME_STEPS = 5, 4
_PROBE_M = 0.02


@dataclass(frozen=True)
class Take:
    """A short drive, and the truth about its last frame from any pose."""

    drive: Drive
    truth: Callable[[Array], list[Shot]]

    def pose(self, offset: Offset, sign: float = 1.0) -> Array:
        move = np.eye(4)
        move[:3, :3] = rotation_from_euler([0, 0, sign * np.radians(offset[2])])
        move[:2, 3] = sign * offset[0], sign * offset[1]
        return self.drive.arrays["world_from_camera"][-1] @ move


def render(folder: Path, number: int) -> Take:
    """A random scene, with its random rig but no sensor noise or compression, which no method could predict."""
    episode = random_episode(SceneRng(f"reprojection {number}"), _FRAMES * _FRAME_STEPS)
    scene, rig, trip, steps = episode.scene, episode.rig, episode.trip, episode.rendered[::_FRAME_STEPS]
    sensors = [replace(sensor, noise=0.0, quantiser=0.0) for sensor in (rig.narrow, rig.wide)]

    def shoot(pose: Array, step: int = steps[-1]) -> list[Shot]:
        vehicles = [vehicle.posed(step, scene.appearance.darkness > 0) for vehicle in episode.vehicles]
        moment = Moment(trip.s[step], trip.speed_mps[step], None, vehicles, None, step)
        views = zip(SMALL, sensors, (pose, rig.world_from_wide(pose)), strict=True)
        return [scene.render(camera, sensor, at, moment) for camera, sensor, at in views]

    shots = [shoot(episode.world_from_camera[step], step) for step in steps]
    arrays: dict[str, Array] = {
        "clip": np.zeros(_FRAMES, np.int32),
        "time_s": np.array(steps) * STEP_S,
        "world_from_camera": episode.world_from_camera[steps],
        "calibration_rpy": np.zeros((_FRAMES, 3)),
        "speed_mps": trip.speed_mps[steps],
        "left_hand_traffic": np.full(_FRAMES, scene.road.left_hand_traffic),
        "wide_from_device_rad": np.tile(rig.wide_from_device_rad, (_FRAMES, 1)),
    }
    for index, name in enumerate(("narrow", "wide")):
        arrays[name] = np.stack([pair[index].i420 for pair in shots])
        arrays[f"{name}_depth"] = np.stack([pair[index].depth_m for pair in shots])
    path, rate_hz = folder / str(number), 1 / (_FRAME_STEPS * STEP_S)
    write_drive(path, cameras=SMALL, rate_hz=rate_hz, arrays=arrays, provenance={"source": "generated"})
    return Take(open_drive(path), shoot)


def _luma(i420: Array) -> Array:
    return i420[: len(i420) * 2 // 3].astype(np.float32)


def _road(shot: Shot) -> Array:
    road = (shot.surface >= Surface.EGO_LANE) & (shot.surface <= Surface.OTHER_ROAD)
    return road.repeat(SURFACE_STRIDE_PX, 0).repeat(SURFACE_STRIDE_PX, 1) & ~np.isnan(shot.depth_m)


def measure_errors(takes: list[Take], offset: Offset) -> dict[str, float]:
    """Mean absolute luma errors by method, over the scene and over the road, and the road's sideways bias."""
    found, last, rng = defaultdict(list), _FRAMES - 1, np.random.default_rng(0)
    for number, take in enumerate(takes):
        sign = (-1.0) ** number
        pose, errors, simulator = take.pose(offset, sign), DepthErrors.random(rng), ReprojectiveSimulator(take.drive)
        truth = take.truth(pose)
        methods = {
            "unmoved": [take.drive.arrays[name][last] for name in ("narrow", "wide")],
            "exact": simulator.render(last, pose, DepthErrors.none()),
            "degraded": simulator.render(last, pose, errors),
            "opencv": OpenCvReprojector(take.drive).render(last, (last - 1, last - 2), pose, errors.field_at(0)),
        }
        for name, pictures in methods.items():
            for picture, shot in zip(pictures, truth, strict=True):
                error = np.abs(_luma(picture) - _luma(shot.i420))
                found[name].append(error[~np.isnan(shot.depth_m)])
                found[f"{name} road"].append(error[_road(shot)])
        # The further sideways move of the true camera that best explains the error, by least squares.
        ends = [take.truth(take.pose((offset[0], offset[1] + m, offset[2]), sign))[0] for m in (-_PROBE_M, _PROBE_M)]
        per_m = ((_luma(ends[1].i420) - _luma(ends[0].i420)) / (2 * _PROBE_M))[_road(truth[0])]
        error = (_luma(methods["degraded"][0]) - _luma(truth[0].i420))[_road(truth[0])]
        if per_m.any():
            found["bias mm"].append(np.array([1000 * (error @ per_m) / (per_m @ per_m)]))
    return {name: float(np.concatenate(values).mean()) for name, values in found.items()}


def measure_rates(takes: list[Take], offset: Offset, turns: int = 3) -> dict[str, float]:
    """Camera pairs a CPU-second, with degraded depth. Each call has another drive, so none finds it in near cache."""
    rng, last = np.random.default_rng(0), _FRAMES - 1
    poses = [take.pose(offset, (-1.0) ** number) for number, take in enumerate(takes)]
    episodes = [ReprojectiveSimulator(take.drive).episode(rng) for take in takes]
    peers = [OpenCvReprojector(take.drive) for take in takes]
    calls: dict[str, Callable[[int], object]] = {
        "ours": lambda i: episodes[i].render(last, poses[i]),
        "opencv": lambda i: peers[i].render(last, (last - 1, last - 2), poses[i], episodes[i].errors.field_at(0)),
    }
    rates = defaultdict(list)
    for _ in range(turns):
        for name, call in calls.items():
            start_s = time.process_time()
            for i in range(len(takes)):
                call(i)
            rates[name].append(len(takes) / (time.process_time() - start_s))
    return {name: float(np.median(values)) for name, values in rates.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenes", type=int, default=40, help="how many random scenes to render (default: 40)")
    scenes = parser.parse_args().scenes
    if not 1 <= scenes <= 100:
        parser.error("--scenes must be from 1 to 100")
    cv2.setNumThreads(1)
    with tempfile.TemporaryDirectory() as folder:
        takes = [render(Path(folder), number) for number in range(scenes)]
        print("| Ahead m | Sideways m | Yaw deg | Unmoved | Exact depth | Degraded | OpenCV | Bias mm |")
        print("|---" * 8 + "|")
        for offset in OFFSETS:
            row = measure_errors(takes, offset)
            cells = [
                f"{row[name]:.1f} ({row[name + ' road']:.1f})" for name in ("unmoved", "exact", "degraded", "opencv")
            ]
            print("|", " | ".join([*map(str, offset), *cells, f"{row['bias mm']:+.1f}"]), "|")
        print("\n| Ahead m | Sideways m | Yaw deg | Pairs a second | NumPy and OpenCV |\n" + "|---" * 5 + "|")
        for offset in TIMED_OFFSETS:
            rates = measure_rates(takes, offset)
            print("|", " | ".join([*map(str, offset), f"{rates['ours']:,.0f}", f"{rates['opencv']:,.0f}"]), "|")


if __name__ == "__main__":
    main()
