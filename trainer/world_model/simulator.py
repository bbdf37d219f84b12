"""The world model as on-policy training's simulator, and as its teacher. Either works without the other."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np
import torch

from selfdrive_e2e.drives.drive import Array, Drive
from selfdrive_e2e.drives.frames import GAP_S, Pictures
from selfdrive_e2e.drives.i420 import seen_as_in
from selfdrive_e2e.drives.track import Start
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.trainer.data.selection import fingerprint
from selfdrive_e2e.trainer.sim.situation import Situation
from selfdrive_e2e.trainer.storage.checkpoint import checkpoint_hash, read_info
from selfdrive_e2e.trainer.world_model.dream import Dream, Sampling
from selfdrive_e2e.trainer.world_model.footage import Footage
from selfdrive_e2e.trainer.world_model.latent_cache import LatentCache
from selfdrive_e2e.trainer.world_model.model import WorldModel
from selfdrive_e2e.trainer.world_model.scenes import Scenes
from selfdrive_e2e.trainer.world_model.storage import load_world_model, world_configs

# A policy needs tens of thousands of frames, and needs the lines in the right place more than it needs texture.
ROLLOUT_SAMPLING = Sampling(euler_steps=2, temperature=0.5, context_frames=2, detail=0.0)
# A far anchor would let the dreamt road wander from the recorded one, which the labels steer for.
PICTURE_ANCHOR_STEPS = 2
_MAPPED_DRIVES = 512  # each keeps a file open


@dataclass
class WorldSimulator:
    """A `Simulator` and a `SeeingTeacher`. Recorded frames are encoded when first needed, and kept under `cache`."""

    model: WorldModel
    cache: Path
    sampling: Sampling = ROLLOUT_SAMPLING
    _latents: dict[Path, Array] = field(default_factory=dict, init=False)

    NEEDS = ()
    RANGE_M = 4.0

    def begin(self, starts: Sequence[Start], rng: np.random.Generator) -> "GeneratedViews":
        dream = Dream(self.model, self.sampling, int(rng.integers(1 << 62)))
        first = [Pictures(start.drive, self.model.cameras).frame(start.clip.frames[start.index]) for start in starts]
        return GeneratedViews(self.model, self._scenes(starts), dream, np.array(first))

    def watch(self, starts: Sequence[Start]) -> "Watcher":
        return Watcher(self.model, self._scenes(starts), Dream(self.model, self.sampling))

    def _scenes(self, starts: Sequence[Start]) -> Scenes:
        footage = [Footage.of(start.drive, start.clip, self._latents_of(start.drive)) for start in starts]
        return Scenes(footage, [start.index for start in starts])

    @cached_property
    def _latent_cache(self) -> LatentCache:
        return LatentCache(self.model.tokenizer, self.model.cameras, self.cache)

    def _latents_of(self, drive: Drive) -> Array:
        if drive.path not in self._latents:
            # A deleted file keeps its space on disk for as long as it is mapped.
            self._latents = {path: latents for path, latents in self._latents.items() if path.exists()}
            if len(self._latents) >= _MAPPED_DRIVES:
                del self._latents[next(iter(self._latents))]
            self._latents[drive.path] = self._latent_cache.latents(drive, fingerprint(drive))
        return self._latents[drive.path]


@dataclass(frozen=True)
class StoredWorld:
    """A `WorldSimulator` by its file, which each actor reads for itself: gigabytes of weights are never sent."""

    path: Path
    checksum: str
    cache: Path

    @classmethod
    def at(cls, path: Path, cache: Path) -> Self:
        world_configs(path, read_info(path))
        return cls(path.resolve(), checkpoint_hash(path), cache.resolve())

    def load(self, device: torch.device) -> WorldSimulator:
        if checkpoint_hash(self.path) != self.checksum:
            raise InputError(f"{self.path} has changed since this run began: give a copy that nothing writes to")
        return WorldSimulator(load_world_model(self.path).to(device), self.cache)


class GeneratedViews:
    """The first frame is dreamt from the recorded one of the same moment, and every later one from dreams.

    What lies beyond the sensors in the `first` recorded pictures stays black, which is how a policy knows it.
    """

    def __init__(self, model: WorldModel, scenes: Scenes, dream: Dream, first: Array) -> None:
        self.range_m = np.full(len(scenes), WorldSimulator.RANGE_M)
        self._model, self._scenes, self._dream, self._first = model, scenes, dream, first
        dream.see(scenes.recorded(0))

    def render(self, step: int, poses: Array, alive: Array) -> Array:
        shot = self._dream.draw(self._scenes.moved(step, poses), self._scenes.anchor(step, PICTURE_ANCHOR_STEPS))
        self._dream.see(shot)
        return seen_as_in(self._model.tokenizer.decode(shot.latents), self._first)


class Watcher:
    def __init__(self, model: WorldModel, scenes: Scenes, dream: Dream) -> None:
        self._model, self._scenes, self._dream, self._step = model, scenes, dream, 0

    def see(self, step: int, poses: Array, pictures: Array) -> None:
        self._step = step
        self._dream.see(self._scenes.moved(step, poses).showing(self._model.tokenizer.encode(pictures)))

    def plan(self, situation: Situation) -> Array:
        anchor = self._scenes.anchor(self._step, np.round(situation.anchor_s / GAP_S).astype(int))
        return self._dream.plan(situation, anchor.without(np.asarray(np.isnan(situation.anchor).any(axis=(1, 2)))))
