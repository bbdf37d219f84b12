"""Everything needed to rebuild a tokenizer or a world model, and their named sizes."""

from dataclasses import dataclass
from typing import Any, Literal

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.trainer.models import limits

LATENT_CHANNELS = 4
CELL_PX = 8  # a latent cell's side
MAX_LATENT = 8.0  # in deviations: a dream is held within it, so that no fault can grow without bound
CONTEXT_FRAMES = 10  # 2 s

MovedPrior = Literal["previous", "anchor", "slid"]  # see warp_priors.py


@dataclass(frozen=True)
class TokenizerConfig:
    """Our own tokenizer's widths at a quarter and an eighth of the picture's size, or else Stable Diffusion's VAE."""

    fine_channels: int = 32
    coarse_channels: int = 64
    stable_diffusion: dict[str, Any] | None = None  # the config of a diffusers AutoencoderKL
    encoder_blocks: int = 1  # residual ones, at an eighth of the size
    decoder_blocks: int = 2

    def __post_init__(self) -> None:
        limits.check_sizes(vars(self), dict.fromkeys(("encoder_blocks", "decoder_blocks"), limits.MAX_LAYERS))
        limits.check_sizes(self.stable_diffusion or {}, {"layers_per_block": limits.MAX_LAYERS})


@dataclass(frozen=True)
class WorldConfig:
    name: str
    width: int
    layers: int
    heads: int
    patch_cells: int  # a patch's side, in latent cells
    anchor_patch_frames: int  # its length in time within the anchor; other frames are sampled one by one
    detail_channels: int  # of the convolutions that finish a frame; 0 leaves the paper's linear read-out
    warp_pixels: bool = False  # see warp_priors.py; it costs several passes through the tokenizer a frame
    lora_rank: int = 0  # adapters beside the Transformer's frozen matrices
    slide_anchor: bool = False  # a fourth warp prior: see sliding.py
    survey_channels: int = 0  # of the convolutions that compare the warp priors, once a frame
    without_priors: tuple[MovedPrior, ...] = ()  # these are not computed, and count as never seen

    def __post_init__(self) -> None:
        patches = dict.fromkeys(("patch_cells", "anchor_patch_frames"), limits.MAX_KERNEL)
        limits.check_sizes(vars(self), patches | {"layers": limits.MAX_LAYERS})
        limits.check_heads(self.width, self.heads)
        limits.check_weights("world model", 18 * self.layers * self.width**2, limits.MAX_WORLD_WEIGHTS)
        if (self.slide_anchor and not self.warp_pixels) or (self.survey_channels and not self.detail_channels):
            raise InputError(
                "a world model's slide_anchor needs warp_pixels, and survey_channels needs detail_channels"
            )


TOKENIZERS = {
    "tiny": TokenizerConfig(16, 16),
    "small": TokenizerConfig(48, 96, encoder_blocks=2, decoder_blocks=4),
    "paper": TokenizerConfig(128, 256, encoder_blocks=4, decoder_blocks=6),
}

# The large three have the widths of GPT-2, GPT-2 medium and GPT-2 large.
WORLD_PRESETS = {
    config.name: config
    for config in (
        WorldConfig("tiny", 32, 2, 2, 2, 3, 16, warp_pixels=True, slide_anchor=True, survey_channels=16),
        WorldConfig("small", 224, 6, 7, 4, 6, 32, warp_pixels=True, slide_anchor=True, survey_channels=64),
        WorldConfig("250m", 768, 24, 12, 2, 1, 0),
        WorldConfig("500m", 1024, 24, 16, 2, 1, 0),
        WorldConfig("1b", 1280, 36, 20, 2, 1, 0),
    )
}


def world_preset(name: str) -> WorldConfig:
    if name.lower() not in WORLD_PRESETS:
        raise InputError(f"unknown world model size {name!r}; choose from {', '.join(WORLD_PRESETS)}")
    return WORLD_PRESETS[name.lower()]
