"""Film a dream beside the recording that it starts from."""

from collections.abc import Iterator
from pathlib import Path

import cv2
import numpy as np
import torch

from selfdrive_e2e.drives.drive import Array, Drive
from selfdrive_e2e.drives.frames import GAP_S, Pictures
from selfdrive_e2e.drives.i420 import seen_as_in
from selfdrive_e2e.drives.track import clips_of
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.jobs.progress import Progress
from selfdrive_e2e.replay import VideoWriter
from selfdrive_e2e.trainer.data.planes import planes_from_i420, rgb_from_planes
from selfdrive_e2e.trainer.models.world_config import CONTEXT_FRAMES
from selfdrive_e2e.trainer.sim.cars import SimulatedCars
from selfdrive_e2e.trainer.sim.situation import ANCHOR_POSES
from selfdrive_e2e.trainer.sim.stretches import ANCHOR_S
from selfdrive_e2e.trainer.world_model.dream import Dream, Sampling
from selfdrive_e2e.trainer.world_model.footage import Footage, Shots
from selfdrive_e2e.trainer.world_model.model import WorldModel
from selfdrive_e2e.trainer.world_model.scenes import Scenes
from selfdrive_e2e.trainer.world_model.steering import dream_along, dream_by_plan, eased_aside

DEFAULT_S = 5.0  # or less, where the clip ends sooner
_WIDTH_PX = 512  # of each camera in the video


def render_dream(
    out: Path,
    model: WorldModel,
    drive: Drive,
    *,
    clip_number: int,
    start_s: float,
    seconds: float | None,
    offset_m: float,
    by_plan: bool,
    sampling: Sampling,
    seed: int,
) -> None:
    """Up to 2 s of context, then the dream. It eases `offset_m` aside or, `by_plan`, starts there and drives itself."""
    clips = list(clips_of(drive))
    if not 0 <= clip_number < len(clips):
        raise InputError(f"{drive.path} has clips 0 to {len(clips) - 1}, and no clip {clip_number}")
    clip = clips[clip_number]
    known = int(np.isfinite(clip.track).all(axis=1).sum())
    now = min(round(start_s / GAP_S) + CONTEXT_FRAMES, len(clip.frames)) - 1  # the context's last frame
    if start_s / GAP_S >= len(clip.frames):
        raise InputError(
            f"clip {clip_number} lasts {len(clip.frames) * GAP_S:g} s, so it cannot start at {start_s:g} s"
        )
    spare = round(ANCHOR_S / GAP_S) + ANCHOR_POSES if by_plan else 0
    most_s = max(known - 1 - now - spare, 0) * GAP_S
    steps = max(round((min(DEFAULT_S, most_s) if seconds is None else seconds) / GAP_S), 1)
    if now + steps + spare >= known:
        remedy = "lower --seconds" if most_s else "choose an earlier --start-s, or a longer clip"
        raise InputError(f"clip {clip_number} knows its path well enough for only {most_s:g} s more: {remedy}")

    first = max(now + 1 - CONTEXT_FRAMES, 0)
    clip = clip.part(first)
    now, pictures = now - first, Pictures(drive, model.cameras)
    recorded = np.array([pictures.frame(frame) for frame in clip.frames[: now + steps + 2 * ANCHOR_POSES + spare]])
    scenes = Scenes([Footage.of_clip(drive, clip, model.tokenizer.encode(recorded))], [0])
    dream = Dream(model, sampling, seed)
    shots: Iterator[Shots]
    if by_plan:
        fleet = SimulatedCars(clip.track[None, now:], np.array([offset_m]), np.zeros(1), np.random.default_rng(seed))
        shots = dream_by_plan(dream, scenes, now, fleet, steps + 1)
    else:
        shots = dream_along(
            dream, scenes, now + 1, eased_aside(clip.track[None, now : now + steps + 1], offset_m)[:, 1:]
        )
    progress = Progress("dreamt frame", 0, steps + by_plan, "frames", 1)
    with VideoWriter(out, round(1 / GAP_S)) as video:
        for step in range(now + 1):
            dream.see(scenes.recorded(step))
            video.write(np.vstack([_row(recorded[step], "context"), _row(recorded[step], "recorded")]))
        for done, shot in enumerate(shots, 1):
            step = now + done - by_plan
            below = (
                _row(recorded[step], "recorded")
                if step < len(recorded)
                else _row(0 * recorded[0] + 128, "the clip has ended")
            )
            dreamt = seen_as_in(model.tokenizer.decode(shot.latents[0]), recorded[now])
            video.write(np.vstack([_row(dreamt, "dream"), below]))
            progress.update(done)


def _row(i420: Array, caption: str) -> Array:
    rgb = (255 * rgb_from_planes(planes_from_i420(torch.from_numpy(i420)))).byte().permute(0, 2, 3, 1).numpy()
    scale = _WIDTH_PX / rgb.shape[2]
    row = cv2.resize(np.hstack(list(rgb))[..., ::-1], None, fx=scale, fy=scale, interpolation=cv2.INTER_CUBIC)
    for colour, thickness in (((0, 0, 0), 3), ((255, 255, 255), 1)):
        cv2.putText(row, caption, (8, 20), cv2.FONT_HERSHEY_SIMPLEX, 0.55, colour, thickness, cv2.LINE_AA)
    return row
