"""Train the privileged teacher: it drives in logged worlds, models what it saw, and learns to act in that model."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import Annotated

import numpy as np
import torch
from pydantic import Field
from torch import Tensor, nn

from selfdrive_e2e.drives.drive import LOG_SHAPES, Array, Drive
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.trainer.data.sampling import spread_batches, step_rng
from selfdrive_e2e.trainer.data.selection import Needs, Selection
from selfdrive_e2e.trainer.data.shards import drives_of
from selfdrive_e2e.trainer.engine.config import (
    BatchSize,
    LearningRate,
    LossWeights,
    Preset,
    Role,
    Shorthand,
    StageConfig,
    Steps,
)
from selfdrive_e2e.trainer.engine.feed import stored_drives
from selfdrive_e2e.trainer.engine.run import Run
from selfdrive_e2e.trainer.engine.stage import Batch, Stage
from selfdrive_e2e.trainer.methods.latent_distillation import episodes, objective
from selfdrive_e2e.trainer.methods.latent_distillation.agent import Agent
from selfdrive_e2e.trainer.methods.latent_distillation.arena import Arena
from selfdrive_e2e.trainer.methods.latent_distillation.experience import SEQUENCE_STEPS, Episodes, Experience
from selfdrive_e2e.trainer.storage.checkpoint import load_stage
from selfdrive_e2e.trainer.teachers.rails.ego import EgoModel
from selfdrive_e2e.trainer.teachers.rails.log import INTENDED, WorldLogs
from selfdrive_e2e.trainer.teachers.storage import load_ego

CARS, KEPT_CARS = 48, 1920
HELD_OUT_CARS = 256


class Config(StageConfig):
    NEEDS = Needs(tuple(LOG_SHAPES), pictures=False)
    LOSS_WEIGHTS = objective.WEIGHTS
    SHORTHANDS = MappingProxyType({"rails": Shorthand("ego", "the same as --ego")})

    ego: Annotated[Path, Role.TEACHER] = Field(description="the ego model that it drives")
    steps: Steps = 3000
    batch_size: BatchSize = 32
    lr: LearningRate = 1.5e-3
    preset: Preset = None
    loss_weights: LossWeights = Field(default_factory=dict)


def build(run: Run[Config]) -> Stage:
    ego, drives = load_ego(run.config.ego), stored_drives(run.config).with_world_log()
    architecture = run.start(drives)
    with run.building():
        agent = load_stage(run.init, "privileged", Agent) if run.init else Agent(architecture)
    if run.resumed:
        run.restore(agent)  # now, since the first experience is gathered with a copy
    return PrivilegedStage(agent, ego, drives, run)


class PrivilegedStage(Stage):
    def __init__(self, agent: Agent, ego: EgoModel, drives: Selection, run: Run[Config]) -> None:
        self.model = agent
        self._ego, self._config, self._experience = ego, run.config, Experience(agent, KEPT_CARS)
        self._train = run.feed.loading(lambda shard: _starts(drives_of(shard)))
        self._held_out = _starts(list(drives.scored.values()))

    def batch(self, step: int) -> Mapping[str, Array]:
        rng, logs = step_rng(self._config.seed, step), self._train.at(step)

        def drive(agent: Agent) -> Episodes:
            driven = episodes.drive(agent, self._ego, logs[rng.integers(len(logs), size=CARS)], rng, explore=True)
            return driven, np.maximum(driven["alive"].sum(axis=1), SEQUENCE_STEPS)

        return self._experience.sample(rng, self._config.batch_size, drive)

    def held_out_batches(self) -> Iterator[Mapping[str, Array]]:
        return ({"rows": rows} for rows in spread_batches(len(self._held_out), HELD_OUT_CARS, HELD_OUT_CARS))

    def losses(self, model: nn.Module, batch: Batch) -> Mapping[str, Tensor]:
        assert isinstance(model, Agent)
        self._experience.learned(model)
        found = objective.losses(model, batch["observed"].float(), batch, self._config.weights)
        return found | {"driven_reward": batch["reward"].mean(), "driven_error_m": batch["error_m"].median()}

    def metrics(self, model: nn.Module, batch: Batch) -> Mapping[str, Tensor]:
        assert isinstance(model, Agent)
        logs = self._held_out[batch["rows"].cpu().numpy()]
        driven = episodes.drive(model, self._ego, logs, np.random.default_rng(0), explore=False)
        found = {"reward": driven["reward"] * driven["alive"], "survived": driven["alive"][:, -1]}
        found["median_final_error_m"] = np.median(driven["error_m"][:, -1])
        return {name: torch.tensor(values, dtype=torch.float32) for name, values in found.items()}


def _starts(drives: Sequence[Drive]) -> WorldLogs:
    logs = WorldLogs.of(drives)
    logs = logs[logs.known & (logs.lanes[:, INTENDED] == 0)]
    logs = logs[Arena.as_logged(logs).judge()[1] > 0]
    if not len(logs):
        raise InputError(f"no frame of {drives[0].path} or the drives with it has a world log to start from")
    return logs
