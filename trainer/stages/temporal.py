"""The second stage, off-policy: imitate the recorded driver from the frozen extractor's features."""

from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
import torch
from pydantic import BaseModel, ConfigDict
from torch import Tensor, nn

from selfdrive_e2e.drives.drive import Array, Drive
from selfdrive_e2e.jobs.progress import Progress
from selfdrive_e2e.trainer.data.sampling import spread_batches, step_rng, step_samples
from selfdrive_e2e.trainer.data.selection import Selection
from selfdrive_e2e.trainer.data.temporal_batches import TemporalBatches
from selfdrive_e2e.trainer.engine import ranks
from selfdrive_e2e.trainer.engine.run import Run, Settings
from selfdrive_e2e.trainer.engine.shards import Shards, drives_of
from selfdrive_e2e.trainer.engine.stage import Batch, mean_metrics
from selfdrive_e2e.trainer.engine.supervision import FRAME_NUMBER, Supervision
from selfdrive_e2e.trainer.models.hazard_probe import hazard_loss
from selfdrive_e2e.trainer.models.heads import Outputs
from selfdrive_e2e.trainer.models.losses import temporal_loss
from selfdrive_e2e.trainer.models.policy import Policy, likeliest
from selfdrive_e2e.trainer.stages.features import Features
from selfdrive_e2e.trainer.teachers.rails.cache import ValueCache
from selfdrive_e2e.trainer.teachers.rails.distil import distillation
from selfdrive_e2e.trainer.teachers.rails.values import GridName

DEFAULTS = Settings(steps=8000, batch_size=128, lr=1e-3)
HELD_OUT_SAMPLES = 8192
DISTILLATION_WEIGHT = 2.0
HAZARD_WEIGHT = 0.5
_HAZARD_LABELS = ("leads", "speed_mps", "stop_line_m", "light")
_INPUTS = ("features", "speed_mps", "left_hand_traffic", "action_delay_s", "lane_change_impulses")


class Recipe(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    rails_grid: GridName | None = None


class TemporalStage:
    def __init__(
        self,
        policy: Policy,
        drives: Selection,
        run: Run,
        cache_root: Path,
        ray_address: str | None = None,
        values: ValueCache | None = None,
    ) -> None:
        policy.extractor.requires_grad_(False)
        self.model: nn.Module = policy
        self._settings = run.settings
        features = Features(policy.extractor, cache_root, run.device, values)
        if values is not None:
            _fill_values(values, drives.train | drives.scored)
        features.fill(drives.train, training=True, ray_address=ray_address)
        features.fill(drives.scored, training=False, ray_address=ray_address)
        run.supervision = supervision = Supervision(drives.train.values())
        self._train = Shards(
            drives.train,
            run.settings,
            lambda shard: (features.batches(shard, training=True), supervision.numbers_of(drives_of(shard))),
        )
        self._held_out = features.batches(list(drives.scored.items()), training=False)

    def batch(self, step: int) -> Mapping[str, Array]:
        return self._recorded(step, self._settings.batch_size, step_rng(self._settings.seed, step))

    def _recorded(self, step: int, count: int, rng: np.random.Generator) -> dict[str, Array]:
        train, numbers = self._train.at(step)
        batch = train.augmented(step_samples(self._settings.seed, step, count, len(train)), rng)
        rows = batch.pop("row")
        return batch | {FRAME_NUMBER: np.where(rows < 0, -1, numbers[rows])}

    def held_out_batches(self) -> Iterator[Mapping[str, Array]]:
        return _plain_batches(self._held_out)

    def losses(self, model: nn.Module, batch: Batch) -> Mapping[str, Tensor]:
        loss, metrics = _loss(_predict(model, batch), batch)
        return {"total": loss, **metrics}

    def metrics(self, model: nn.Module, batch: Batch) -> Mapping[str, Tensor]:
        return _metrics(model, batch)


@torch.no_grad()
def off_policy_scores(policy: Policy, drives: Mapping[str, Drive], cache_root: Path) -> dict[str, float]:
    """The stage's held-out metrics, for any policy on any drives."""
    features = Features(policy.extractor, cache_root, torch.device("cpu"))
    features.fill(drives, training=False)
    batches = _plain_batches(features.batches(list(drives.items()), training=False))
    return mean_metrics(_metrics(policy.eval(), {k: torch.from_numpy(v) for k, v in one.items()}) for one in batches)


def _plain_batches(batches: TemporalBatches) -> Iterator[Mapping[str, Array]]:
    return map(batches.plain, spread_batches(len(batches), HELD_OUT_SAMPLES, 512))


def _metrics(model: nn.Module, batch: Batch) -> Mapping[str, Tensor]:
    outputs = _predict(model, batch)
    loss, metrics = _loss(outputs, batch)
    position_error = (likeliest(outputs["plan"], outputs["plan_logits"]) - batch["plan"])[..., :3].abs()
    return {
        "total": loss,
        "trajectory_mae_m": position_error,
        "trajectory_y_mae_m": position_error[..., 1],
        "lateral_accel_mps2": (outputs["curvature"] - batch["curvature"]).abs() * batch["speed_mps"] ** 2,
        **metrics,
    }


def _loss(outputs: Outputs, batch: Batch) -> tuple[Tensor, dict[str, Tensor]]:
    loss, metrics = temporal_loss(outputs, batch)
    if "action_values" in batch:
        metrics |= distillation(outputs, batch)
        loss = loss + DISTILLATION_WEIGHT * metrics.pop("distillation")
    if "hazard_ranges" in outputs:
        present = outputs["present"]
        readings = {name: outputs[name][present] for name in ("hazard_ranges", "light_logits")}
        metrics |= hazard_loss(readings, {name: batch[name][present] for name in _HAZARD_LABELS})
        loss = loss + HAZARD_WEIGHT * metrics.pop("hazards")
    return loss, metrics


def _fill_values(values: ValueCache, drives: Mapping[str, Drive]) -> None:
    missing = [entry for entry in ranks.own_share(drives).items() if not values.holds(entry[0])]
    progress = Progress(
        "action values", 0, len(missing), "frames", sum(len(d) for _, d in missing) / max(len(missing), 1)
    )
    for done, (fingerprint, drive) in enumerate(missing, 1):
        values.entries(drive, fingerprint)
        progress.update(done)
    ranks.wait_for_all()


def _predict(policy: nn.Module, batch: Batch) -> Outputs:
    outputs: Outputs = policy.get_submodule("temporal")(*(batch[name] for name in _INPUTS))
    return outputs
