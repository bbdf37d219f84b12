"""The stages by name. A stage is one module, with a `Config` and a `build(run)`, and it is imported only when used."""

import importlib
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from selfdrive_e2e.trainer.engine.config import StageConfig


class Entry(NamedTuple):
    module: str  # in `selfdrive_e2e.trainer`
    summary: str


STAGES = {
    "extractor": Entry("stages.extractor", "train the feature extractor on pairs of frames"),
    "temporal": Entry("stages.temporal", "train the temporal policy, off-policy, on a frozen extractor's features"),
    "planner": Entry("stages.planner", "train the Plan Model, which teaches the policy"),
    "tokenizer": Entry("stages.tokenizer", "train the world model's image tokenizer"),
    "world-model": Entry("stages.world_model", "train the world model and its Plan Head, on a tokenizer's latents"),
    "ego": Entry("stages.ego", "fit the ego model, with which World on Rails values actions"),
    "policy": Entry("stages.policy", "train the temporal policy on-policy, with any simulator and any teacher"),
    "privileged": Entry("methods.latent_distillation.privileged_stage", "train a teacher on bird's-eye views"),
    "student": Entry("methods.latent_distillation.student_stage", "train a camera student on that teacher's states"),
    "reward": Entry("methods.video2reward.reward_stage", "train Video2Reward to score clips"),
    "inverse-dynamics": Entry("methods.video2reward.inverse_dynamics_stage", "learn to read a trajectory from video"),
}


def config_type(stage: str) -> "type[StageConfig]":
    return importlib.import_module(f"{__package__}.{STAGES[stage].module}").Config


def train(stage: str, config: "StageConfig", node_key: str | None = None) -> int:
    """Returns an exit status."""
    from selfdrive_e2e.trainer.engine.loop import run_stage

    return run_stage(stage, config, importlib.import_module(f"{__package__}.{STAGES[stage].module}").build, node_key)
