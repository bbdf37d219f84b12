"""Train Video2Reward's head on the infraction scores of expert and non-expert clips."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Annotated

import numpy as np
import torch
from pydantic import Field
from torch import Tensor, nn
from torch.nn import functional as F

from selfdrive_e2e.drives.drive import LOG_SHAPES, Array
from selfdrive_e2e.trainer.data.pretrained import DINOV2
from selfdrive_e2e.trainer.data.sampling import spread_batches, step_samples
from selfdrive_e2e.trainer.data.selection import Needs, Selection
from selfdrive_e2e.trainer.engine.config import (
    BatchSize,
    Cache,
    Dinov2,
    LearningRate,
    LossWeights,
    Preset,
    Role,
    ShardFrames,
    StageConfig,
    Steps,
)
from selfdrive_e2e.trainer.engine.feed import stored_drives
from selfdrive_e2e.trainer.engine.run import Run
from selfdrive_e2e.trainer.engine.stage import Batch, Stage
from selfdrive_e2e.trainer.methods.video2reward.clip_cache import ClipCache
from selfdrive_e2e.trainer.methods.video2reward.infractions import STEPS, rank_correlation
from selfdrive_e2e.trainer.methods.video2reward.reward import TOKEN_SHAPE, RewardHead
from selfdrive_e2e.trainer.storage.checkpoint import load_stage

HELD_OUT_CLIPS = 640


class Config(StageConfig):
    NEEDS = Needs(tuple(LOG_SHAPES), STEPS + 1)
    CACHE_NAME = "tokens"
    LOSS_WEIGHTS = MappingProxyType({"score": 1.0, "moments": 2.0})

    tokenizer: Annotated[Path | None, Role.TEACHER] = Field(
        None, description="see half the clips through it, to judge the world model's video too"
    )
    simulator: Annotated[Path | None, Role.TEACHER] = Field(
        None, description="a world model: also learn from its video of other manoeuvres"
    )
    steps: Steps = 1500
    batch_size: BatchSize = 32
    lr: LearningRate = 1e-3
    shard_frames: ShardFrames = 100_000
    preset: Preset = None
    loss_weights: LossWeights = Field(default_factory=dict)
    cache: Cache = None
    dinov2: Dinov2 = DINOV2


def build(run: Run[Config]) -> Stage:
    config, drives = run.config, stored_drives(run.config).with_world_log()
    architecture = run.start(drives)
    head = load_stage(run.init, "reward", RewardHead) if run.init else RewardHead()
    cameras = architecture.narrow, architecture.wide
    cache = ClipCache(config.cache_folder, config.dinov2, cameras, run.device, config.tokenizer, config.simulator)
    return RewardStage(head, cache, drives, run)


class RewardStage(Stage):
    def __init__(self, head: RewardHead, cache: ClipCache, drives: Selection, run: Run[Config]) -> None:
        self.model, self._config = head, run.config
        self._held_out = cache.clips(list(drives.scored.items()), training=False)
        self._train = run.feed.loading(lambda shard: cache.clips(shard, training=True), cache.prepare)

    def batch(self, step: int) -> Mapping[str, Array]:
        train = self._train.at(step)
        return _stacked(train, step_samples(self._config.seed, step, self._config.batch_size, len(train)))

    def held_out_batches(self) -> Iterator[Mapping[str, Array]]:
        """One batch, since a rank correlation is no mean."""
        return (
            _stacked(self._held_out, s) for s in spread_batches(len(self._held_out), HELD_OUT_CLIPS, HELD_OUT_CLIPS)
        )

    def losses(self, model: nn.Module, batch: Batch) -> Mapping[str, Tensor]:
        # Few clips are soon learned by heart, so half have their tokens mirrored, and all lose half their channels.
        tokens, wanted, half = batch["tokens"].clone(), batch["moments"].clone(), len(batch["score"]) // 2
        tokens[:half], wanted[:half, :, 3] = tokens[:half].flip(3), -wanted[:half, :, 3]
        score, moments = model(tokens.float() * F.dropout(wanted.new_ones(len(tokens), 1, 1, 1, TOKEN_SHAPE[2]), 0.5))
        error, detail = (score - batch["score"]).abs().mean(), (moments - wanted).abs().mean()
        weights = self._config.weights
        return {"total": weights["score"] * error + weights["moments"] * detail, "score_error": error}

    def metrics(self, model: nn.Module, batch: Batch) -> Mapping[str, Tensor]:
        score, true = torch.cat([model(part)[0] for part in batch["tokens"].split(64)]), batch["score"]
        return {
            "score_error": (score - true).abs(),
            "rank_correlation": torch.tensor(rank_correlation(score.cpu().numpy(), true.cpu().numpy())),
            "clips": torch.tensor(float(len(true))),
        }


def _stacked(clips: list[Array], samples: Array) -> dict[str, Array]:
    return {name: np.stack([clips[sample][name] for sample in samples]) for name in ("tokens", "score", "moments")}
