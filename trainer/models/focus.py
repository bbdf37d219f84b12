"""A closer look at what is only a few pixels across, yet decides braking: a distant lead, and a traffic light's lamp.

Flattening a map makes the network learn each place apart. A pointer reads the same channels wherever the thing is.
"""

from torch import Tensor, nn

from selfdrive_e2e.trainer.models.backbone import STEM_STRIDE, ConvFFN, Stage, activation, first_conv
from selfdrive_e2e.trainer.models.config import BackboneConfig
from selfdrive_e2e.trainer.models.heads import readout
from selfdrive_e2e.trainer.models.reparam import RepConv


def far_field(narrow: Tensor) -> Tensor:
    """The upper middle quarter of the narrow view (..., h, w): 8 degrees to each side, and the road beyond 15 m."""
    height, width = narrow.shape[-2:]
    return narrow[..., : height // 2, width // 4 : width * 3 // 4]


class Focus(nn.Module):
    """Runs on the far field with more channels for each pixel than the backbone can afford on the whole picture."""

    def __init__(self, config: BackboneConfig, channels: int, input_shape: tuple[int, int, int]) -> None:
        super().__init__()
        planes, height, width = input_shape
        half = channels // 2
        embedding = nn.Sequential(
            first_conv(config, planes, half, (3,)),
            activation(config),
            RepConv(half, half, (3,)),
            activation(config),
            RepConv(half, channels, (3,), stride=2),
            activation(config),
        )
        blocks = [RepConv(channels, channels, (3,), groups=channels, skip=True), ConvFFN(config, channels, 2)]
        self.stage = Stage(embedding, (channels, height // 2 // STEM_STRIDE, width // 2 // STEM_STRIDE), blocks)

    def forward(self, narrow: Tensor) -> Tensor:
        cells: Tensor = self.stage(far_field(narrow))
        return cells


class Pointer(nn.Module):
    """Attention with one query, which comes from the trunk, because only that knows which lane is ours."""

    def __init__(self, trunk_width: int, channels: int) -> None:
        super().__init__()
        self.query_head = readout(trunk_width, channels)

    def forward(self, trunk: Tensor, cells: Tensor) -> tuple[Tensor, Tensor]:
        """What it finds (B, C) in a map (B, C, h, w), and the logits (B, h * w) of where."""
        columns = cells.flatten(2).float()
        logits = (self.query_head(trunk)[:, None] @ columns)[:, 0]
        return (columns @ logits.softmax(-1)[..., None])[..., 0], logits
