"""The second stage, off-policy: imitate the recorded driver from the frozen extractor's features."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from types import MappingProxyType
from typing import Annotated

import numpy as np
import torch
from pydantic import Field
from torch import Tensor, nn

from selfdrive_e2e.drives.drive import Array, Drive
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.jobs.progress import Progress
from selfdrive_e2e.trainer.data.sampling import spread_batches, step_rng, step_samples
from selfdrive_e2e.trainer.data.selection import Selection, with_world_log
from selfdrive_e2e.trainer.data.shards import Shard, drives_of
from selfdrive_e2e.trainer.data.temporal_batches import TemporalBatches
from selfdrive_e2e.trainer.engine import ranks
from selfdrive_e2e.trainer.engine.config import (
    BatchSize,
    Cache,
    LearningRate,
    LossWeights,
    Role,
    Shorthand,
    StageConfig,
    Steps,
)
from selfdrive_e2e.trainer.engine.feed import generated_sources, remembered_windows, stored_drives
from selfdrive_e2e.trainer.engine.loader import as_tensors
from selfdrive_e2e.trainer.engine.run import Run
from selfdrive_e2e.trainer.engine.stage import Batch, Stage, mean_metrics
from selfdrive_e2e.trainer.engine.supervision import FRAME_NUMBER, Supervision
from selfdrive_e2e.trainer.models.config import PolicyConfig
from selfdrive_e2e.trainer.models.hazard_probe import HAZARD_WEIGHTS, HazardProbe, hazard_loss
from selfdrive_e2e.trainer.models.heads import Outputs
from selfdrive_e2e.trainer.models.lead_losses import TRACKER_WEIGHTS, tracker_loss
from selfdrive_e2e.trainer.models.losses import TEMPORAL_WEIGHTS, Weights, temporal_loss
from selfdrive_e2e.trainer.models.policy import Policy, likeliest
from selfdrive_e2e.trainer.stages.features import Features, extractor_checksum
from selfdrive_e2e.trainer.storage.checkpoint import load_beside, load_extractor, load_feedforward_policy, read_info
from selfdrive_e2e.trainer.teachers.rails.cache import ValueCache
from selfdrive_e2e.trainer.teachers.rails.distil import distillation
from selfdrive_e2e.trainer.teachers.rails.values import GridName
from selfdrive_e2e.trainer.teachers.storage import load_ego

HELD_OUT_SAMPLES = 8192
MAX_REMEMBERED_WINDOWS = 100
MAX_BOTTLENECK_BITS = 1_000_000  # as good as none
_HAZARD_LABELS = ("leads", "speed_mps", "stop_line_m", "light", "lead_probs", "translation_mps")
_HAZARD_OUTPUTS = ("hazard_ranges", "light_logits", "leads", "lead_readings", "stop_line_m", "stop_line_m_scale")
_INPUTS = ("features", "speed_mps", "left_hand_traffic", "action_delay_s", "lane_change_impulses")


class Config(StageConfig):
    WEIGHTS_NAME = "policy"
    CACHE_NAME = "features"
    TRAINS_ACTION = True
    LOSS_WEIGHTS = (
        TEMPORAL_WEIGHTS | TRACKER_WEIGHTS | {"distillation": 2.0} | {name: w / 2 for name, w in HAZARD_WEIGHTS.items()}
    )
    SHORTHANDS = MappingProxyType(
        {"rails": Shorthand("ego", "short for --ego FILE --longitudinal-head", {"longitudinal_head": True})}
    )

    init: Annotated[Path | None, Role.START] = Field(None, description="an extractor, or a policy to train further")
    extractor: Annotated[Path | None, Role.START] = Field(
        None, description="take the extractor from this, and the rest from --init"
    )
    ego: Annotated[Path | None, Role.TEACHER] = Field(
        None, description="an ego model: learn recorded frames from World on Rails' action values"
    )
    steps: Steps = 8000
    batch_size: BatchSize = 128
    lr: LearningRate = 1e-3
    rails_grid: GridName | None = Field(
        None, description="value acceleration, steering too, or both on the paper's grid (default: speed)"
    )
    longitudinal_head: bool | None = Field(None, description="a separate head for acceleration (default: as in --init)")
    bottleneck_bits: float | None = Field(
        None, ge=1, le=MAX_BOTTLENECK_BITS, description="what the policy may read of a frame (default: as in --init)"
    )
    remembered_windows: int = Field(
        0,
        ge=0,
        le=MAX_REMEMBERED_WINDOWS,
        description="past windows of --sources whose features are still learned from",
    )
    loss_weights: LossWeights = Field(default_factory=dict)
    cache: Cache = None
    ray_address: Annotated[str | None, Role.MACHINE] = Field(
        None, description="HOST:PORT of a Ray cluster to cache features and roll out on"
    )

    def architecture(self, start: PolicyConfig) -> PolicyConfig:
        has_head = bool(start.pacing_width) if self.longitudinal_head is None else self.longitudinal_head
        return replace(
            start,
            bottleneck_bits=self.bottleneck_bits or start.bottleneck_bits,
            pacing_width=(start.pacing_width or start.head_width // 2) if has_head else 0,
        )


def build(run: Run[Config]) -> Stage:
    drives = stored_drives(run.config)
    return TemporalStage(starting_policy(run, drives), drives, run)


def starting_policy(run: Run[Config], drives: Selection) -> Policy:
    """Starts the run."""
    config = run.config
    if config.rails_grid and not config.ego:
        raise InputError("--rails-grid, given now or when the run began, needs an ego model as --rails")
    if config.ego:
        run.config = config.model_copy(
            update={"rails_grid": config.rails_grid or "speed"}
        )  # a resumed run needs it too
        if not generated_sources(config):
            with_world_log(drives.train)
    architecture = run.start(drives)
    with run.building():
        policy = Policy(architecture)
    if run.resumed:
        run.restore(policy)
        given = config.extractor or config.init
        if given and extractor_checksum(load_extractor(given)) != extractor_checksum(policy.extractor):
            raise InputError(f"{config.out} began from another extractor than {given}: choose a new --out")
        return policy
    if config.init is None:
        raise InputError(f"the {run.stage} stage starts from a trained extractor: give its checkpoint with --init")
    if read_info(config.init).stage == "extractor":
        if config.extractor:
            raise InputError("--extractor goes with a policy as --init")
        policy.extractor.load_state_dict(load_extractor(config.init).state_dict())
        policy.temporal.start_from(policy.extractor, load_beside(config.init, "probe", HazardProbe))
    else:  # the two may differ in their longitudinal head
        policy.load_state_dict(load_feedforward_policy(config.init).state_dict(), strict=False)
    if config.extractor:
        other = load_extractor(config.extractor)
        if (other.config.name, other.config.backbone) != (policy.config.name, policy.config.backbone):
            raise InputError(f"--extractor {config.extractor} is not of the {policy.config.name} preset and backbone")
        policy.extractor.load_state_dict(other.state_dict())
    return policy


class TemporalStage(Stage):
    stateless_batches = True

    def __init__(self, policy: Policy, drives: Selection, run: Run[Config]) -> None:
        policy.extractor.requires_grad_(False)
        self.model, self._config = policy, run.config
        config, values = run.config, None
        if config.ego and config.rails_grid:
            values = ValueCache(config.cache_folder, load_ego(config.ego), config.rails_grid)
            _fill_values(values, drives.train | drives.scored)
        features = Features(policy.extractor, config.cache_folder, run.device, values)
        features.fill(drives.train, training=True, ray_address=config.ray_address)
        features.fill(drives.scored, training=False, ray_address=config.ray_address)
        run.supervision = supervision = Supervision(drives.train.values())

        def load(shard: Shard) -> tuple[TemporalBatches, Array, Shard]:
            return features.batches(shard, training=True), supervision.numbers_of(drives_of(shard)), shard

        self._train = run.feed.loading(load, features.prepare)
        self._held_out = features.batches(list(drives.scored.items()), training=False)

    def batch(self, step: int) -> Mapping[str, Array]:
        return self._recorded(step, self._config.batch_size, step_rng(self._config.seed, step))

    def _recorded(self, step: int, count: int, rng: np.random.Generator) -> dict[str, Array]:
        train, numbers, _ = self._train.recall(step)
        if remembered_windows(self._config):  # each step may take another window, so no shuffle can go on
            samples = rng.integers(len(train), size=count)
        else:
            samples = step_samples(self._config.seed, step, count, len(train))
        batch = train.augmented(samples, rng)
        rows = batch.pop("row")
        return batch | {FRAME_NUMBER: np.where(rows < 0, -1, numbers[rows])}

    def held_out_batches(self) -> Iterator[Mapping[str, Array]]:
        return _plain_batches(self._held_out)

    def losses(self, model: nn.Module, batch: Batch) -> Mapping[str, Tensor]:
        loss, metrics = _loss(_predict(model, batch), batch, self._config.weights)
        return {"total": loss, **metrics}

    def metrics(self, model: nn.Module, batch: Batch) -> Mapping[str, Tensor]:
        return _metrics(model, batch, self._config.weights)


@torch.no_grad()
def off_policy_scores(policy: Policy, drives: Mapping[str, Drive], cache_root: Path) -> dict[str, float]:
    """The stage's held-out metrics, for any policy on any drives."""
    features = Features(policy.extractor, cache_root, torch.device("cpu"))
    features.fill(drives, training=False)
    batches = _plain_batches(features.batches(list(drives.items()), training=False))
    return mean_metrics(_metrics(policy.eval(), as_tensors(batch), Config.LOSS_WEIGHTS) for batch in batches)


