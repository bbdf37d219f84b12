"""Train the camera student on recorded drives, with or without its privileged teacher."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated

import numpy as np
import torch
from pydantic import Field
from torch import Tensor, nn

from selfdrive_e2e.drives.drive import LOG_SHAPES, Array
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.trainer.data.feature_cache import MIRRORED
from selfdrive_e2e.trainer.data.impulses import impulse_inputs
from selfdrive_e2e.trainer.data.runs import column_of, runs_of
from selfdrive_e2e.trainer.data.selection import Needs, Selection
from selfdrive_e2e.trainer.data.shards import Shard, drives_of
from selfdrive_e2e.trainer.engine.config import (
    BatchSize,
    Cache,
    LearningRate,
    LossWeights,
    Role,
    StageConfig,
    Steps,
)
from selfdrive_e2e.trainer.engine.feed import stored_drives
from selfdrive_e2e.trainer.engine.run import Run
from selfdrive_e2e.trainer.engine.stage import Batch, Stage
from selfdrive_e2e.trainer.methods.latent_distillation import objective
from selfdrive_e2e.trainer.methods.latent_distillation.agent import OWN_PARTS, Agent
from selfdrive_e2e.trainer.methods.latent_distillation.arena import Arena
from selfdrive_e2e.trainer.methods.latent_distillation.episodes import privileged
from selfdrive_e2e.trainer.methods.latent_distillation.privileged_stage import SEQUENCE_STEPS
from selfdrive_e2e.trainer.methods.latent_distillation.student import Student, load_policy, seen
from selfdrive_e2e.trainer.stages.features import FeatureRunStage, Features
from selfdrive_e2e.trainer.storage.checkpoint import load_stage, read_info
from selfdrive_e2e.trainer.teachers.rails.log import WorldLogs

HELD_OUT_SAMPLES = 512


class Config(StageConfig):
    NEEDS = Needs(tuple(LOG_SHAPES), SEQUENCE_STEPS + 1)
    CACHE_NAME = "features"
    LOSS_WEIGHTS = objective.STUDENT_WEIGHTS

    init: Annotated[Path | None, Role.START] = Field(None, description="the policy whose extractor it sees through")
    teacher: Annotated[Path | None, Role.TEACHER] = Field(
        None, description="the privileged teacher (default: none, as a baseline)"
    )
    steps: Steps = 1000
    batch_size: BatchSize = 48
    lr: LearningRate = 1e-3
    loss_weights: LossWeights = Field(default_factory=dict)
    cache: Cache = None


def build(run: Run[Config]) -> Stage:
    config = run.config
    teacher = load_stage(config.teacher, "privileged", Agent) if config.teacher else None
    architecture = run.start(drives := stored_drives(config).with_world_log())
    with run.building():
        student = Student(architecture)
    if config.teacher and read_info(config.teacher).preset != student.config.name:
        raise InputError(f"--teacher {config.teacher} is not of the {student.config.name} preset")
    if run.resumed:
        if ("teacher" in run.resumed.provenance["runs"][-1]["data"]) != (teacher is not None):
            raise InputError(f"{config.out} must go on as it began, with or without --teacher")
        run.restore(student)
    elif config.init is None:
        raise InputError("the student sees through a trained policy's extractor: give the policy with --init")
    else:
        student.load_state_dict(load_policy(config.init).state_dict(), strict=False)
        taught = teacher.state_dict() if teacher else {}
        student.agent.load_state_dict({k: v for k, v in taught.items() if not k.startswith(OWN_PARTS)}, strict=False)
    return StudentStage(student, teacher, drives, run)


class StudentStage(FeatureRunStage):
    def __init__(self, student: Student, teacher: Agent | None, drives: Selection, run: Run[Config]) -> None:
        student.requires_grad_(False).agent.requires_grad_(True)
        self.model, self._teacher = student, teacher and teacher.to(run.device)
        features = Features(student.extractor, run.config.cache_folder, run.device)
        super().__init__(features, _Sequences, drives, run, (HELD_OUT_SAMPLES, 128))

    def losses(self, model: nn.Module, batch: Batch) -> Mapping[str, Tensor]:
        assert isinstance(model, Student)
        taught = None
        if self._teacher is not None:
            with torch.no_grad():
                taught = objective.observe(self._teacher, batch["privileged"], batch["action"])[1]
        observed = seen(model.temporal.channel(batch["features"]), batch["speed_mps"], batch["impulses"])
        return objective.losses(model.agent, observed, batch, self._config.weights, taught)


class _Sequences:
    """Each run of frames twice: plain and mirrored."""

    def __init__(self, shard: Shard, entries: Array) -> None:
        drives = drives_of(shard)
        self._logs, self._features = WorldLogs.of(drives), entries["features"]
        self._sides, self._ages_s = column_of(drives, "impulse_side"), column_of(drives, "impulse_age_s")
        runs = runs_of(drives, SEQUENCE_STEPS + 1)[:, 1:]  # a clip's first frame has no features
        self._runs = runs[(self._logs.known & ~entries["blank"].any(axis=0))[runs].all(axis=1)]
        if not len(self._runs):
            raise InputError(
                f"no clip of {drives[0].path} or the drives with it has {SEQUENCE_STEPS + 1} logged frames"
            )

    def __len__(self) -> int:
        return 2 * len(self._runs)

    def read(self, samples: Array) -> dict[str, Array]:
        view, index = np.divmod(samples, len(self._runs))
        rows, view = self._runs[index].ravel(), view.repeat(SEQUENCE_STEPS)
        arena = Arena.as_logged(self._logs[rows].mirrored(view == MIRRORED))
        impulses = impulse_inputs(self._sides[rows], self._ages_s[rows])
        impulses[view == MIRRORED] = impulses[view == MIRRORED, :, ::-1]
        reward, going = arena.judge()
        flat = {
            "features": self._features[view, rows].astype(np.float32),
            "speed_mps": arena.logs.speed_mps,
            "impulses": impulses,
            "privileged": privileged(arena, impulses).numpy(),
            "action": arena.logged_actions(),
            "reward": reward,
            "going": going,
        }
        return {name: values.reshape(len(samples), SEQUENCE_STEPS, *values.shape[1:]) for name, values in flat.items()}
