"""The information bottleneck: a Gaussian channel between the extractor and whatever reads its features."""

import math

import torch
from torch import Tensor, nn


def normalise_power(features: Tensor) -> Tensor:
    """Give each vector a mean square of one. Without a power limit the network would just outshout the noise."""
    return features * torch.rsqrt((features * features).mean(-1, keepdim=True) + 1e-8)


class GaussianChannel(nn.Module):
    """Adds, in training only, the noise that limits unit-power features to `bits` = size / 2 * log2(1 + SNR)."""

    def __init__(self, size: int, bits: float) -> None:
        super().__init__()
        if not bits > 0:
            raise ValueError(f"the bottleneck needs a positive capacity, not {bits} bits")
        inverse = 2.0 ** (-2 * bits / size)  # 1 / (1 + SNR); this way round, a huge capacity cannot overflow
        self.noise_std = math.sqrt(inverse / (1 - inverse))

    def forward(self, features: Tensor) -> Tensor:
        return features + self.noise_std * torch.randn_like(features) if self.training else features
