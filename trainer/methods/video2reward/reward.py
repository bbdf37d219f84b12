"""Video2Reward: frozen DINOv2 tokens of a clip, two spatio-temporal attention blocks, and an MLP."""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.trainer.data.pretrained import DINOV2, imagenet_pixels, load_dinov2
from selfdrive_e2e.trainer.methods.video2reward.infractions import STEPS
from selfdrive_e2e.trainer.models.config import PolicyConfig
from selfdrive_e2e.trainer.models.heads import readout

FRAMES = np.arange(0, STEPS + 1, 5)  # of the wide camera, one a second
TOKEN_SHAPE = (8, 16, 384)
_BLOCKS = 6  # later blocks cost as much again, and keep less of where things are
_WIDTH, _HEADS = 64, 4


class Backbone:
    def __init__(self, source: str = DINOV2, device: torch.device | str = "cpu") -> None:
        self._model = load_dinov2(source, _BLOCKS).to(device)
        if self._model.config.hidden_size != TOKEN_SHAPE[2]:
            raise InputError(f"{source} is not DINOv2-small: its tokens are not {TOKEN_SHAPE[2]} wide")

    @torch.inference_mode()
    def tokens(self, i420: Array) -> Array:
        """(count, 8, 16, 384) from (count, H * 3 / 2, W)."""
        size = [cells * self._model.config.patch_size for cells in TOKEN_SHAPE[:2]]
        images = F.interpolate(imagenet_pixels(i420).to(self._model.device), size, mode="bilinear", antialias=True)
        patches = self._model(images).last_hidden_state[:, 1:]
        return np.asarray(F.layer_norm(patches, TOKEN_SHAPE[2:]).unflatten(1, TOKEN_SHAPE[:2]).half().cpu())


def attention_block(width: int) -> nn.Module:
    return nn.TransformerEncoderLayer(width, _HEADS, 2 * width, 0.0, "gelu", batch_first=True, norm_first=True)


class RewardHead(nn.Module):
    def __init__(self, _: PolicyConfig | None = None) -> None:
        super().__init__()
        rows, columns, channels = TOKEN_SHAPE
        self.narrow, self.merge = nn.Linear(channels, _WIDTH // 2), nn.Conv2d(_WIDTH // 2, _WIDTH, 2, stride=2)
        self.place = nn.Parameter(0.2 * torch.randn(rows * columns // 4, _WIDTH))
        self.moment = nn.Parameter(0.2 * torch.randn(len(FRAMES), 1, _WIDTH))
        self.blocks = nn.ModuleList(attention_block(_WIDTH) for _ in range(2))
        self.frame = nn.Sequential(
            nn.LayerNorm(_WIDTH), nn.Flatten(2), nn.Linear(self.place.numel(), _WIDTH), nn.GELU()
        )
        self.moments = readout(_WIDTH, 4)  # each frame's graded infractions and offset, which only train it
        self.mlp = nn.Sequential(nn.Linear(len(FRAMES) * _WIDTH, _WIDTH), nn.GELU(), readout(_WIDTH, 1))

    def forward(self, tokens: Tensor) -> tuple[Tensor, Tensor]:
        """The score (B,), and each frame's details, from (B, 4, 8, 16, 384)."""
        x = F.dropout(F.gelu(self.narrow(tokens.float())), 0.15, self.training)
        x = self.merge(x.flatten(0, 1).permute(0, 3, 1, 2)).flatten(2).mT.unflatten(0, tokens.shape[:2])
        x = (x + self.place + self.moment).flatten(1, 2)
        for block in self.blocks:
            x = block(x)
        frames = self.frame(x.unflatten(1, (len(FRAMES), -1)))
        return (1.5 + self.mlp(frames.flatten(1))[:, 0]).sigmoid(), self.moments(frames)

    @torch.inference_mode()
    def score(self, tokens: Array) -> Array:
        return np.asarray(self(torch.from_numpy(tokens))[0])
