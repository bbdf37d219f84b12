"""The inverse-dynamics model: it reads back, from video, the trajectory that the car took."""

from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.drives.frames import GAP_S
from selfdrive_e2e.trainer.data.augmentation import no_augmentations
from selfdrive_e2e.trainer.data.frame_pairs import pack_pairs
from selfdrive_e2e.trainer.methods.video2reward.infractions import STEPS
from selfdrive_e2e.trainer.methods.video2reward.reward import attention_block
from selfdrive_e2e.trainer.models.config import PolicyConfig
from selfdrive_e2e.trainer.models.encoder import frozen_encoder
from selfdrive_e2e.trainer.models.extractor import Extractor
from selfdrive_e2e.trainer.models.heads import TYPICAL_SPEED_MPS, readout


def features_of(extractor: Extractor, pictures: Array) -> Array:
    """(count, frames - 1, size) from I420 (count, frames, 2, ...)."""
    encode, found = frozen_encoder(extractor, torch.device("cpu")), []
    augmentations = no_augmentations(len(pictures), (extractor.config.narrow, extractor.config.wide))
    for past, present in pairwise(pictures.swapaxes(0, 1)):
        pairs = [(now[0], then[0], now[1], then[1]) for now, then in zip(present, past, strict=True)]
        found.append(encode(pack_pairs(pairs, augmentations)))
    return np.stack(found, axis=1)


class InverseDynamics(nn.Module):
    """The frozen extractor is its visual odometry. It is told the first speed, as a policy is."""

    def __init__(self, config: PolicyConfig) -> None:
        super().__init__()
        width = config.temporal_width
        self.extractor = Extractor(config).requires_grad_(False)
        self.embed, self.moment = (
            nn.Linear(config.feature_size + 1, width),
            nn.Parameter(0.2 * torch.randn(STEPS, width)),
        )
        self.block, self.out = attention_block(width), readout(width, 2)

    def forward(self, features: Tensor, speed_mps: Tensor) -> Tensor:
        """Poses (B, 16, 4) as seen from the first, from features (B, 15, size)."""
        pace = (2 * speed_mps / TYPICAL_SPEED_MPS - 2)[:, None, None].expand(-1, STEPS, 1)
        accel, yaw_rate = self.out(self.block(self.embed(torch.cat([features, pace], -1)) + self.moment)).unbind(-1)

        def integral(rates: Tensor) -> Tensor:
            return F.pad(rates.cumsum(1) * GAP_S, (1, 0))

        speed, course = (speed_mps[:, None] + integral(accel)).clamp(min=0), integral(0.05 * yaw_rate)
        pace, midway = (speed[:, 1:] + speed[:, :-1]) / 2, (course[:, 1:] + course[:, :-1]) / 2
        return torch.stack([integral(pace * midway.cos()), integral(pace * midway.sin()), course, speed], dim=-1)

    @torch.inference_mode()
    def read(self, pictures: Array, speed_mps: Array) -> Array:
        """From I420 (count, 16, 2, ...)."""
        features = torch.from_numpy(features_of(self.extractor, pictures))
        return np.asarray(self(features, torch.tensor(speed_mps, dtype=torch.float32)), np.float64)
