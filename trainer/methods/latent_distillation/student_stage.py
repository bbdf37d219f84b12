"""Train the camera student on recorded drives, with or without its privileged teacher."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from selfdrive_e2e.drives.drive import LOG_SHAPES, Array
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.trainer.data.feature_cache import MIRRORED
from selfdrive_e2e.trainer.data.impulses import impulse_inputs
from selfdrive_e2e.trainer.data.runs import column_of, runs_of
from selfdrive_e2e.trainer.data.selection import Needs, Selection
from selfdrive_e2e.trainer.engine.run import Run, Settings
from selfdrive_e2e.trainer.engine.shards import Shard, drives_of
from selfdrive_e2e.trainer.engine.stage import Batch
from selfdrive_e2e.trainer.methods.latent_distillation import objective
from selfdrive_e2e.trainer.methods.latent_distillation.agent import Agent
from selfdrive_e2e.trainer.methods.latent_distillation.arena import Arena
from selfdrive_e2e.trainer.methods.latent_distillation.episodes import privileged
from selfdrive_e2e.trainer.methods.latent_distillation.privileged_stage import SEQUENCE_STEPS
from selfdrive_e2e.trainer.methods.latent_distillation.student import Student, seen
from selfdrive_e2e.trainer.stages.features import FeatureRunStage, Features
from selfdrive_e2e.trainer.teachers.rails.log import WorldLogs

DEFAULTS = Settings(steps=1000, batch_size=48, lr=1e-3)
HELD_OUT_SAMPLES = 512
NEEDS = Needs(tuple(LOG_SHAPES), SEQUENCE_STEPS + 1)


class StudentStage(FeatureRunStage):
    def __init__(self, student: Student, teacher: Agent | None, drives: Selection, run: Run, cache_root: Path) -> None:
        student.requires_grad_(False).agent.requires_grad_(True)
        self.model: nn.Module = student
        self._teacher, features = (
            teacher and teacher.to(run.device),
            Features(student.extractor, cache_root, run.device),
        )
        super().__init__(features, _Sequences, drives, run, (HELD_OUT_SAMPLES, 128))

    def losses(self, model: nn.Module, batch: Batch) -> Mapping[str, Tensor]:
        assert isinstance(model, Student)
        taught = None
        if self._teacher is not None:
            with torch.no_grad():
                taught = objective.observe(self._teacher, batch["privileged"], batch["action"])[1]
        observed = seen(model.temporal.channel(batch["features"]), batch["speed_mps"], batch["impulses"])
        return objective.losses(model.agent, observed, batch, taught)

    metrics = losses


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
