"""Train Video2Reward's head on the infraction scores of expert and non-expert clips."""

import hashlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Annotated

import numpy as np
import torch
from pydantic import Field
from torch import Tensor, nn
from torch.nn import functional as F

from selfdrive_e2e.drives.drive import LOG_SHAPES, Array, Drive
from selfdrive_e2e.drives.frames import Cameras, Pictures
from selfdrive_e2e.drives.track import clips_of
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.jobs.progress import Progress
from selfdrive_e2e.trainer.data.pretrained import DINOV2
from selfdrive_e2e.trainer.data.sampling import spread_batches, step_samples
from selfdrive_e2e.trainer.data.selection import Needs, Selection
from selfdrive_e2e.trainer.data.shards import Shard
from selfdrive_e2e.trainer.data.stored_arrays import store_array, stored_array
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
from selfdrive_e2e.trainer.methods.video2reward.infractions import STEPS, infractions, rank_correlation
from selfdrive_e2e.trainer.methods.video2reward.reward import FRAMES, TOKEN_SHAPE, Backbone, RewardHead
from selfdrive_e2e.trainer.storage.checkpoint import load_stage
from selfdrive_e2e.trainer.teachers.rails.log import WorldLogs
from selfdrive_e2e.trainer.world_model.storage import load_tokenizer
from selfdrive_e2e.trainer.world_model.tokenizer import Tokenizer

HELD_OUT_CLIPS = 640
_ENTRY = np.dtype(
    [
        ("tokens", np.float16, (len(FRAMES), *TOKEN_SHAPE)),
        ("score", np.float32),
        ("moments", np.float32, (len(FRAMES), 4)),
    ]
)


class Config(StageConfig):
    NEEDS = Needs(tuple(LOG_SHAPES), STEPS + 1)
    CACHE_NAME = "tokens"
    LOSS_WEIGHTS = MappingProxyType({"score": 1.0, "moments": 2.0})

    tokenizer: Annotated[Path | None, Role.TEACHER] = Field(
        None, description="see half the clips through it, to judge the world model's video too"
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
    tokenizer = load_tokenizer(config.tokenizer) if config.tokenizer else None
    architecture = run.start(drives)
    head = load_stage(run.init, "reward", RewardHead) if run.init else RewardHead()
    cameras = architecture.narrow, architecture.wide
    return RewardStage(head, ClipCache(config.cache_folder, config.dinov2, cameras, tokenizer, run.device), drives, run)


class ClipCache:
    """The tokens and true scores of a drive's clips. With a tokenizer, every other training clip is seen through it."""

    def __init__(
        self, root: Path, dinov2: str, cameras: Cameras, tokenizer: Tokenizer | None, device: torch.device
    ) -> None:
        self._backbone, self._cameras = Backbone(dinov2, device), cameras
        self._tokenizer = tokenizer.to(device) if tokenizer else None
        digest = hashlib.sha256(repr((dinov2, cameras)).encode())
        for value in tokenizer.state_dict().values() if tokenizer else ():
            digest.update(value.cpu().numpy().tobytes())
        self._folder = root / f"clips-{digest.hexdigest()[:16]}"

    def clips(self, shard: Shard, training: bool) -> list[Array]:
        progress, found = Progress("DINOv2 tokens", 0, len(shard), "drives", 1), list[Array]()
        for done, (fingerprint, drive) in enumerate(shard, 1):
            path = self._folder / f"{fingerprint}-{'mixed' if training else 'plain'}.npy"
            if (entries := stored_array(path, _ENTRY)) is None:
                entries = store_array(path, self._compute(drive, self._tokenizer if training else None))
                progress.update(done)
            found += list(np.array(entries))
        if not found:
            raise InputError(f"no clip of {shard[0][1].path} or the drives with it has {STEPS + 1} frames in one lane")
        return found

    def _compute(self, drive: Drive, tokenizer: Tokenizer | None) -> Array:
        logs, pictures, entries = WorldLogs.of([drive]), Pictures(drive, self._cameras), list[tuple[Array, ...]]()
        for clip in clips_of(drive):
            for first in range(0, len(clip.frames) - STEPS, STEPS):
                frames = clip.frames[first : first + STEPS + 1]
                if not logs.known[frames[0]] or drive.arrays["impulse_side"][frames].any():
                    continue
                true = infractions(logs[frames[:1]], clip.track[None, first : first + STEPS + 1])
                shown = np.array([pictures.frame(frame)[1] for frame in frames[FRAMES]])
                if tokenizer and len(entries) % 2:
                    shown = tokenizer.decode(tokenizer.encode(shown))
                moments = np.column_stack([true.graded[0], true.offsets_m[0].clip(-1.8, 1.8)])[FRAMES]
                entries.append((self._backbone.tokens(shown), true.score[0], moments))
        return np.array(entries, _ENTRY)


class RewardStage(Stage):
    def __init__(self, head: RewardHead, cache: ClipCache, drives: Selection, run: Run[Config]) -> None:
        self.model, self._config = head, run.config
        self._train = run.feed.loading(lambda shard: cache.clips(shard, training=True))
        self._held_out = cache.clips(list(drives.scored.items()), training=False)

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
