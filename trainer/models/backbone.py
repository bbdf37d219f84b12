"""The backbone: a stem for each camera, then the blocks of FastViT (Vasu et al., 2023) or of a ResNet."""

import torch
from torch import Tensor, nn

from selfdrive_e2e.trainer.models.config import BackboneConfig
from selfdrive_e2e.trainer.models.reparam import ChangeConv, RepConv

STEM_STRIDE = 4


def activation(config: BackboneConfig) -> nn.Module:
    return nn.GELU() if config.activation == "gelu" else nn.ReLU(inplace=True)


def _kernels(config: BackboneConfig, main: int, extra: int) -> tuple[int, ...]:
    return (main, extra) if config.overparameterised else (main,)


def first_conv(config: BackboneConfig, inputs: int, outputs: int, kernels: tuple[int, ...]) -> RepConv:
    """Over both moments of a camera."""
    return (ChangeConv if config.reads_change else RepConv)(inputs, outputs, kernels, stride=2)


def _stem(config: BackboneConfig, inputs: int) -> nn.Module:
    """Dense rather than depthwise: motion only shows when the two moments are mixed at full resolution."""
    first, second = config.stem_channels
    kernels = _kernels(config, 3, 1)
    return nn.Sequential(
        first_conv(config, inputs, first, kernels),
        activation(config),
        RepConv(first, second, kernels, stride=2),
        activation(config),
    )


def _patch_embedding(config: BackboneConfig, inputs: int, outputs: int) -> nn.Module:
    if config.dense_embedding:
        return nn.Sequential(
            RepConv(inputs, outputs, _kernels(config, config.embed_kernel, 1), stride=2), activation(config)
        )
    return nn.Sequential(
        RepConv(inputs, inputs, _kernels(config, config.embed_kernel, 3), stride=2, groups=inputs),
        RepConv(inputs, outputs, _kernels(config, 1, 1)),
        activation(config),
    )


class ConvFFN(nn.Module):
    """The residual channel mixer."""

    def __init__(self, config: BackboneConfig, channels: int, ratio: int) -> None:
        super().__init__()
        spatial = [RepConv(channels, channels, (config.ffn_kernel,), groups=channels)] if config.ffn_kernel else []
        self.layers = nn.Sequential(
            *spatial,
            nn.Conv2d(channels, channels * ratio, 1),
            activation(config),
            nn.Conv2d(channels * ratio, channels, 1),
        )

    def forward(self, x: Tensor) -> Tensor:
        y: Tensor = self.layers(x)
        return x + y


class Attention(nn.Module):
    """The residual token mixer of the last stage: every cell sees the whole picture."""

    def __init__(self, channels: int, head_channels: int) -> None:
        super().__init__()
        self.heads = channels // head_channels
        self.norm = nn.LayerNorm(channels)
        self.qkv = nn.Linear(channels, 3 * channels)
        self.out = nn.Linear(channels, channels)

    def forward(self, x: Tensor) -> Tensor:
        batch, channels, height, width = x.shape
        tokens = x.permute(0, 2, 3, 1).reshape(batch, height * width, channels)
        qkv = self.qkv(self.norm(tokens)).view(batch, height * width, 3, self.heads, -1)
        query, key, value = qkv.permute(2, 0, 3, 1, 4)  # each (B, heads, tokens, head channels)
        weights = (query @ key.transpose(-1, -2) * query.shape[-1] ** -0.5).softmax(-1)
        mixed: Tensor = self.out((weights @ value).transpose(1, 2).reshape(batch, height, width, channels))
        return x + mixed.permute(0, 3, 1, 2)


class BasicBlock(nn.Module):
    """ResNet's block (He et al., 2015): dense convolutions only, for accelerators that are slow at the other kinds."""

    def __init__(self, config: BackboneConfig, channels: int) -> None:
        super().__init__()
        first, second = (RepConv(channels, channels, (3,)) for _ in range(2))
        self.layers, self.activation = nn.Sequential(first, activation(config), second), activation(config)

    def forward(self, x: Tensor) -> Tensor:
        y: Tensor = self.activation(x + self.layers(x))
        return y


def _blocks(config: BackboneConfig, stage: int) -> list[nn.Module]:
    channels = config.channels[stage]
    if config.kind == "resnet":
        return [BasicBlock(config, channels) for _ in range(config.depths[stage])]
    blocks: list[nn.Module] = []
    for _ in range(config.depths[stage]):
        if stage == len(config.channels) - 1:
            blocks.append(Attention(channels, config.head_channels))
        else:
            blocks.append(RepConv(channels, channels, _kernels(config, 3, 1), groups=channels, skip=True))  # RepMixer
        blocks.append(ConvFFN(config, channels, config.mlp_ratios[stage]))
    return blocks


class Stage(nn.Module):
    """An embedding, a learned position, then mixing blocks. Where a line lies in the picture is the answer we want."""

    def __init__(self, embedding: nn.Module, shape: tuple[int, int, int], blocks: list[nn.Module]) -> None:
        super().__init__()
        self.embedding = embedding
        channels, height, width = shape
        rows = torch.linspace(-1, 1, height)[:, None] * torch.randn(channels, 1, 1)
        columns = torch.linspace(-1, 1, width) * torch.randn(channels, 1, 1)
        self.position = nn.Parameter(0.3 * (rows + columns)[None])  # ramps: coordinates are usable from the first step
        self.blocks = nn.Sequential(*blocks)

    def forward(self, x: Tensor) -> Tensor:
        x = self.embedding(x)
        y: Tensor = self.blocks(x + self.position.to(x.dtype))
        return y


class Backbone(nn.Module):
    """Two cameras in, the feature map of every stage out."""

    def __init__(self, config: BackboneConfig, input_shape: tuple[int, int, int]) -> None:
        super().__init__()
        planes, height, width = input_shape
        self.narrow_stem, self.wide_stem = _stem(config, planes), _stem(config, planes)
        self.shapes = [
            (c, height // (STEM_STRIDE << i), width // (STEM_STRIDE << i)) for i, c in enumerate(config.channels)
        ]
        merge = nn.Sequential(
            RepConv(2 * config.stem_channels[1], config.channels[0], _kernels(config, 1, 1)), activation(config)
        )
        embeddings = [
            merge,
            *(_patch_embedding(config, a, b) for a, b in zip(config.channels, config.channels[1:], strict=False)),
        ]
        self.stages = nn.ModuleList(
            Stage(embeddings[i], shape, _blocks(config, i)) for i, shape in enumerate(self.shapes)
        )

    def forward(self, narrow: Tensor, wide: Tensor) -> list[Tensor]:
        x = torch.cat([self.narrow_stem(narrow), self.wide_stem(wide)], dim=1)
        maps = []
        for stage in self.stages:
            x = stage(x)
            maps.append(x)
        return maps
