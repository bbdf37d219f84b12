"""The feature extractor: two moments from two cameras in, a feature vector and what it shows out."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from selfdrive_e2e.trainer.models.backbone import Backbone
from selfdrive_e2e.trainer.models.bottleneck import GaussianChannel, normalise_power
from selfdrive_e2e.trainer.models.config import PolicyConfig
from selfdrive_e2e.trainer.models.exposure import bounded_exposure, normalise_exposure
from selfdrive_e2e.trainer.models.focus import Focus, Pointer
from selfdrive_e2e.trainer.models.heads import ActionHead, MotionHead, Outputs, SceneHeads, SurfaceHead, Widen, readout
from selfdrive_e2e.trainer.models.lead_tracker import LeadReader
from selfdrive_e2e.trainer.models.reparam import RepConv

IMAGES = ("narrow", "narrow_past", "wide", "wide_past")  # the extractor's inputs, in order


class Maps(NamedTuple):
    stages: list[Tensor]
    far_field: Tensor | None


class Details(nn.Module):
    """Adds the lead and the lamp to the trunk, and reads from the features what is needed of them."""

    def __init__(self, config: PolicyConfig) -> None:
        super().__init__()
        planes, height, width = config.frame_shape
        lead_channels, lamp_channels = config.focus_channels, config.backbone.channels[0]
        self.focus = Focus(config.backbone, lead_channels, (2 * planes, height, width))
        self.lead, self.lamp = Pointer(config.trunk_width, lead_channels), Pointer(config.trunk_width, lamp_channels)
        self.widen = Widen(config.trunk_width + lead_channels + lamp_channels, config.trunk_width // 2)
        self.reader_head = LeadReader(config.feature_size, config.head_width // 2)
        self.visibility_head = readout(config.feature_size, 2)

    def forward(self, trunk: Tensor, maps: Maps) -> tuple[Tensor, Outputs]:
        (lead, lead_logits), (lamp, lamp_logits) = self.lead(trunk, maps.far_field), self.lamp(trunk, maps.stages[0])
        pointers = {"lead_place_logits": lead_logits, "lamp_place_logits": lamp_logits}
        return self.widen(torch.cat([trunk, lead, lamp], dim=-1)), pointers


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
        self.details = Details(config) if config.focus_channels else None
        self.project = nn.Linear(
            self.details.widen.outputs if self.details else config.trunk_width, config.feature_size
        )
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

    def read(self, maps: Maps) -> Outputs:
        outputs = self._summarise(maps) | {"surface_logits": self.surface_head(maps.stages)}
        with torch.autocast(maps.stages[0].device.type, enabled=False):
            noisy = self.channel(outputs["features"])
            if self.details:
                outputs["lead_readings"] = self.details.reader_head(noisy)
            outputs |= self.feature_motion_head(noisy)
            speed_mps = outputs["feature_speed"][:, 0].detach()
            return outputs | self.scene_heads(noisy, speed_mps) | self.action_head(noisy, speed_mps)

    def encode(self, narrow: Tensor, narrow_past: Tensor, wide: Tensor, wide_past: Tensor) -> Outputs:
        """Only what runs in the car: `features`, odometry and each camera's visibility."""
        return self._summarise(self.maps(narrow, narrow_past, wide, wide_past))

    def maps(self, narrow: Tensor, narrow_past: Tensor, wide: Tensor, wide_past: Tensor) -> Maps:
        if not self.details:
            narrow = normalise_exposure(narrow, narrow_past, self.training)
            return Maps(self.backbone(narrow, normalise_exposure(wide, wide_past, self.training)), None)
        narrow = bounded_exposure(narrow, narrow_past, self.config.narrow, self.training)
        wide = bounded_exposure(wide, wide_past, self.config.wide, self.training)
        return Maps(self.backbone(narrow, wide), self.details.focus(narrow))

    def _summarise(self, maps: Maps) -> Outputs:
        cells = self.reduce(maps.stages[-1]).flatten(1).float()
        with torch.autocast(cells.device.type, enabled=False):  # 8 bits of mantissa are too few for geometry
            trunk = self.trunk(cells)
            outputs: Outputs = self.motion_head(trunk)
            if not self.details:
                return outputs | {"features": normalise_power(self.project(trunk))}
            joined, pointers = self.details(trunk, maps)
            features = normalise_power(self.project(joined))
            visibility_logits = self.details.visibility_head(self.channel(features))
            return outputs | pointers | {"features": features, "visibility_logits": visibility_logits}
