"""The named sizes of the policy: `tiny` for tests, `small` as shipped, `paper` at full size."""

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.geometry import Camera
from selfdrive_e2e.trainer.models.config import BackboneConfig, PolicyConfig

TINY = PolicyConfig(
    name="tiny",
    narrow=Camera(64, 32, 113.75, 31.5, 5.5),
    wide=Camera(64, 32, 56.875, 31.5, 18.5),
    backbone=BackboneConfig((8, 8), (16, 32), (1, 1), (2, 2), embed_kernel=5, ffn_kernel=3, head_channels=16),
    flatten_channels=8,
    trunk_width=64,
    feature_size=32,
    head_width=32,
    temporal_width=32,
    temporal_layers=2,
    temporal_heads=2,
    bottleneck_bits=175.0,  # the same noise on each feature as in `small`
    focus_channels=16,
)

SMALL = PolicyConfig(
    name="small",
    narrow=Camera(256, 128, 455.0, 127.5, 23.5),
    wide=Camera(256, 128, 227.5, 127.5, 75.5),
    backbone=BackboneConfig(
        (16, 32),
        (48, 128, 192),
        (1, 2, 1),
        (2, 2, 3),
        embed_kernel=3,
        dense_embedding=True,
        ffn_kernel=0,
        overparameterised=False,
        activation="relu",
        reads_change=True,
    ),
    flatten_channels=32,
    trunk_width=256,
    feature_size=128,
    head_width=256,
    temporal_width=128,
    temporal_layers=2,
    temporal_heads=4,
    focus_channels=64,
)

PAPER = PolicyConfig(
    name="paper",
    narrow=Camera(512, 256, 910.0, 255.5, 47.5),
    wide=Camera(512, 256, 455.0, 255.5, 151.5),
    backbone=BackboneConfig((32, 64), (64, 128, 256, 512), (2, 2, 6, 2), (4, 4, 4, 4)),  # the stages of FastViT-SA12
    flatten_channels=64,
    trunk_width=1024,
    feature_size=512,
    head_width=512,
    temporal_width=512,
    temporal_layers=4,
    temporal_heads=8,
    focus_channels=96,
)

PRESETS = {config.name: config for config in (TINY, SMALL, PAPER)}


def preset(name: str) -> PolicyConfig:
    """Look up a preset by name."""
    if name not in PRESETS:
        raise InputError(f"unknown preset {name!r}; choose from {', '.join(PRESETS)}")
    return PRESETS[name]
