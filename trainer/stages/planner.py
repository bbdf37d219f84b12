"""Train the Plan Model, the teacher of on-policy training."""

from collections.abc import Iterator, Mapping
from types import MappingProxyType

import numpy as np
import torch
from pydantic import Field
from torch import Tensor, nn

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.drives.track import clips_of
from selfdrive_e2e.trainer.data.sampling import spread_batches, step_rng, step_samples
from selfdrive_e2e.trainer.data.selection import Needs, Selection
from selfdrive_e2e.trainer.data.shards import drives_of
from selfdrive_e2e.trainer.engine.config import (
    BatchSize,
    LearningRate,
    LossWeights,
    Preset,
    StageConfig,
    Steps,
)
from selfdrive_e2e.trainer.engine.feed import stored_drives
from selfdrive_e2e.trainer.engine.run import Run
from selfdrive_e2e.trainer.engine.stage import Batch, Stage
from selfdrive_e2e.trainer.sim.situation import CURVATURE, HISTORY_POSES, Y
from selfdrive_e2e.trainer.sim.stretches import ANCHOR_S
from selfdrive_e2e.trainer.teachers.plan_batches import PlanBatches
from selfdrive_e2e.trainer.teachers.plan_model import CHOICE_WEIGHT, PlanModel, mean_plan, plan_losses
from selfdrive_e2e.trainer.teachers.recovery import distance_after_recovery
from selfdrive_e2e.trainer.teachers.storage import load_planner

HELD_OUT_SAMPLES = 2048
RECOVERY_TRACKS = 256
_AT_2_S, _AT_ACTION = 14, 6  # 1.9 s and 0.35 s


class Config(StageConfig):
    NEEDS = Needs(("plan",), HISTORY_POSES, expert=True, pictures=False)
    LOSS_WEIGHTS = MappingProxyType({"plan_choice": CHOICE_WEIGHT})

    steps: Steps = 3000
    batch_size: BatchSize = 256
    lr: LearningRate = 2e-3
    preset: Preset = None
    loss_weights: LossWeights = Field(default_factory=dict)


def build(run: Run[Config]) -> Stage:
    architecture = run.start(drives := stored_drives(run.config))
    with run.building():
        planner = load_planner(run.init) if run.init else PlanModel(architecture)
    return PlannerStage(planner, drives, run)


class PlannerStage(Stage):
    stateless_batches = True

    def __init__(self, planner: PlanModel, drives: Selection, run: Run[Config]) -> None:
        self.model, self._config = planner, run.config
        self._train = run.feed.loading(lambda shard: PlanBatches(drives_of(shard)))
        self._held_out = PlanBatches(list(drives.scored.values()))
        self._tracks = [clip.track for drive in drives.scored.values() for clip in clips_of(drive)][:RECOVERY_TRACKS]

    def batch(self, step: int) -> Mapping[str, Array]:
        train = self._train.at(step)
        samples = step_samples(self._config.seed, step, self._config.batch_size, len(train))
        return train.augmented(samples, step_rng(self._config.seed, step))

    def held_out_batches(self) -> Iterator[Mapping[str, Array]]:
        (samples,) = spread_batches(len(self._held_out), HELD_OUT_SAMPLES, HELD_OUT_SAMPLES)
        unanchored = self._held_out.plain(samples, None)["cues"]
        yield self._held_out.plain(samples, ANCHOR_S) | {"unanchored_cues": unanchored}

    def losses(self, model: nn.Module, batch: Batch) -> Mapping[str, Tensor]:
        return plan_losses(model(batch["cues"], batch["present"]), batch["plan"], self._config.weights["plan_choice"])

    def metrics(self, model: nn.Module, batch: Batch) -> Mapping[str, Tensor]:
        assert isinstance(model, PlanModel)
        found = dict(self.losses(model, batch))
        for prefix in ("", "unanchored_"):
            error = (mean_plan(model(batch[f"{prefix}cues"], batch["present"])) - batch["plan"]).abs()
            found[f"{prefix}plan_y_2s_m"] = error[:, _AT_2_S, Y]
            found[f"{prefix}lateral_accel_mps2"] = error[:, _AT_ACTION, CURVATURE] * batch["present"][:, 0] ** 2
            distances_m = distance_after_recovery(model, self._tracks, ANCHOR_S, anchored=not prefix)
            found[f"{prefix}recovery_error_m"] = torch.from_numpy(np.asarray(distances_m))
        return found
