"""Train the world model and its Plan Head together, on a frozen tokenizer's latents."""

from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Annotated

import numpy as np
import torch
from pydantic import Field
from torch import Tensor, nn

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.trainer.data.pretrained import DINOV2
from selfdrive_e2e.trainer.data.sampling import step_rng
from selfdrive_e2e.trainer.data.selection import Needs, Selection, apart_from, is_expert, open_all
from selfdrive_e2e.trainer.data.shards import Shard
from selfdrive_e2e.trainer.engine import ranks
from selfdrive_e2e.trainer.engine.config import BatchSize, Cache, Dinov2, LearningRate, Preset, Role, StageConfig, Steps
from selfdrive_e2e.trainer.engine.feed import stored_drives
from selfdrive_e2e.trainer.engine.run import RESUME_NAME, Run
from selfdrive_e2e.trainer.engine.stage import Batch, Stage
from selfdrive_e2e.trainer.models.config import PolicyConfig
from selfdrive_e2e.trainer.models.world_config import LATENT_CHANNELS, MovedPrior, world_preset
from selfdrive_e2e.trainer.teachers.plan_batches import PlanBatches
from selfdrive_e2e.trainer.world_model.batches import FULL_WINDOW, SHORT_WINDOW, Source, WindowBatches
from selfdrive_e2e.trainer.world_model.latent_cache import LatentCache
from selfdrive_e2e.trainer.world_model.model import WorldModel
from selfdrive_e2e.trainer.world_model.objective import world_losses
from selfdrive_e2e.trainer.world_model.options import WorldOptions
from selfdrive_e2e.trainer.world_model.perceptual import PerceptualLoss
from selfdrive_e2e.trainer.world_model.storage import build_tokenizer, load_tokenizer, load_world_model
from selfdrive_e2e.trainer.world_model.transformer import Block

HELD_OUT_BATCHES = 8
UNSEEN_PLANS_A_WINDOW = 48
_PLAIN = WorldOptions.model_validate({name: 0 for name in WorldOptions.model_fields if name != "plan_weight"})
MAX_LORA_RANK = 256


class Config(WorldOptions, StageConfig):
    NEEDS = Needs(clip_frames=FULL_WINDOW, expert=True)
    CACHE_NAME = "latents"

    tokenizer: Annotated[Path | None, Role.START] = Field(
        None, description="its checkpoint, or a folder with Stable Diffusion's VAE"
    )
    unposed: Annotated[tuple[Path, ...], Role.DATA] = Field((), description="more drives, whose poses are ignored")
    steps: Steps = 6000
    batch_size: BatchSize = 3
    lr: LearningRate = 1.5e-3
    preset: Preset = None
    size: str | None = Field(None, description="tiny, small, 250m, 500m or 1b (default: the preset's; 500m for paper)")
    lora_rank: int | None = Field(
        None, ge=1, le=MAX_LORA_RANK, description="train only adapters of this rank, and the pose encoder"
    )
    without_priors: tuple[MovedPrior, ...] | None = Field(
        None, description="warp priors to leave out: previous, anchor or slid (default: as in --init)"
    )
    fsdp: Annotated[bool, Role.MACHINE] = Field(
        False, description="under torchrun, share out the weights and the optimiser among the ranks"
    )
    cache: Cache = None
    dinov2: Dinov2 = DINOV2


def build(run: Run[Config]) -> Stage:
    config, posed = run.config, stored_drives(run.config)
    if config.fsdp and (ranks.count() == 1 or config.ema):
        raise InputError("--fsdp needs torchrun with at least two ranks, and cannot go with --ema")
    unposed = apart_from(open_all(config.unposed), posed.held_out)
    drives = Selection(posed.train | unposed, posed.held_out)
    architecture = run.start(drives, config.tokenizer if config.tokenizer and config.tokenizer.is_file() else None)
    model = _starting_model(run, architecture).to(run.device)
    if config.without_priors is not None:
        model.leave_out(config.without_priors)
    run.parts = {"tokenizer": model.tokenizer.config, "world": model.config}
    return WorldModelStage(model, drives, unposed.keys(), run)


def _starting_model(run: Run[Config], architecture: PolicyConfig) -> WorldModel:
    config, tokenizer = run.config, run.config.tokenizer
    if run.resumed and run.resumed.tokenizer and run.resumed.world:
        with run.building():
            model = WorldModel(run.resumed.world, architecture, build_tokenizer(run.resumed.tokenizer))
        run.restore(model)
        if config.lora_rank not in (None, model.config.lora_rank):
            raise InputError(f"--lora-rank is fixed once a run has begun, and {RESUME_NAME} has another")
    elif config.init:
        model = load_world_model(config.init)
        if config.lora_rank:
            model.adapt(config.lora_rank)
    elif tokenizer is None:
        raise InputError("a new world model needs --tokenizer, or --init with a world model to train further")
    elif config.lora_rank:
        raise InputError("--lora-rank adapts a trained world model: give its checkpoint with --init")
    else:
        size = world_preset(config.size or {"paper": "500m"}.get(architecture.name, architecture.name))
        return WorldModel(size, architecture, load_tokenizer(tokenizer))
    if config.size and world_preset(config.size).name != model.config.name:
        raise InputError(f"--size is {config.size}, but the weights to start from are of size {model.config.name}")
    if tokenizer:
        given, own = load_tokenizer(tokenizer).state_dict(), model.tokenizer.state_dict()
        if given.keys() != own.keys() or not all(torch.equal(given[name], own[name]) for name in own):
            raise InputError(f"the weights to start from were trained with another tokenizer than {tokenizer}")
    return model


