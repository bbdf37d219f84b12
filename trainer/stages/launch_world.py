"""From a request to a running stage of the world model."""

from pathlib import Path

import torch

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.trainer.data.pretrained import DINOV2
from selfdrive_e2e.trainer.data.selection import Needs, Selection, apart_from, open_all
from selfdrive_e2e.trainer.engine import ranks
from selfdrive_e2e.trainer.engine.loop import train
from selfdrive_e2e.trainer.engine.run import RESUME_NAME, Run, claim_folder, validated
from selfdrive_e2e.trainer.engine.shards import Shard, split
from selfdrive_e2e.trainer.models.config import PolicyConfig
from selfdrive_e2e.trainer.models.world_config import TOKENIZERS, world_preset
from selfdrive_e2e.trainer.stages import tokenizer, world_model
from selfdrive_e2e.trainer.stages.request import Request, begin
from selfdrive_e2e.trainer.storage.checkpoint import read_info
from selfdrive_e2e.trainer.world_model.batches import Source
from selfdrive_e2e.trainer.world_model.latent_cache import cached_latents
from selfdrive_e2e.trainer.world_model.model import WorldModel
from selfdrive_e2e.trainer.world_model.options import TokenizerOptions, WorldOptions
from selfdrive_e2e.trainer.world_model.storage import build_tokenizer, load_tokenizer, load_world_model
from selfdrive_e2e.trainer.world_model.tokenizer import SmallVae

MAX_LORA_RANK = 256


def train_tokenizer(request: Request) -> int:
    """Write `tokenizer.safetensors`. Returns an exit status."""
    drives = request.drives(Needs())
    with claim_folder(request.out):
        path = request.out / "tokenizer.safetensors"
        run = Run("tokenizer", path, tokenizer.DEFAULTS, request.settings, request.device)
        recipe = validated(TokenizerOptions, run.saved_recipe, request.recipe)
        config, init = begin(run, request, drives, recipe=recipe.model_dump())
        if run.resumed and run.resumed.tokenizer:
            vae = build_tokenizer(run.resumed.tokenizer)
        else:
            vae = load_tokenizer(request.init) if init and request.init else SmallVae(TOKENIZERS[config.name])
        if not isinstance(vae, SmallVae):
            raise InputError(f"{request.init} holds Stable Diffusion's VAE, which is used as it is and never trained")
        run.parts = {"tokenizer": vae.config}
        cameras, dinov2 = (config.narrow, config.wide), request.dinov2 or DINOV2
        return train(tokenizer.TokenizerStage(vae, cameras, drives, run.settings, recipe, dinov2), run)


def train_world_model(request: Request) -> int:
    """Write `world-model.safetensors`, which holds its tokenizer too. Returns an exit status."""
    posed = request.drives(world_model.NEEDS)
    unposed = apart_from(open_all(request.unposed), posed.held_out)
    drives = Selection(posed.train | unposed, posed.held_out)
    with claim_folder(request.out):
        path = request.out / "world-model.safetensors"
        run = Run("world-model", path, world_model.DEFAULTS, request.settings, request.device)
        if request.fsdp and (ranks.count() == 1 or run.settings.ema):
            raise InputError("--fsdp needs torchrun with at least two ranks, and cannot go with --ema")
        recipe = validated(WorldOptions, run.saved_recipe, request.recipe)
        own_tokenizer = request.tokenizer if request.tokenizer and request.tokenizer.is_file() else None
        config, _ = begin(run, request, drives, own_tokenizer, recipe.model_dump())
        model = _starting_world_model(run, request, config).to(run.device)
        run.parts = {"tokenizer": model.tokenizer.config, "world": model.config}
        cache, run.fsdp = request.cache or request.out / "latents", request.fsdp

        def sources(shard: Shard) -> list[Source]:
            distinct = dict(shard)
            mapped = cached_latents(distinct, model.tokenizer, model.cameras, cache, run.forks + 1)
            latents = dict(zip(distinct, mapped, strict=True))
            return [Source(drive, latents[key], key not in unposed) for key, drive in shard]

        for shard in split(ranks.own_share(drives.train | drives.scored), run.settings.shard_frames):
            sources(shard)  # fills the cache
        ranks.wait_for_all()
        dinov2 = request.dinov2 or DINOV2
        return train(world_model.WorldModelStage(model, drives, sources, recipe, run.settings, dinov2), run)


def _starting_world_model(run: Run, request: Request, config: PolicyConfig) -> WorldModel:
    rank = request.lora_rank
    if rank is not None and not 1 <= rank <= MAX_LORA_RANK:
        raise InputError(f"--lora-rank is from 1 to {MAX_LORA_RANK}, not {rank}")
    if run.resumed and run.resumed.tokenizer and run.resumed.world:
        model = WorldModel(run.resumed.world, config, build_tokenizer(run.resumed.tokenizer))
        run.restore(model)
        if rank not in (None, model.config.lora_rank):
            raise InputError(f"--lora-rank is fixed once a run has begun, and {RESUME_NAME} has another")
    elif request.init:
        model = load_world_model(request.init)
        if rank:
            model.adapt(rank)
    elif request.tokenizer is None:
        raise InputError("a new world model needs --tokenizer, or --init with a world model to train further")
    elif rank:
        raise InputError("--lora-rank adapts a trained world model: give its checkpoint with --init")
    else:
        _check_preset(request.tokenizer, config)
        size = world_preset(request.size or {"paper": "500m"}.get(config.name, config.name))
        return WorldModel(size, config, load_tokenizer(request.tokenizer))
    if request.size and world_preset(request.size).name != model.config.name:
        raise InputError(f"--size is {request.size}, but the weights to start from are of size {model.config.name}")
    if request.tokenizer:
        given, own = load_tokenizer(request.tokenizer).state_dict(), model.tokenizer.state_dict()
        if given.keys() != own.keys() or not all(torch.equal(given[name], own[name]) for name in own):
            raise InputError(f"the weights to start from were trained with another tokenizer than {request.tokenizer}")
    return model


def _check_preset(path: Path, config: PolicyConfig) -> None:
    if path.is_file() and (name := read_info(path).config.name) != config.name:
        raise InputError(f"{path} is a tokenizer for the {name} preset, not for {config.name}")
