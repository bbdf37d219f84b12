"""The feature extractor: two moments from two cameras in, a feature vector and what it shows out."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from selfdrive_e2e.trainer.models.backbone import Backbone
from selfdrive_e2e.trainer.models.bottleneck import GaussianChannel, normalise_power
from selfdrive_e2e.trainer.models.config import PolicyConfig
from selfdrive_e2e.trainer.models.heads import ActionHead, MotionHead, Outputs, SceneHeads, SurfaceHead
from selfdrive_e2e.trainer.models.reparam import RepConv

IMAGES = ("narrow", "narrow_past", "wide", "wide_past")  # the extractor's inputs, in order


def normalise_exposure(now: Tensor, past: Tensor, channels_last: bool = False) -> Tensor:
    """Stack two packed uint8 frames (B, 12, h, w), with the road's brightness, tint and contrast taken out.

    The statistics come from the lower middle of the present frame, which is road, and which even a single narrow
    camera fills. Both moments get the same correction, so what did not move stays equal.
    """
    height, width = now.shape[-2:]
    road = now[:, :, height // 2 : height * 7 // 8, width // 4 : width * 3 // 4].float()
    mean = road.mean((2, 3), keepdim=True)  # (B, 6, 1, 1)
    contrast = (road[:, :1] - mean[:, :1]).abs().mean((2, 3), keepdim=True)
    gain = 1 / (contrast + 0.25 * mean[:, :1] + 4)  # the last two terms keep flat or dark pictures from becoming noise
    frames, mean = torch.cat([now, past], dim=1), torch.cat([mean, mean], dim=1)
    return _normalise_channels_last(frames, mean, gain) if channels_last else (frames.float() - mean) * gain


def _normalise_channels_last(frames: Tensor, mean: Tensor, gain: Tensor) -> Tensor:
    """`(frames - mean) * gain`, in the layout and type that convolutions train fastest on.

    Written plainly, this is a fifth of a training step on a CPU. A channel shuffle of one long pixel is a
    transposition, and several times faster than torch's copy between layouts.
    """
    batch, planes, height, width = frames.shape
    device = frames.device.type
    dtype = torch.get_autocast_dtype(device) if torch.is_autocast_enabled(device) else torch.float32
    pixel = frames.reshape(batch, 1, 1, -1).permute(0, 3, 1, 2)
    rows = F.channel_shuffle(pixel, planes).reshape(batch, height, width * planes).to(dtype)
    rows.sub_(mean.view(batch, 1, planes).repeat(1, 1, width).to(dtype)).mul_(gain.view(batch, 1, 1).to(dtype))
    return rows.view(batch, height, width, planes).permute(0, 3, 1, 2)


class Extractor(nn.Module):
    """A backbone, then a bottleneck. Odometry reads the trunk before the bottleneck; all other heads read behind it."""

    def __init__(self, config: PolicyConfig) -> None:
        super().__init__()
        self.config = config
        planes, height, width = config.frame_shape
        self.backbone = Backbone(config.backbone, (2 * planes, height, width))
        channels, rows, columns = self.backbone.shapes[-1]
        self.reduce = RepConv(channels, config.flatten_channels, (1,))
        self.trunk = nn.Sequential(  # flattened, not pooled: pooling would forget where things are
            nn.Linear(config.flatten_channels * rows * columns, config.trunk_width),
            nn.LayerNorm(config.trunk_width),
            nn.SiLU(),
        )
        self.project = nn.Linear(config.trunk_width, config.feature_size)
        self.channel = GaussianChannel(config.feature_size, config.bottleneck_bits)
        self.motion_head = MotionHead(config.trunk_width, config.head_width // 2)
        self.scene_heads = SceneHeads(config.feature_size, config.head_width)
        # These three exist to shape the features.
        self.feature_motion_head = MotionHead(config.feature_size, config.head_width // 4, prefix="feature_")
        self.action_head = ActionHead(config.feature_size, config.head_width // 2)
        self.surface_head = SurfaceHead(config.backbone.channels)

    def forward(self, narrow: Tensor, narrow_past: Tensor, wide: Tensor, wide_past: Tensor) -> Outputs:
        """Every head's output from packed uint8 frames (B, 6, H/2, W/2). `features` is always free of noise."""
        return self.read(self.maps(narrow, narrow_past, wide, wide_past))

    def read(self, maps: list[Tensor]) -> Outputs:
        outputs = self._summarise(maps[-1]) | {"surface_logits": self.surface_head(maps)}
        with torch.autocast(maps[0].device.type, enabled=False):
            noisy = self.channel(outputs["features"])
            outputs |= self.feature_motion_head(noisy)
            speed_mps = outputs["feature_speed"][:, 0].detach()
            return outputs | self.scene_heads(noisy, speed_mps) | self.action_head(noisy, speed_mps)

    def encode(self, narrow: Tensor, narrow_past: Tensor, wide: Tensor, wide_past: Tensor) -> Outputs:
        """Only what runs in the car: `features` and odometry."""
        return self._summarise(self.maps(narrow, narrow_past, wide, wide_past)[-1])

    def maps(self, narrow: Tensor, narrow_past: Tensor, wide: Tensor, wide_past: Tensor) -> list[Tensor]:
        return self.backbone(
            normalise_exposure(narrow, narrow_past, self.training), normalise_exposure(wide, wide_past, self.training)
        )

    def _summarise(self, last_map: Tensor) -> Outputs:
        cells = self.reduce(last_map).flatten(1).float()
        with torch.autocast(cells.device.type, enabled=False):  # 8 bits of mantissa are too few for geometry
            trunk = self.trunk(cells)
            return {"features": normalise_power(self.project(trunk)), **self.motion_head(trunk)}
