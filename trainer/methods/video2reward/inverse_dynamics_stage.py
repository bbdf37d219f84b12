"""Train the inverse-dynamics model's head on the frozen extractor's features."""

from collections.abc import Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Annotated

import numpy as np
from pydantic import Field
from torch import Tensor, nn

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.drives.track import clips_of, relative
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.trainer.data.feature_cache import MIRRORED
from selfdrive_e2e.trainer.data.runs import runs_of
from selfdrive_e2e.trainer.data.selection import Needs, Selection
from selfdrive_e2e.trainer.data.shards import Shard, drives_of
from selfdrive_e2e.trainer.engine.config import (
    BatchSize,
    Cache,
    LearningRate,
    LossWeights,
    Role,
    StageConfig,
    Steps,
)
from selfdrive_e2e.trainer.engine.feed import stored_drives
from selfdrive_e2e.trainer.engine.run import Run
from selfdrive_e2e.trainer.engine.stage import Batch, Stage
from selfdrive_e2e.trainer.methods.video2reward.infractions import STEPS
from selfdrive_e2e.trainer.methods.video2reward.inverse_dynamics import InverseDynamics
from selfdrive_e2e.trainer.stages.features import FeatureRunStage, Features
from selfdrive_e2e.trainer.storage.checkpoint import load_extractor

HELD_OUT_SAMPLES = 2048


class Config(StageConfig):
    NEEDS = Needs(clip_frames=STEPS + 1)
    CACHE_NAME = "features"
    LOSS_WEIGHTS = MappingProxyType({"x": 0.2, "y": 1.0, "course": 20.0, "speed": 0.3})  # in a pose's order

    init: Annotated[Path | None, Role.START] = Field(None, description="the policy whose extractor it sees through")
    steps: Steps = 1500
    batch_size: BatchSize = 64
    lr: LearningRate = 1e-3
    loss_weights: LossWeights = Field(default_factory=dict)
    cache: Cache = None


def build(run: Run[Config]) -> Stage:
    architecture = run.start(drives := stored_drives(run.config))
    with run.building():
        model = InverseDynamics(architecture)
    if run.resumed:
        run.restore(model)
    elif run.init is None:
        raise InputError("the inverse-dynamics model sees through a trained extractor: give it with --init")
    else:
        model.extractor.load_state_dict(load_extractor(run.init).state_dict())
    return InverseDynamicsStage(model, drives, run)


class InverseDynamicsStage(FeatureRunStage["_Clips"]):
    def __init__(self, model: InverseDynamics, drives: Selection, run: Run[Config]) -> None:
        self.model, features = model, Features(model.extractor, run.config.cache_folder, run.device)
        super().__init__(features, _Clips, drives, run, (HELD_OUT_SAMPLES, 256))

    def losses(self, model: nn.Module, batch: Batch) -> Mapping[str, Tensor]:
        errors = (model(batch["features"], batch["track"][:, 0, 3]) - batch["track"]).abs()
        total = (errors @ errors.new_tensor(list(self._config.weights.values()))).mean()
        return {"total": total, "ahead_m": errors[:, 1:, 0].mean(), "aside_m": errors[:, 1:, 1].mean()}


class _Clips:
    def __init__(self, shard: Shard, entries: Array) -> None:
        drives, tracks = drives_of(shard), []
        for drive in drives:
            tracks.append(np.full((len(drive), 4), np.nan))
            for clip in clips_of(drive):
                tracks[-1][clip.frames] = clip.track[: len(clip.frames)]
        self._poses, self._features, runs = np.concatenate(tracks), entries["features"], runs_of(drives, STEPS + 1)
        self._runs = runs[(np.isfinite(self._poses[:, 0]) & ~entries["blank"].any(axis=0))[runs].all(axis=1)]
        if not len(self._runs):
            raise InputError(f"no clip of {drives[0].path} or the drives with it holds {STEPS + 1} frames")

    def __len__(self) -> int:
        return 2 * len(self._runs)

    def read(self, samples: Array) -> dict[str, Array]:
        view, index = np.divmod(samples, len(self._runs))
        rows = self._runs[index]
        track = relative(self._poses[rows], self._poses[rows[:, :1]])
        track[view == MIRRORED] *= [1, -1, -1, 1]
        features = self._features[view[:, None], rows[:, 1:]]
        return {"features": features.astype(np.float32), "track": track.astype(np.float32)}
