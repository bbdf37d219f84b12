"""Train the world model and its Plan Head together, on a frozen tokenizer's latents."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np
import torch
from torch import Tensor, nn

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.trainer.data.pretrained import DINOV2
from selfdrive_e2e.trainer.data.sampling import step_rng
from selfdrive_e2e.trainer.data.selection import Needs, Selection, is_expert
from selfdrive_e2e.trainer.engine.run import Settings
from selfdrive_e2e.trainer.engine.shards import Shard, Shards
from selfdrive_e2e.trainer.engine.stage import Batch
from selfdrive_e2e.trainer.models.world_config import LATENT_CHANNELS
from selfdrive_e2e.trainer.teachers.plan_batches import PlanBatches
from selfdrive_e2e.trainer.world_model.batches import FULL_WINDOW, SHORT_WINDOW, Source, WindowBatches
from selfdrive_e2e.trainer.world_model.model import WorldModel
from selfdrive_e2e.trainer.world_model.objective import world_losses
from selfdrive_e2e.trainer.world_model.options import WorldOptions
from selfdrive_e2e.trainer.world_model.perceptual import PerceptualLoss

DEFAULTS = Settings(steps=6000, batch_size=3, lr=1.5e-3)
NEEDS = Needs(clip_frames=FULL_WINDOW, expert=True)
HELD_OUT_BATCHES = 8
UNSEEN_PLANS_A_WINDOW = 48
_PLAIN = WorldOptions.model_validate(dict.fromkeys(WorldOptions.model_fields, 0))


class WorldModelStage:
    """Held-out windows have no augmentation, so that runs with different recipes can be compared."""

    def __init__(
        self,
        model: WorldModel,
        drives: Selection,
        sources: Callable[[Shard], list[Source]],
        options: WorldOptions,
        settings: Settings,
        dinov2: str = DINOV2,
    ) -> None:
        self._perceptual = PerceptualLoss(dinov2) if options.perceptual else None
        self.model: nn.Module = model
        self._options, self._settings = options, settings
        self._train = Shards(drives.train, settings, lambda shard: _windows_and_plans(sources(shard), options))
        self._held_out = WindowBatches(sources(list(drives.scored.items())), _PLAIN)

    def batch(self, step: int) -> Mapping[str, Array]:
        rng, size = step_rng(self._settings.seed, step), self._settings.batch_size
        # The processes of one step wait for each other, so they must agree on the kind of work.
        length, context = step_rng(self._settings.seed + 1, step // self._settings.processes).random(2)
        frames = SHORT_WINDOW if length < self._options.short_windows else FULL_WINDOW
        windows, plans = self._train.at(step)
        batch = windows.draw(rng, round(size * FULL_WINDOW / frames), frames)
        batch["own_context"] = np.array([context < self._options.own_context])
        if plans is None:
            return _with_no_unseen_plans(batch)
        unseen = plans.augmented(rng.integers(len(plans), size=size * UNSEEN_PLANS_A_WINDOW), rng)
        return batch | {f"unseen_{name}": values for name, values in unseen.items()}

    def held_out_batches(self) -> Iterator[Mapping[str, Array]]:
        for number in range(HELD_OUT_BATCHES):
            yield _with_no_unseen_plans(self._held_out.draw(np.random.default_rng(number), 4, FULL_WINDOW))

    def losses(self, model: nn.Module, batch: Batch) -> Mapping[str, Tensor]:
        assert isinstance(model, WorldModel)
        return world_losses(model, batch, self._options, self._perceptual, bool(batch["own_context"]))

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
