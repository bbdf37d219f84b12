"""The second stage, off-policy: imitate the recorded driver from the frozen extractor's features."""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from selfdrive_e2e.trainer.data.drive import Array, Drive
from selfdrive_e2e.trainer.data.feature_cache import FeatureCache
from selfdrive_e2e.trainer.data.frame_pairs import FrameTable
from selfdrive_e2e.trainer.data.sampling import spread_batches, step_rng, step_samples
from selfdrive_e2e.trainer.data.selection import Selection
from selfdrive_e2e.trainer.data.temporal_batches import TemporalBatches
from selfdrive_e2e.trainer.models.encoder import frozen_encoder
from selfdrive_e2e.trainer.models.extractor import Extractor
from selfdrive_e2e.trainer.models.heads import Outputs
from selfdrive_e2e.trainer.models.losses import temporal_loss
from selfdrive_e2e.trainer.models.policy import Policy, likeliest
from selfdrive_e2e.trainer.stages.loop import Batch
from selfdrive_e2e.trainer.stages.progress import Progress
from selfdrive_e2e.trainer.stages.run import Run, Settings

DEFAULTS = Settings(steps=8000, batch_size=128, lr=1e-3)
HELD_OUT_SAMPLES = 8192
_INPUTS = ("features", "speed_mps", "left_hand_traffic", "action_delay_s", "lane_change_impulses")


def extractor_checksum(extractor: Extractor) -> str:
    """Of all that decides its clean features, which the bottleneck's capacity does not."""
    digest = hashlib.sha256(repr(replace(extractor.config, bottleneck_bits=1.0)).encode())
    for name, value in sorted(extractor.state_dict().items()):
        digest.update(name.encode() + value.cpu().numpy().tobytes())
    return digest.hexdigest()[:16]


class TemporalStage:
    def __init__(self, policy: Policy, drives: Selection, run: Run, cache_root: Path) -> None:
        policy.extractor.requires_grad_(False)
        self.model: nn.Module = policy
        self._settings = run.settings
        cache = _feature_cache(policy.extractor, cache_root, run.device)
        self._train = _cached_batches(cache, drives.train, training=True)
        self._held_out = _cached_batches(cache, drives.held_out, training=False)

    def batch(self, step: int) -> Mapping[str, Array]:
        samples = step_samples(self._settings.seed, step, self._settings.batch_size, len(self._train))
        return self._train.augmented(samples, step_rng(self._settings.seed, step))

    def held_out_batches(self) -> Iterator[Mapping[str, Array]]:
        return map(self._held_out.plain, spread_batches(len(self._held_out), HELD_OUT_SAMPLES, 512))

    def losses(self, model: nn.Module, batch: Batch) -> Mapping[str, Tensor]:
        loss, metrics = temporal_loss(_predict(model, batch), batch)
        return {"total": loss, **metrics}

    def metrics(self, model: nn.Module, batch: Batch) -> Mapping[str, Tensor]:
        outputs = _predict(model, batch)
        loss, metrics = temporal_loss(outputs, batch)
        position_error = (likeliest(outputs["plan"], outputs["plan_logits"]) - batch["plan"])[..., :3].abs()
        return {
            "total": loss,
            "trajectory_mae_m": position_error,
            "trajectory_y_mae_m": position_error[..., 1],
            "lateral_accel_mps2": (outputs["curvature"] - batch["curvature"]).abs() * batch["speed_mps"] ** 2,
            **metrics,
        }


def _predict(policy: nn.Module, batch: Batch) -> Outputs:
    outputs: Outputs = policy.get_submodule("temporal")(*(batch[name] for name in _INPUTS))
    return outputs


def _feature_cache(extractor: Extractor, root: Path, device: torch.device) -> FeatureCache:
    config = extractor.config
    encode = frozen_encoder(extractor, device)
    return FeatureCache(root / extractor_checksum(extractor), encode, (config.narrow, config.wide), config.feature_size)


def _cached_batches(cache: FeatureCache, drives: Mapping[str, Drive], training: bool) -> TemporalBatches:
    table, entries = FrameTable(list(drives.values())), []
    label = "features of training drives" if training else "features of held-out drives"
    progress = Progress(label, 0, len(drives), "frames", 2 * len(table) / len(drives))
    for fingerprint, drive in drives.items():
        entries.append(cache.entries(drive, fingerprint, augment=training))
        progress.update(len(entries))
    return TemporalBatches(table, np.concatenate(entries, axis=1), favour_full_windows=training)
