"""The first stage: teach the extractor what two moments from two cameras show."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import torch
from pydantic import Field
from torch import Tensor, nn

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.trainer.data.extractor_batches import ExtractorBatches
from selfdrive_e2e.trainer.data.sampling import spread_batches, step_rng, step_samples
from selfdrive_e2e.trainer.data.selection import Selection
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
from selfdrive_e2e.trainer.hardware import mixed_precision
from selfdrive_e2e.trainer.models.config import BackboneKind, PolicyConfig
from selfdrive_e2e.trainer.models.extractor import IMAGES, Extractor
from selfdrive_e2e.trainer.models.hazard_probe import PROBE_WEIGHTS, HazardProbe
from selfdrive_e2e.trainer.models.losses import EXTRACTOR_WEIGHTS, extractor_loss
from selfdrive_e2e.trainer.storage.checkpoint import load_extractor

HELD_OUT_SAMPLES = 2048


class Config(StageConfig):
    LOSS_WEIGHTS = EXTRACTOR_WEIGHTS | PROBE_WEIGHTS

    steps: Steps = 30_000
    batch_size: BatchSize = 64
    lr: LearningRate = 3e-3
    preset: Preset = None
    backbone: BackboneKind | None = Field(None, description="its kind of blocks (default: the preset's, fastvit)")
    loss_weights: LossWeights = Field(default_factory=dict)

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
        self._probed = not run.resumed or any(name.startswith("probe.") for name in run.saved["model"])  # as it began
        parts: dict[str, nn.Module] = {"extractor": extractor}  # named as in a policy's checkpoint
        self.model = nn.ModuleDict(parts | ({"probe": HazardProbe(extractor.config)} if self._probed else {}))
        self._config = run.config
        self._train = run.feed.loading(lambda shard: ExtractorBatches(drives_of(shard), cameras, favour_lights=True))
        self._held_out = ExtractorBatches(list(drives.scored.values()), cameras)

    def batch(self, step: int) -> Mapping[str, Array]:
        train = self._train.at(step)
        samples = step_samples(self._config.seed, step, self._config.batch_size, len(train))
        return train.augmented(samples, step_rng(self._config.seed, step))

    def held_out_batches(self) -> Iterator[Mapping[str, Array]]:
        return map(self._held_out.plain, spread_batches(len(self._held_out), HELD_OUT_SAMPLES, 64))

    def losses(self, model: nn.Module, batch: Batch) -> Mapping[str, Tensor]:
        extractor = model.get_submodule("extractor")
        assert isinstance(extractor, Extractor)
        with mixed_precision(batch["narrow"].device):
            maps = extractor.maps(*(batch[name] for name in IMAGES))
            outputs = extractor.read(maps)
        labels, weights = {name: batch[name] for name in batch if name not in IMAGES}, self._config.weights
        loss, metrics = extractor_loss(outputs, labels, weights)
        if self._probed:
            probe = model.get_submodule("probe")
            assert isinstance(probe, HazardProbe)
            metrics |= probe.losses(extractor.channel(outputs["features"]), maps, batch, weights)
            loss = loss + metrics.pop("hazards")
        return {"total": loss, **metrics}
