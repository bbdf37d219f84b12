"""The held-out clips that a world model is scored on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from selfdrive_e2e.drives.drive import Array, Drive
from selfdrive_e2e.drives.frames import Pictures
from selfdrive_e2e.drives.i420 import seen_as_in
from selfdrive_e2e.drives.track import Clip, clips_of
from selfdrive_e2e.trainer.models.world_config import CONTEXT_FRAMES
from selfdrive_e2e.trainer.sim.situation import ANCHOR_POSES
from selfdrive_e2e.trainer.world_model.dream import Dream, Sampling
from selfdrive_e2e.trainer.world_model.evaluation.pose_net import NEAR_POINT
from selfdrive_e2e.trainer.world_model.footage import Footage
from selfdrive_e2e.trainer.world_model.model import WorldModel
from selfdrive_e2e.trainer.world_model.scenes import Scenes

STEPS = 25  # 5 s
FRAMES = CONTEXT_FRAMES + STEPS + ANCHOR_POSES
MIN_SPEED_MPS = 8.0


@dataclass(frozen=True)
class Take:
    """The first `FRAMES` of a clip."""

    drive: Drive
    clip: Clip

    def label(self, name: str) -> Array:
        return self.drive.arrays[name][self.clip.frames[:FRAMES]]

    def on_a_road(self) -> bool:
        road = "road_prob" not in self.drive.arrays or not (self.label("road_prob") < 0.5).any()
        return bool(road and self.label("speed_mps").min() > MIN_SPEED_MPS)

    def between_lines(self) -> bool:
        """Whether a lane position can be read at all."""
        labelled = {"lane_line_probs", "lane_lines", "lane_change"} <= self.drive.arrays.keys()
        return bool(self.on_a_road() and labelled and self.label("lane_line_probs")[:, 1:3].mean(axis=0).min() > 0.8)

    def keeps_lane(self) -> bool:
        if not self.between_lines() or self.label("lane_change")[:, 0].any():
            return False
        return bool(np.ptp(self.label("lane_lines")[CONTEXT_FRAMES:, 1:3, NEAR_POINT, 0].mean(axis=1)) < 1.0)

    def changes_lane(self) -> bool:
        """With the whole change between the first frame and the last."""
        state = self.label("lane_change")[:, 0] if self.between_lines() else np.zeros(1)
        return bool(state[0] == 0 and state[-1] == 0 and state.any())


def takes_of(drives: Sequence[Drive], wanted: Callable[[Take], bool], limit: int) -> list[Take]:
    """A long clip gives several, whose dreamt parts do not overlap."""
    takes = (
        Take(drive, clip.part(first))
        for drive in drives
        for clip in clips_of(drive)
        for first in range(0, len(clip.frames) - FRAMES + 1, STEPS)
    )
    return list(islice(filter(wanted, takes), limit))


class Studio:
    """Some takes, their recorded pictures (count, FRAMES, 2, ...), and a world model to dream them again."""

    def __init__(self, model: WorldModel, takes: Sequence[Take], sampling: Sampling, frames: int = FRAMES) -> None:
        self.model, self.takes, self.sampling = model, takes, sampling
        sources = [(Pictures(take.drive, model.cameras), take.clip.frames[:frames]) for take in takes]
        self.pictures = np.array([[pictures.frame(frame) for frame in shown] for pictures, shown in sources])
        self.latents = model.tokenizer.encode(self.pictures)
        footage = [Footage.of_clip(t.drive, t.clip, z) for t, z in zip(takes, self.latents, strict=True)]
        self.scenes = Scenes(footage, [0] * len(takes))

    def decode(self, latents: Array) -> Array:
        """Of one frame for each take, as its sensors would show it."""
        return seen_as_in(self.model.tokenizer.decode(latents), self.pictures[:, 0])

    def dream(self, context: int) -> Dream:
        """One that has seen the first `context` frames. All have the same noise, so that they can be compared."""
        dream = Dream(self.model, self.sampling)
        for step in range(context):
            dream.see(self.scenes.recorded(step))
        return dream
