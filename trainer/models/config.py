"""Everything needed to rebuild a policy. Checkpoints store it, so weights outlive changes to the presets."""

import math
from dataclasses import dataclass, field
from typing import Literal

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.geometry import Camera
from selfdrive_e2e.trainer.models import limits

BackboneKind = Literal["fastvit", "resnet"]


@dataclass(frozen=True)
class BackboneConfig:
    """Each stage after the first halves the resolution. A FastViT's last stage mixes tokens by attention."""

    stem_channels: tuple[int, int]  # per camera, after each of two stride-2 convolutions
    channels: tuple[int, ...]
    depths: tuple[int, ...]
    mlp_ratios: tuple[int, ...]
    embed_kernel: int = 7
    dense_embedding: bool = False  # one dense convolution: on a CPU, a strided depthwise one trains slowly
    ffn_kernel: int = 7  # 0 leaves the depthwise convolution out of the ConvFFN
    overparameterised: bool = True  # train with MobileOne's extra branches
    activation: Literal["gelu", "relu"] = "gelu"
    head_channels: int = 32
    kind: BackboneKind = field(default="fastvit", repr=False)  # "resnet" has basic residual blocks throughout
    reads_change: bool = field(default=False, repr=False)  # the first convolutions are `ChangeConv`s

    def __post_init__(self) -> None:
        small = dict.fromkeys(("mlp_ratios", "embed_kernel", "ffn_kernel"), limits.MAX_KERNEL)
        limits.check_sizes(vars(self), small | {"depths": limits.MAX_LAYERS})
        if not 0 < len(self.channels) == len(self.depths) == len(self.mlp_ratios):
            raise InputError("a backbone needs channels, depths and mlp_ratios for each of its stages")


@dataclass(frozen=True)
class PolicyConfig:
    """The whole policy: what it sees and how large each part is."""

    name: str
    narrow: Camera
    wide: Camera
    backbone: BackboneConfig
    flatten_channels: int
    trunk_width: int
    feature_size: int
    head_width: int
    temporal_width: int
    temporal_layers: int
    temporal_heads: int
    bottleneck_bits: float = 700.0
    pacing_width: int = field(default=0, repr=False)  # of the head that brakes; with 0, the action head does
    recurrent_size: int = field(default=0, repr=False)  # of a state that the runtime carries; most policies have none
    # Of the branch that looks at the far field. With 0, as in release 0.1.0, there is none, and no lead tracker either.
    focus_channels: int = field(default=0, repr=False)

    def __post_init__(self) -> None:
        limits.check_sizes(vars(self), {"temporal_layers": limits.MAX_LAYERS})
        sides = [side for camera in (self.narrow, self.wide) for side in (camera.width, camera.height)]
        limits.check_sizes({"a camera's side": sides}, {}, limits.MAX_CAMERA_SIDE_PX)
        limits.check_heads(self.temporal_width, self.temporal_heads)
        limits.check_weights("policy", self._rough_weights(), limits.MAX_POLICY_WEIGHTS)
        if not 0 < self.bottleneck_bits < math.inf:
            raise InputError(f"bottleneck_bits must be positive and finite, not {self.bottleneck_bits}")

    def _rough_weights(self) -> int:
        """The parts whose size is a product of several settings, each of which may be within its own limit."""
        backbone = self.backbone
        stages = zip(backbone.channels, backbone.depths, backbone.mlp_ratios, strict=True)
        embedding = backbone.embed_kernel**2 if backbone.dense_embedding else 1
        cells = self.narrow.width * self.narrow.height // 4 ** (len(backbone.channels) + 2)
        return (
            sum(channels**2 * (depth * (2 * ratio + 1) + embedding) for channels, depth, ratio in stages)
            + cells * self.flatten_channels * self.trunk_width
            + 12 * self.temporal_layers * self.temporal_width**2
        )

    @property
    def frame_shape(self) -> tuple[int, int, int]:
        """The shape of one packed model frame."""
        return 6, self.narrow.height // 2, self.narrow.width // 2