def _plain_batches(batches: TemporalBatches) -> Iterator[Mapping[str, Array]]:
    return map(batches.plain, spread_batches(len(batches), HELD_OUT_SAMPLES, 512))


def _metrics(model: nn.Module, batch: Batch, weights: Weights) -> Mapping[str, Tensor]:
    outputs = _predict(model, batch)
    loss, metrics = _loss(outputs, batch, weights)
    position_error = (likeliest(outputs["plan"], outputs["plan_logits"]) - batch["plan"])[..., :3].abs()
    return {
        "total": loss,
        "trajectory_mae_m": position_error,
        "trajectory_y_mae_m": position_error[..., 1],
        "lateral_accel_mps2": (outputs["curvature"] - batch["curvature"]).abs() * batch["speed_mps"] ** 2,
        **metrics,
    }


def _loss(outputs: Outputs, batch: Batch, weights: Weights) -> tuple[Tensor, dict[str, Tensor]]:
    loss, metrics = temporal_loss(outputs, batch, weights)
    if "action_values" in batch:
        metrics |= distillation(outputs, batch)
        loss = loss + weights["distillation"] * metrics.pop("distillation")
    present = outputs["present"]
    found = outputs | {name: outputs[name][present] for name in _HAZARD_OUTPUTS if name in outputs}
    labels = {name: batch[name][present] for name in _HAZARD_LABELS}
    if "hazard_ranges" in outputs:
        metrics |= hazard_loss(found, labels, weights)
        loss = loss + metrics.pop("hazards")
    if "lead_readings" in outputs:
        metrics |= tracker_loss(found, labels, weights)
        loss = loss + metrics.pop("tracker")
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
