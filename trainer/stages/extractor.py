"""The first stage: teach the extractor what two moments from two cameras show."""

from collections.abc import Iterator, Mapping

import torch
from torch import Tensor, nn

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.trainer.data.extractor_batches import ExtractorBatches
from selfdrive_e2e.trainer.data.sampling import spread_batches, step_rng, step_samples
from selfdrive_e2e.trainer.data.selection import Selection
from selfdrive_e2e.trainer.engine.run import Settings
from selfdrive_e2e.trainer.engine.shards import Shards, drives_of
from selfdrive_e2e.trainer.engine.stage import Batch
from selfdrive_e2e.trainer.hardware import mixed_precision
from selfdrive_e2e.trainer.models.extractor import IMAGES, Extractor
from selfdrive_e2e.trainer.models.hazard_probe import HazardProbe
from selfdrive_e2e.trainer.models.losses import extractor_loss

DEFAULTS = Settings(steps=30_000, batch_size=64, lr=3e-3)
HELD_OUT_SAMPLES = 2048


class ExtractorStage:
    def __init__(self, extractor: Extractor, drives: Selection, settings: Settings, *, probed: bool = True) -> None:
        cameras = (extractor.config.narrow, extractor.config.wide)
        extractor.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
        parts: dict[str, nn.Module] = {"extractor": extractor}  # named as in a policy's checkpoint
        self.model: nn.Module = nn.ModuleDict(parts | ({"probe": HazardProbe(extractor.config)} if probed else {}))
        self._probed = probed
        self._settings = settings
        self._train = Shards(
            drives.train, settings, lambda shard: ExtractorBatches(drives_of(shard), cameras, favour_lights=True)
        )
        self._held_out = ExtractorBatches(list(drives.scored.values()), cameras)

    def batch(self, step: int) -> Mapping[str, Array]:
        train = self._train.at(step)
        samples = step_samples(self._settings.seed, step, self._settings.batch_size, len(train))
        return train.augmented(samples, step_rng(self._settings.seed, step))

    def held_out_batches(self) -> Iterator[Mapping[str, Array]]:
        return map(self._held_out.plain, spread_batches(len(self._held_out), HELD_OUT_SAMPLES, 64))

    def losses(self, model: nn.Module, batch: Batch) -> Mapping[str, Tensor]:
        extractor = model.get_submodule("extractor")
        assert isinstance(extractor, Extractor)
        with mixed_precision(batch["narrow"].device):
            maps = extractor.maps(*(batch[name] for name in IMAGES))
            outputs = extractor.read(maps)
        loss, metrics = extractor_loss(outputs, {name: batch[name] for name in batch if name not in IMAGES})
        if self._probed:
            probe = model.get_submodule("probe")
            assert isinstance(probe, HazardProbe)
            metrics |= probe.losses(extractor.channel(outputs["features"]), maps, batch)
            loss = loss + metrics.pop("hazards")
        return {"total": loss, **metrics}

    metrics = losses
