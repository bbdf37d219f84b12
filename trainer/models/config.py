"""Everything needed to rebuild a policy. Checkpoints store it, so weights outlive changes to the presets."""

from dataclasses import dataclass, field
from typing import Literal

from selfdrive_e2e.geometry import Camera


@dataclass(frozen=True)
class BackboneConfig:
    """A FastViT. Each stage after the first halves the resolution; the last mixes tokens by attention."""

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

    @property
    def frame_shape(self) -> tuple[int, int, int]:
        """The shape of one packed model frame."""
        return 6, self.narrow.height // 2, self.narrow.width // 2