class WorldModelStage(Stage):
    """Held-out windows have no augmentation, so that runs with different options can be compared."""

    stateless_batches = True

    def __init__(self, model: WorldModel, drives: Selection, unposed: Collection[str], run: Run[Config]) -> None:
        self.model, self._config = model, run.config
        self._perceptual = PerceptualLoss(run.config.dinov2) if run.config.perceptual else None
        cache = LatentCache(model.tokenizer, model.cameras, run.config.cache_folder)
        cache.fill(ranks.own_share(drives.train | drives.scored), run.forks + 1)
        ranks.wait_for_all()

        def sources(shard: Shard) -> list[Source]:
            latents = {key: cache.latents(drive, key) for key, drive in dict(shard).items()}
            return [Source(drive, latents[key], key not in unposed) for key, drive in shard]

        self._train = run.feed.loading(lambda shard: _windows_and_plans(sources(shard), run.config), cache.prepare)
        self._held_out = WindowBatches(sources(list(drives.scored.items())), _PLAIN)

    def sharded_blocks(self) -> list[nn.Module]:
        return [module for module in self.model.modules() if isinstance(module, Block) and self._config.fsdp]

    def batch(self, step: int) -> Mapping[str, Array]:
        rng, size = step_rng(self._config.seed, step), self._config.batch_size
        # The processes of one step wait for each other, so they must agree on the kind of work.
        length, context = step_rng(self._config.seed + 1, step // self._config.processes).random(2)
        frames = SHORT_WINDOW if length < self._config.short_windows else FULL_WINDOW
        windows, plans = self._train.at(step)
        batch = windows.draw(rng, round(size * FULL_WINDOW / frames), frames)
        batch["own_context"] = np.array([context < self._config.own_context])
        if plans is None:
            return _with_no_unseen_plans(batch)
        unseen = plans.augmented(rng.integers(len(plans), size=size * UNSEEN_PLANS_A_WINDOW), rng)
        return batch | {f"unseen_{name}": values for name, values in unseen.items()}

    def held_out_batches(self) -> Iterator[Mapping[str, Array]]:
        for number in range(HELD_OUT_BATCHES):
            yield _with_no_unseen_plans(self._held_out.draw(np.random.default_rng(number), 4, FULL_WINDOW))

    def losses(self, model: nn.Module, batch: Batch) -> Mapping[str, Tensor]:
        assert isinstance(model, WorldModel)
        return world_losses(model, batch, self._config, self._perceptual, bool(batch["own_context"]))

    def metrics(self, model: nn.Module, batch: Batch) -> Mapping[str, Tensor]:
        """The errors are mean squares, in latents, of the next frame: as expected, as warped, and as it last was."""
        assert isinstance(model, WorldModel)
        network, clean, tau = model.network, batch["latents"], torch.zeros_like(batch["time_s"])
        tau[:, -1] = 1
        canvas = network.context_canvas(clean)
        canvas[:, -1] = network.canvas(model.priors(batch, tau > 0), clean[:, -1], tau[:, -1])
        sequence = network.embed_anchor(batch).then(network.embed_frames(canvas, tau, batch["cues"], batch["time_s"]))
        priors = {
            "next_frame_error": network.believe(network.read(sequence, 1)[:, 0], canvas[:, -1]).mean,
            "warp_error": canvas[:, -1, :, :LATENT_CHANNELS],
            "last_frame_error": clean[:, -2],
        }
        losses = world_losses(model, batch, _PLAIN)
        return losses | {"flow": losses["loss/flow"]} | {k: (v - clean[:, -1]).square() for k, v in priors.items()}


def _windows_and_plans(sources: list[Source], options: WorldOptions) -> tuple[WindowBatches, PlanBatches | None]:
    windows = WindowBatches(sources, options)
    teaching = [source.drive for source in sources if source.posed and is_expert(source.drive)]
    try:
        return windows, PlanBatches(teaching) if teaching and options.pose_dropout < 1 else None
    except InputError:  # video with no plan labels still teaches the frames
        return windows, None


def _with_no_unseen_plans(batch: dict[str, Array]) -> dict[str, Array]:
    empty = {"cues": batch["plan_cues"][:0], "present": batch["plan_present"][:0], "plan": batch["plan"][:0]}
    return batch | {f"unseen_{name}": values for name, values in empty.items()}
