"""The whole world model: a frozen tokenizer, the Diffusion Transformer, and the Plan Head that reads it."""

from collections.abc import Callable, Collection
from dataclasses import replace
from functools import cache, partial
from typing import Self

from torch import Tensor, nn

from selfdrive_e2e.trainer.models.config import PolicyConfig
from selfdrive_e2e.trainer.models.heads import readout
from selfdrive_e2e.trainer.models.world_config import MovedPrior, WorldConfig
from selfdrive_e2e.trainer.teachers.plan_model import PlanModel
from selfdrive_e2e.trainer.world_model.lora import add_adapters, merge_adapters
from selfdrive_e2e.trainer.world_model.network import DiffusionTransformer, Inputs
from selfdrive_e2e.trainer.world_model.tokenizer import Tokenizer
from selfdrive_e2e.trainer.world_model.warp_priors import Movable, WarpPriors


class WorldModel(nn.Module):
    """`policy` gives the cameras that it dreams for, and the width of the Plan Head."""

    def __init__(self, config: WorldConfig, policy: PolicyConfig, tokenizer: Tokenizer) -> None:
        super().__init__()
        self.config, self.cameras = replace(config, lora_rank=0), (policy.narrow, policy.wide)
        self.tokenizer = tokenizer.requires_grad_(False).eval()
        self.network = DiffusionTransformer(config, self.cameras)
        self.warp_priors = WarpPriors(self.cameras, config)
        self.planner = PlanModel(policy)
        self.scene_head = readout(config.width, self.planner.embed.out_features)
        if config.lora_rank:
            self.adapt(config.lora_rank)

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        self.tokenizer.eval()
        return self

    def anchors(self, inputs: Inputs) -> Callable[[], Movable]:
        """They are decoded once, when they are first wanted."""
        return cache(partial(self.warp_priors.movable, self.tokenizer, inputs["anchor"][:, 0]))

    def priors(self, inputs: Inputs, wanted: Tensor, anchors: Callable[[], Movable] | None = None) -> Tensor:
        """Give `anchors` to save decoding the same ones again."""
        priors: Tensor = self.warp_priors(self.config, self.tokenizer, inputs, wanted, anchors or self.anchors(inputs))
        return priors

    def scene(self, tokens: Tensor) -> Tensor:
        """What the Plan Head is told of a frame, from its tokens (..., tokens, width)."""
        scene: Tensor = self.scene_head(tokens.float().mean(-2))
        return scene

    def leave_out(self, priors: Collection[MovedPrior]) -> None:
        """From here on, do without these warp priors, and with all others."""
        self.config = replace(self.config, without_priors=tuple(sorted(set(priors))))

    def adapt(self, rank: int) -> None:
        """From here on, train only adapters in the Transformer, and the pose encoder."""
        self.config = replace(self.config, lora_rank=rank)
        self.requires_grad_(False)
        add_adapters(self.network.transformer, rank)
        self.network.pose_encoder.requires_grad_()

    def merge(self) -> None:
        """Fold any adapters into the weights, which can then all be trained again."""
        self.config = replace(self.config, lora_rank=0)
        merge_adapters(self)
        self.requires_grad_()
        self.tokenizer.requires_grad_(False)
