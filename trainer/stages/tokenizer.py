"""Train the world model's tokenizer on crops from both cameras."""

from collections.abc import Iterator, Mapping, Sequence
from types import MappingProxyType

import numpy as np
import torch
from pydantic import Field
from torch import Tensor, nn
from torch.nn import functional as F

from selfdrive_e2e.drives.drive import Array, Drive
from selfdrive_e2e.drives.frames import Cameras, map_pictures
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.trainer.data.planes import i420_from_planes, planes_from_i420
from selfdrive_e2e.trainer.data.pretrained import DINOV2
from selfdrive_e2e.trainer.data.sampling import spread_batches, step_rng, step_samples
from selfdrive_e2e.trainer.data.selection import Needs, Selection
from selfdrive_e2e.trainer.data.shards import drives_of
from selfdrive_e2e.trainer.engine.config import (
    BatchSize,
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
from selfdrive_e2e.trainer.models.world_config import LATENT_CHANNELS, TOKENIZERS
from selfdrive_e2e.trainer.world_model.perceptual import PerceptualLoss
from selfdrive_e2e.trainer.world_model.storage import build_tokenizer, load_tokenizer
from selfdrive_e2e.trainer.world_model.tokenizer import SmallVae

HELD_OUT_PICTURES = 256
CROP_PX = (64, 128)
WARPED_SHARE = 0.35
ROAD_WEIGHT = 3.0  # of what lies below the horizon, against what lies above


class Config(StageConfig):
    NEEDS = Needs()
    LOSS_WEIGHTS = MappingProxyType({"pixels": 1.0, "edges": 2.0, "kl": 1e-3, "round_trip": 0.3})

    steps: Steps = 8000
    batch_size: BatchSize = 16
    lr: LearningRate = 3e-3
    preset: Preset = None
    perceptual: float = Field(0.0, ge=0, le=100, description="weight of a loss on DINOv2's features")
    loss_weights: LossWeights = Field(default_factory=dict)
    dinov2: Dinov2 = DINOV2


def build(run: Run[Config]) -> Stage:
    architecture = run.start(drives := stored_drives(run.config))
    if run.resumed and run.resumed.tokenizer:
        with run.building():
            vae = build_tokenizer(run.resumed.tokenizer)
    else:
        vae = load_tokenizer(run.init) if run.init else SmallVae(TOKENIZERS[architecture.name])
    if not isinstance(vae, SmallVae):
        raise InputError(f"{run.init} holds Stable Diffusion's VAE, which is used as it is and never trained")
    run.parts = {"tokenizer": vae.config}
    return TokenizerStage(vae, (architecture.narrow, architecture.wide), drives, run)


class _Frames:
    def __init__(self, drives: Sequence[Drive], cameras: Cameras) -> None:
        self._pictures, self._starts = map_pictures(drives, cameras), np.cumsum([0, *map(len, drives)])

    def __len__(self) -> int:
        return 2 * int(self._starts[-1])

    def i420(self, samples: Array) -> Array:
        """Even samples are narrow, and odd ones wide."""
        rows, cameras = np.divmod(samples, 2)
        drives = np.searchsorted(self._starts, rows, side="right") - 1
        places = zip(drives, rows - self._starts[drives], cameras, strict=True)
        return np.stack([self._pictures[drive].frame(frame)[camera] for drive, frame, camera in places])


class TokenizerStage(Stage):
    stateless_batches = True

    def __init__(self, vae: SmallVae, cameras: Cameras, drives: Selection, run: Run[Config]) -> None:
        self._perceptual = PerceptualLoss(run.config.dinov2) if run.config.perceptual else None
        self.model = nn.ModuleDict({"tokenizer": vae})  # named as in a world model's checkpoint
        self._config, self._horizons_px = run.config, np.array([camera.cy for camera in cameras])
        self._train = run.feed.loading(lambda shard: _Frames(drives_of(shard), cameras))
        self._held_out = _Frames(list(drives.scored.values()), cameras)

    def batch(self, step: int) -> Mapping[str, Array]:
        train = self._train.at(step)
        samples = step_samples(self._config.seed, step, self._config.batch_size, len(train))
        rng, planes = step_rng(self._config.seed, step), planes_from_i420(torch.from_numpy(train.i420(samples)))
        whole = np.array(planes.shape[2:])
        size = np.minimum(np.array(CROP_PX) // 2, whole)
        # Corners are drawn from beyond the picture and pulled in, or its edges would hardly be seen.
        corners = np.clip(rng.integers(-size // 3, whole - size + size // 3 + 1, (len(samples), 2)), 0, whole - size)
        crops = [one[:, y : y + size[0], x : x + size[1]] for one, (y, x) in zip(planes, corners, strict=True)]
        below_horizon = 2 * (corners[:, :1] + np.arange(size[0])) > self._horizons_px[samples % 2, None] - 4
        return {
            "planes": torch.stack(crops).numpy(),
            "row_weight": np.where(below_horizon, 1, 1 / ROAD_WEIGHT).astype(np.float32),
            "warps": _random_warps(rng, round(WARPED_SHARE * len(samples))),
        }

    def held_out_batches(self) -> Iterator[Mapping[str, Array]]:
        return ({"i420": self._held_out.i420(s)} for s in spread_batches(len(self._held_out), HELD_OUT_PICTURES, 16))

    def losses(self, model: nn.Module, batch: Batch) -> Mapping[str, Tensor]:
        """Some latents are warped and must decode to the picture warped alike, since the world model warps them."""
        vae, planes, warps = model.get_submodule("tokenizer"), batch["planes"], batch["warps"]
        assert isinstance(vae, SmallVae)
        mean, log_deviation = vae.posterior(planes)
        latents, count = mean + log_deviation.exp() * torch.randn_like(mean), len(warps)
        latents = torch.cat([_warped(latents[:count], warps), latents[count:]])
        luma = F.pixel_unshuffle(_warped(F.pixel_shuffle(planes[:count, :4], 2), warps), 2)
        target = torch.cat([torch.cat([luma, _warped(planes[:count, 4:], warps)], dim=1), planes[count:]])
        decoded = vae.decoded(latents)
        # A dream is decoded and encoded again at every frame, so whatever that round trip adds would pile up.
        again = vae.moments(decoded[::2].detach())[:, :LATENT_CHANNELS]
        round_trip = ((again - latents[::2].detach()) / vae.deviation()).square().mean()
        # Errors count against each crop's own contrast, as the extractor sees them, so that night is not neglected.
        contrast = target[:, :1].std((2, 3), keepdim=True) + 0.1 * (target[:, :1].mean((2, 3), keepdim=True) + 2) + 0.03
        error = (decoded - target) * batch["row_weight"][:, None, :, None].sqrt() / contrast
        fit, edges = error.square().mean(), error.diff(dim=3).square().mean()
        kl = (0.5 * (mean.square() + (2 * log_deviation).exp() - 1) - log_deviation).mean()
        parts = {"loss/pixels": fit, "loss/edges": edges, "loss/kl": kl, "loss/round_trip": round_trip}
        total = torch.stack([weight * parts[f"loss/{name}"] for name, weight in self._config.weights.items()]).sum()
        if self._perceptual:  # on unwarped crops alone, since warping blurs the target
            parts["loss/perceptual"] = distance = self._perceptual(decoded[count:], target[count:])
            total = total + self._config.perceptual * distance
        return parts | {"total": total}

    def metrics(self, model: nn.Module, batch: Batch) -> Mapping[str, Tensor]:
        vae, i420 = model.get_submodule("tokenizer"), batch["i420"]
        assert isinstance(vae, SmallVae)
        planes, psnr_db = planes_from_i420(i420), []
        for _ in range(10):
            planes = vae.planes(vae.latents(planes))
            error = i420_from_planes(planes).float() - i420
            psnr_db.append(10 * torch.log10(255**2 / error.square().mean((1, 2)).clamp(min=1e-3)))
        return {"psnr_db": psnr_db[0], "psnr_ten_trips_db": psnr_db[-1]}


def _random_warps(rng: np.random.Generator, count: int) -> Array:
    """(count, 2, 3): the shift, shear and growth with which a piece of road comes nearer."""
    warps = np.zeros((count, 2, 3), np.float32)
    warps[:, 0, 0] = shrink = rng.uniform(0.6, 0.95, count)
    warps[:, 1, 1] = shrink ** rng.uniform(1, 1.6, count)
    warps[:, 0, 1] = (1 - shrink) * rng.uniform(-0.5, 0.5, count)
    warps[:, :, 2] = (1 - shrink[:, None]) * rng.uniform(-0.5, 0.5, (count, 2))
    return warps


def _warped(images: Tensor, warps: Tensor) -> Tensor:
    grid = F.affine_grid(warps, list(images.shape), align_corners=False)
    return F.grid_sample(images, grid, "bicubic", "border", align_corners=False)
