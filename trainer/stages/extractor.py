"""The first stage: teach the extractor what two moments from two cameras show."""

from collections.abc import Iterator, Mapping
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import torch
from pydantic import Field
from torch import Tensor, nn

from selfdrive_e2e.drives.drive import Array, Drive
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.jobs.progress import Progress
from selfdrive_e2e.trainer.data.dinov2_targets import Dinov2Targets
from selfdrive_e2e.trainer.data.extractor_batches import ExtractorBatches
from selfdrive_e2e.trainer.data.pretrained import DINOV2
from selfdrive_e2e.trainer.data.sampling import spread_batches, step_rng, step_samples
from selfdrive_e2e.trainer.data.selection import Selection
from selfdrive_e2e.trainer.data.shards import Shard, drives_of
from selfdrive_e2e.trainer.engine import ranks
from selfdrive_e2e.trainer.engine.config import (
    BatchSize,
    Cache,
    Dinov2,
    LearningRate,
    LossWeights,
    Preset,
    StageConfig,
    Steps,
)
from selfdrive_e2e.trainer.engine.feed import stored_drives
from selfdrive_e2e.trainer.engine.run import Run
from selfdrive_e2e.trainer.engine.stage import Batch, Stage
from selfdrive_e2e.trainer.hardware import mixed_precision
from selfdrive_e2e.trainer.models.config import BackboneKind, PolicyConfig
from selfdrive_e2e.trainer.models.extractor import IMAGES, Extractor
from selfdrive_e2e.trainer.models.hazard_probe import PROBE_WEIGHTS, HazardProbe
from selfdrive_e2e.trainer.models.lead_losses import DETAIL_WEIGHTS, DetailProbe
from selfdrive_e2e.trainer.models.losses import EXTRACTOR_WEIGHTS, extractor_loss
from selfdrive_e2e.trainer.models.quantisation import rounding_inputs
from selfdrive_e2e.trainer.models.real_frames import TokenProbe, with_twins_answers
from selfdrive_e2e.trainer.storage.checkpoint import load_extractor

HELD_OUT_SAMPLES = 2048


class Config(StageConfig):
    LOSS_WEIGHTS = EXTRACTOR_WEIGHTS | PROBE_WEIGHTS | DETAIL_WEIGHTS | {"dinov2": 0.0}

    steps: Steps = 30_000
    batch_size: BatchSize = 64
    lr: LearningRate = 3e-3
    preset: Preset = None
    backbone: BackboneKind | None = Field(None, description="its kind of blocks (default: the preset's, fastvit)")
    loss_weights: LossWeights = Field(default_factory=dict)
    consistency: bool = Field(False, description="show real frames from other viewpoints too, and ask for agreement")
    int8_share: float = Field(0.0, ge=0, le=1, description="of the steps, the last ones, that round as INT8 does")
    dinov2: Dinov2 = DINOV2
    cache: Cache = None

    def architecture(self, start: PolicyConfig) -> PolicyConfig:
        return replace(start, backbone=replace(start.backbone, kind=self.backbone or start.backbone.kind))


def build(run: Run[Config]) -> Stage:
    drives = stored_drives(run.config)
    architecture = run.start(drives)
    with run.building():
        extractor = load_extractor(run.init) if run.init else Extractor(architecture)
    if extractor.config != architecture:
        raise InputError(f"--backbone is {run.config.backbone}, but {run.init} has another")
    return ExtractorStage(extractor, drives, run)


class ExtractorStage(Stage):
    stateless_batches = True

    def __init__(self, extractor: Extractor, drives: Selection, run: Run[Config]) -> None:
        cameras = (extractor.config.narrow, extractor.config.wide)
        extractor.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
        probed = not run.resumed or any(name.startswith("probe.") for name in run.saved["model"])  # as it began
        parts: dict[str, nn.Module] = {"extractor": extractor}  # named as in a policy's checkpoint
        self._config = config = run.config
        if probed:
            parts["probe"] = HazardProbe(extractor.config)
        if extractor.details:
            parts["detail_probe"] = DetailProbe(extractor.config.focus_channels)
        targets = None
        if config.weights["dinov2"]:
            parts["token_probe"] = TokenProbe(extractor.config.backbone.channels[1])
            targets = Dinov2Targets(config.dinov2, config.cache_folder.absolute(), cameras)
            _fill(replace(targets), drives.train)  # a copy, so that only that one loads the model
        self.model = nn.ModuleDict(parts)

        def load(shard: Shard) -> ExtractorBatches:
            distinct = {key: targets(drive, key) for key, drive in dict(shard).items()} if targets else {}
            tokens = [distinct[key] for key, _ in shard if distinct]
            return ExtractorBatches(
                drives_of(shard), cameras, favour_lights=True, twins=config.consistency, tokens=tokens
            )

        self._train = run.feed.loading(load, targets)
        self._held_out = ExtractorBatches(list(drives.scored.values()), cameras)

    def batch(self, step: int) -> Mapping[str, Array]:
        train = self._train.at(step)
        samples = step_samples(self._config.seed, step, self._config.batch_size, len(train))
        rounded = step // self._config.processes >= (1 - self._config.int8_share) * self._config.steps
        return train.augmented(samples, step_rng(self._config.seed, step)) | {"rounded": np.array(rounded)}

    def held_out_batches(self) -> Iterator[Mapping[str, Array]]:
        return map(self._held_out.plain, spread_batches(len(self._held_out), HELD_OUT_SAMPLES, 64))

    def losses(self, model: nn.Module, batch: Batch) -> Mapping[str, Tensor]:
        extractor = model.get_submodule("extractor")
        assert isinstance(extractor, Extractor)
        rounding = rounding_inputs(extractor.backbone.stages) if batch.get("rounded") else nullcontext()
        with mixed_precision(batch["narrow"].device), rounding:
            maps = extractor.maps(*(batch[name] for name in IMAGES))
            outputs = extractor.read(maps)
        labels, weights = {name: batch[name] for name in batch if name not in (*IMAGES, "tokens")}, self._config.weights
        loss, metrics = extractor_loss(outputs, with_twins_answers(labels, outputs), weights)
        for probe in model.children():
            if isinstance(probe, HazardProbe):
                metrics |= probe.losses(extractor.channel(outputs["features"]), maps.stages, labels, weights)
                loss = loss + metrics.pop("hazards")
            elif isinstance(probe, DetailProbe):
                metrics |= probe.losses(outputs, maps, labels, weights)
                loss = loss + metrics.pop("details")
            elif isinstance(probe, TokenProbe) and "tokens" in batch:
                distance = probe.loss(maps.stages[1], batch["tokens"])
                loss, metrics["loss/dinov2"] = loss + weights["dinov2"] * distance, distance.detach()
        return {"total": loss, **metrics}


def _fill(targets: Dinov2Targets, drives: Mapping[str, Drive]) -> None:
    own = ranks.own_share(drives)
    progress = Progress("DINOv2's features", 0, len(own), "frames", sum(map(len, own.values())) / max(len(own), 1))
    for done, (fingerprint, drive) in enumerate(own.items(), 1):
        targets(drive, fingerprint)
        progress.update(done)
    ranks.wait_for_all()
