"""Tokenizers and world models, from their files."""

from pathlib import Path

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.trainer.models.world_config import TokenizerConfig, WorldConfig
from selfdrive_e2e.trainer.storage.checkpoint import CheckpointInfo, read_checkpoint, restore, tensors_under
from selfdrive_e2e.trainer.world_model.model import WorldModel
from selfdrive_e2e.trainer.world_model.tokenizer import SmallVae, Tokenizer


def build_tokenizer(config: TokenizerConfig) -> Tokenizer:
    if config.stable_diffusion is None:
        return SmallVae(config)
    from selfdrive_e2e.trainer.world_model.stable_diffusion import StableDiffusionVae

    return StableDiffusionVae(config)


def load_tokenizer(path: Path | str) -> Tokenizer:
    """From the checkpoint of a tokenizer or of a world model, or from a folder with Stable Diffusion's VAE."""
    if Path(path).is_dir():
        from selfdrive_e2e.trainer.world_model.stable_diffusion import load_stable_diffusion

        return load_stable_diffusion(Path(path))
    info, tensors = read_checkpoint(path)
    if info.tokenizer is None:
        raise InputError(f"{path} is of the {info.stage} stage; `selfdrive-e2e train tokenizer` makes a tokenizer")
    return restore(path, build_tokenizer, info.tokenizer, tensors_under("tokenizer.", tensors))


def world_configs(path: Path | str, info: CheckpointInfo) -> tuple[WorldConfig, TokenizerConfig]:
    if info.world is None or info.tokenizer is None:
        raise InputError(f"{path} is of the {info.stage} stage; `selfdrive-e2e train world-model` makes a world model")
    return info.world, info.tokenizer


def load_world_model(path: Path | str) -> WorldModel:
    """On the CPU, in evaluation mode, with any adapters merged."""
    info, tensors = read_checkpoint(path)
    world, tokenizer = world_configs(path, info)

    def build(config: WorldConfig) -> WorldModel:
        return WorldModel(config, info.config, build_tokenizer(tokenizer))

    model = restore(path, build, world, tensors)
    model.merge()
    return model
