"""The tokenizer: a picture to a grid of 4 numbers for each 8x8 pixels, and back."""

from abc import ABC, abstractmethod

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.drives.i420 import seen_as_in
from selfdrive_e2e.trainer.data.planes import (
    PLANES,
    i420_from_planes,
    planes_from_i420,
)
from selfdrive_e2e.trainer.hardware import mixed_precision
from selfdrive_e2e.trainer.models.world_config import LATENT_CHANNELS, TokenizerConfig

_PICTURES_AT_ONCE = 8  # more would fall out of a CPU's cache
_STATISTICS_RATE = 0.01


class Tokenizer(nn.Module, ABC):
    """Latents have a mean near 0 and a variance near 1, as the diffusion's noise has."""

    def __init__(self, config: TokenizerConfig) -> None:
        super().__init__()
        self.config = config

    @abstractmethod
    def latents(self, planes: Tensor) -> Tensor: ...

    @abstractmethod
    def planes(self, latents: Tensor) -> Tensor: ...

    @torch.no_grad()
    def encode(self, i420: Array) -> Array:
        """Pictures (..., H * 3 / 2, W) to latents (..., 4, H / 8, W / 8)."""
        pictures = torch.from_numpy(np.array(i420)).flatten(0, -3).to(next(self.parameters()).device)
        latents = [self.latents(planes_from_i420(some)) for some in pictures.split(_PICTURES_AT_ONCE)]
        return torch.cat(latents).contiguous().unflatten(0, i420.shape[:-2]).cpu().numpy()

    @torch.no_grad()
    def decode(self, latents: Array) -> Array:
        grids = torch.tensor(latents, dtype=torch.float32, device=next(self.parameters()).device).flatten(0, -4)
        pictures = [i420_from_planes(self.planes(some)) for some in grids.split(_PICTURES_AT_ONCE)]
        return torch.cat(pictures).unflatten(0, latents.shape[:-3]).cpu().numpy()

    def reconstruct(self, i420: Array) -> Array:
        return seen_as_in(self.decode(self.encode(i420)), i420)


class Residual(nn.Module):
    def __init__(self, channels: int) -> None:
        super().__init__()
        self.spread, self.mix = nn.Conv2d(channels, channels, 3, padding=1), nn.Conv2d(channels, channels, 1)

    def forward(self, x: Tensor) -> Tensor:
        return x + self.mix(F.silu(self.spread(x)))


class SmallVae(Tokenizer):
    """It works on YUV planes and never at full size, so that it can encode a whole data set on a CPU."""

    def __init__(self, config: TokenizerConfig) -> None:
        super().__init__(config)
        fine, coarse = config.fine_channels, config.coarse_channels
        self.encoder = nn.Sequential(
            nn.Conv2d(PLANES, fine, 4, 2, 1),
            nn.SiLU(),
            nn.Conv2d(fine, coarse, 2, 2),
            *(Residual(coarse) for _ in range(config.encoder_blocks)),
            nn.Conv2d(coarse, 2 * LATENT_CHANNELS, 1),
        )
        self.decoder = nn.Sequential(
            nn.Conv2d(LATENT_CHANNELS, coarse, 3, padding=1, padding_mode="replicate"),
            *(Residual(coarse) for _ in range(config.decoder_blocks)),
            nn.ConvTranspose2d(coarse, fine, 2, 2),
            Residual(fine),
            nn.SiLU(),
            nn.ConvTranspose2d(fine, PLANES, 4, 2, 1),
        )
        self.mean = nn.Buffer(torch.zeros(LATENT_CHANNELS, 1, 1))
        self.power = nn.Buffer(torch.ones(LATENT_CHANNELS, 1, 1))
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def posterior(self, planes: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the log deviation, before they are normalised."""
        mean, log_deviation = self.moments(planes).chunk(2, dim=1)
        if self.training:
            self.mean.lerp_(mean.detach().mean((0, 2, 3))[:, None, None], _STATISTICS_RATE)
            self.power.lerp_(mean.detach().square().mean((0, 2, 3))[:, None, None], _STATISTICS_RATE)
        return mean, log_deviation - 3

    def latents(self, planes: Tensor) -> Tensor:
        return (self.posterior(planes)[0] - self.mean) / self.deviation()

    def planes(self, latents: Tensor) -> Tensor:
        return self.decoded(latents * self.deviation() + self.mean)

    def moments(self, planes: Tensor) -> Tensor:
        return through(self.encoder, planes)

    def decoded(self, raw_latents: Tensor) -> Tensor:
        return through(self.decoder, raw_latents)

    def deviation(self) -> Tensor:
        return (self.power - self.mean.square()).clamp(min=1e-6).sqrt()


def through(layers: nn.Module, maps: Tensor) -> Tensor:
    """Run convolutions in the layout and the precision in which they are fastest."""
    with mixed_precision(maps.device):
        result: Tensor = layers(maps.contiguous(memory_format=torch.channels_last))
    return result.float()
