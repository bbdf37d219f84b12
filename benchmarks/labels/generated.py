"""Generated drives, filmed by a dashcam that records H.264, and labelled with their true poses."""

import io
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import av
import numpy as np

from selfdrive_e2e.benchmarks.labels.scores import Samples, depth_samples, lane_samples, lead_samples
from selfdrive_e2e.drives.drive import REQUIRED, Array
from selfdrive_e2e.drives.frames import warped_i420
from selfdrive_e2e.drives.importing.depth import estimate_depth
from selfdrive_e2e.drives.labelling.labeller import label_frames
from selfdrive_e2e.drives.labelling.tracking import Detect
from selfdrive_e2e.drives.labelling.view import Views, view_camera
from selfdrive_e2e.frames import Frame
from selfdrive_e2e.geometry import Camera
from selfdrive_e2e.preprocess import Warper
from selfdrive_e2e.roadgen.encounters import random_encounter
from selfdrive_e2e.roadgen.episode import Episode, random_episode
from selfdrive_e2e.roadgen.generate import DriveSpec, render_episode, stacked
from selfdrive_e2e.roadgen.rng import SceneRng
from selfdrive_e2e.roadgen.scene import Moment
from selfdrive_e2e.trainer.presets import SMALL

DASHCAM = Camera.centred(768, 432, 665.0)  # 60 degrees
CAMERAS = SMALL.narrow, SMALL.wide
_STEPS_A_FRAME = 4


def samples(episode: Episode, detect: Detect | None) -> Samples:
    truth, arrays, views = filmed(episode)
    height_m, lead = float(truth["camera_height_m"][0]), truth["leads"][:, 0, 0]
    labelled = label_frames(arrays, views, height_m, detect)
    found = arrays | labelled.arrays
    depths = {
        "imported": estimate_depth(found, CAMERAS, height_m, boards=labelled.boards),
        "road alone": estimate_depth(found, CAMERAS, height_m, road_only=True),
    }
    return (
        lead_samples(found, lead[:, 0], lead[:, 2]) | lane_samples(found, truth) | depth_samples(depths, truth, CAMERAS)
    )


def episode_of(seed: int, number: int, frames: int) -> Episode:
    """Every other one has something to brake for. The two cameras share one sensor and one aim."""
    rng, steps = SceneRng(f"labels {seed} {number}"), frames * _STEPS_A_FRAME
    episode = random_encounter(rng, steps) if number % 2 else random_episode(rng, steps)
    return replace(episode, rig=replace(episode.rig, wide=episode.rig.narrow, wide_from_device_rad=(0.0, 0.0, 0.0)))


def filmed(episode: Episode, camera: Camera = DASHCAM) -> tuple[dict[str, Array], dict[str, Array], Views]:
    """The true drive; the drive as import would have it before labelling; and the views."""
    truth = stacked(list(render_episode(episode, DriveSpec(CAMERAS, 0, 1, 1, depth=True, version=1), 0)))
    frames = [Frame.from_i420(i420, camera) for i420 in _through_h264(_pictures(episode, camera), camera)]
    view = view_camera(camera, np.eye(3))
    narrow, wide, pictures = (
        np.array([warped_i420(warper, frame, np.eye(3)) for frame in frames])
        for warper in map(Warper, (*CAMERAS, view))
    )
    return (
        truth,
        {name: truth[name] for name in (*REQUIRED, "plan")} | {"narrow": narrow, "wide": wide},
        Views(view, pictures),
    )


def _pictures(episode: Episode, camera: Camera) -> Iterator[Array]:
    for step in episode.rendered[::_STEPS_A_FRAME]:
        vehicles = [vehicle.posed(step, episode.scene.appearance.darkness > 0) for vehicle in episode.vehicles]
        moment = Moment(episode.trip.s[step], episode.trip.speed_mps[step], vehicles=vehicles, frame=step)
        yield episode.scene.render(camera, episode.rig.narrow, episode.world_from_camera[step], moment).i420


def _through_h264(pictures: Iterator[Array], camera: Camera) -> list[Array]:
    file = io.BytesIO()
    with av.open(file, "w", format="mp4") as container:
        stream: Any = container.add_stream(
            "libx264", rate=20, options={"crf": "23", "preset": "veryfast", "threads": "1"}
        )
        stream.width, stream.height = camera.width, camera.height
        for i420 in pictures:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(i420, "yuv420p")))
        container.mux(stream.encode(None))
    file.seek(0)
    with av.open(file, "r") as container:
        return [frame.to_ndarray() for frame in container.decode(video=0)]
