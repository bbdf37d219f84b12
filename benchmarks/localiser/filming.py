"""Film generated drives as a dashcam would: through a lens, a bonnet, noise and H.264."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import av
import cv2
import numpy as np

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.geometry import Camera
from selfdrive_e2e.roadgen.encounters import random_encounter
from selfdrive_e2e.roadgen.episode import Episode, random_episode
from selfdrive_e2e.roadgen.rig import Sensor
from selfdrive_e2e.roadgen.rng import SceneRng
from selfdrive_e2e.roadgen.scene import Moment

RATE_HZ = 20
_AHEAD_OF_AXLE_M = 1.6


@dataclass(frozen=True)
class Dashcam:
    """It shows what lies at an angle `a` from its axis `focal_px * tan(straightness * a) / straightness` out."""

    camera: Camera
    straightness: float = 1.0  # 1 is a pinhole, 0.5 is stereographic, and near 0 is a fisheye

    def angles_rad(self, radii_px: Array) -> Array:
        return np.asarray(np.arctan(self.straightness * radii_px / self.camera.focal_px) / self.straightness)


def drive_of(seed: int, steps: int) -> Episode:
    """Every fourth seed is an encounter, in which the car may stop."""
    rng = SceneRng(f"localiser {seed}")
    while not (episode := (random_encounter if seed % 4 == 3 else random_episode)(rng, steps)).has_road:
        pass
    return episode


def manoeuvring(episode: Episode, speeds_mps: Array, curvatures: Array) -> Episode:
    """Its scene with no traffic, driven as given at each step. The generator itself has no junctions, nor reverse."""
    headings_rad = np.cumsum(speeds_mps * curvatures) / RATE_HZ
    forward = np.exp(1j * headings_rad)
    places_m = np.cumsum(speeds_mps * forward) / RATE_HZ + _AHEAD_OF_AXLE_M * forward
    first, road = episode.rendered.start, episode.scene.road
    s, d = episode.trip.s[first] + 10 + places_m.real, episode.trip.d[first] + places_m.imag - places_m.imag.mean()
    poses = episode.rig.world_from_camera(road, s, d, headings_rad[:, None] * [0, 0, 1])
    trip = replace(episode.trip, s=s, speed_mps=speeds_mps)
    return replace(episode, trip=trip, vehicles=[], world_from_camera=poses, rendered=range(len(s)))


def junctions(episode: Episode, steps: int) -> Episode:
    """It slows from 8 to 4 m/s for a right angle, to the left and the right by turns, every 12 s."""
    phase = np.arange(steps) / (12 * RATE_HZ)
    turning = np.clip(2.0 - 8 * np.abs(phase % 1 - 0.5), 0, 1)
    return manoeuvring(episode, 6 + 2 * np.cos(2 * np.pi * phase), 0.08 * turning * (-1) ** np.floor(phase))


def film(path: Path, episode: Episode, dashcam: Dashcam) -> None:
    with av.open(f"file:{path}", "w") as container:
        options = {"crf": "23", "preset": "veryfast", "threads": "1"}
        stream: Any = container.add_stream("libx264", rate=RATE_HZ, options=options)
        stream.width, stream.height = dashcam.camera.width, dashcam.camera.height
        for number, grey in enumerate(pictures(episode, dashcam)):
            frame = av.VideoFrame.from_ndarray(grey, "gray").reformat(format="yuv420p")
            frame.pts = number
            container.mux(stream.encode(frame))
        container.mux(stream.encode(None))


def pictures(episode: Episode, dashcam: Dashcam) -> Iterator[Array]:
    drawn, bend = dashcam.camera, None
    if dashcam.straightness != 1:
        drawn, bend = _pinhole_behind(dashcam)
    whole = Sensor()  # Some rigs black out all but the middle of the view, which no dashcam does.
    sensor = replace(
        episode.rig.narrow, half_width_tan=whole.half_width_tan, up_tan=whole.up_tan, down_tan=whole.down_tan
    )
    for step in episode.rendered:
        vehicles = [vehicle.posed(step, episode.scene.appearance.darkness > 0) for vehicle in episode.vehicles]
        moment = Moment(episode.trip.s[step], episode.trip.speed_mps[step], vehicles=vehicles, frame=step)
        pose = episode.world_from_camera[step]
        grey = episode.scene.render(drawn, sensor, pose, moment).i420[: drawn.height]
        yield grey if bend is None else cv2.remap(grey, bend[..., 0], bend[..., 1], cv2.INTER_LINEAR)


def _pinhole_behind(dashcam: Dashcam) -> tuple[Camera, Array]:
    """A pinhole that sees all that the lens does, and where in its picture each of the lens's pixels looks."""
    camera = dashcam.camera
    offsets = np.mgrid[: camera.height, : camera.width][::-1].transpose(1, 2, 0) - (camera.cx, camera.cy)
    radii_px = np.maximum(np.linalg.norm(offsets, axis=2, keepdims=True), 1e-6)
    rays = offsets / radii_px * np.tan(dashcam.angles_rad(radii_px))
    width, height = (4 * int(np.abs(rays[..., axis]).max() * camera.focal_px / 2 + 2) for axis in (0, 1))
    drawn = Camera.centred(width, height, camera.focal_px)
    return drawn, (rays * drawn.focal_px + (drawn.cx, drawn.cy)).astype(np.float32)
