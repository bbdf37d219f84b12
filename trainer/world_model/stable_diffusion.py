"""Stable Diffusion's VAE as the tokenizer, from a folder in the diffusers layout."""

import json
from pathlib import Path

import safetensors
from diffusers import AutoencoderKL
from torch import Tensor

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.trainer.data.planes import planes_from_rgb, rgb_from_planes
from selfdrive_e2e.trainer.models.world_config import LATENT_CHANNELS, TokenizerConfig
from selfdrive_e2e.trainer.storage.allocation import AllocationLimit
from selfdrive_e2e.trainer.world_model.tokenizer import Tokenizer

WEIGHTS_NAME = "diffusion_pytorch_model.safetensors"
_STAGES = 4  # each but the first halves the picture


class StableDiffusionVae(Tokenizer):
    def __init__(self, config: TokenizerConfig) -> None:
        super().__init__(config)
        self.vae = AutoencoderKL.from_config(config.stable_diffusion)
        if self.vae.config.latent_channels != LATENT_CHANNELS or len(self.vae.config.block_out_channels) != _STAGES:
            raise InputError("the VAE must give 4 channels for each 8x8 pixels, as Stable Diffusion 1 and 2's does")

    def latents(self, planes: Tensor) -> Tensor:
        latents: Tensor = self.vae.encode(2 * rgb_from_planes(planes) - 1).latent_dist.mean
        return latents * float(self.vae.config.scaling_factor)

    def planes(self, latents: Tensor) -> Tensor:
        return planes_from_rgb((self.vae.decode(latents / self.vae.config.scaling_factor).sample + 1) / 2)


def load_stable_diffusion(folder: Path) -> StableDiffusionVae:
    """`folder` is the VAE's own, or a whole pipeline's. Pickled weights are never read."""
    folder = folder / "vae" if (folder / "vae").is_dir() else folder
    if missing := [name for name in ("config.json", WEIGHTS_NAME) if not (folder / name).is_file()]:
        raise InputError(f"{folder} is not Stable Diffusion's VAE: it has no {' or '.join(missing)}")
    try:
        # diffusers builds whatever config.json asks for, before it looks at the weights.
        TokenizerConfig(stable_diffusion=AutoencoderKL.load_config(folder, local_files_only=True))  # holds the limits
        with AllocationLimit((folder / WEIGHTS_NAME).stat().st_size // 2):  # they may have 16 bits
            loaded = AutoencoderKL.from_pretrained(
                folder, use_safetensors=True, local_files_only=True, low_cpu_mem_usage=False
            )
        settings = {name: value for name, value in loaded.config.items() if not name.startswith("_")}
        tokenizer = StableDiffusionVae(TokenizerConfig(stable_diffusion=json.loads(json.dumps(settings))))
        tokenizer.vae.load_state_dict(loaded.state_dict())
    except (OSError, ValueError, TypeError, RuntimeError, safetensors.SafetensorError) as error:
        raise InputError(f"cannot load the VAE in {folder}: {str(error).splitlines()[0]}") from error
    return tokenizer.eval()
