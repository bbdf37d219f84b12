"""Train the camera student on recorded drives and on its own driving, with or without its privileged teacher."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import Field
from torch import Tensor, nn

from selfdrive_e2e.drives.drive import LOG_SHAPES, Array, Drive
from selfdrive_e2e.drives.reprojection import ReprojectiveSimulator
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.trainer.data.feature_cache import MIRRORED
from selfdrive_e2e.trainer.data.impulses import impulse_inputs
from selfdrive_e2e.trainer.data.runs import column_of, runs_of
from selfdrive_e2e.trainer.data.sampling import step_rng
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
from selfdrive_e2e.trainer.engine.feed import generated_sources, stored_drives
from selfdrive_e2e.trainer.engine.run import Run, saved_settings
from selfdrive_e2e.trainer.engine.stage import Batch, Stage
from selfdrive_e2e.trainer.methods.latent_distillation import objective, student_episodes
from selfdrive_e2e.trainer.methods.latent_distillation.agent import OWN_PARTS, SEEING_PARTS, Agent
from selfdrive_e2e.trainer.methods.latent_distillation.arena import Arena
from selfdrive_e2e.trainer.methods.latent_distillation.experience import SEQUENCE_STEPS, Experience
from selfdrive_e2e.trainer.methods.latent_distillation.student import Student, load_policy, seen
from selfdrive_e2e.trainer.rollout.rollout import Roads
from selfdrive_e2e.trainer.sim.stretches import require_usable
from selfdrive_e2e.trainer.stages.features import FeatureRunStage, Features
from selfdrive_e2e.trainer.storage.checkpoint import load_stage, read_info
from selfdrive_e2e.trainer.teachers.rails.log import WorldLogs

HELD_OUT_SAMPLES = 512
CARS, KEPT_CARS = 16, 1280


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
    rollout_share: float = Field(
        0.0, ge=0, le=0.9, description="of a batch, from the student's own driving in reprojected drives"
    )
    keep_behaviour: bool = Field(False, description="leave the teacher's dynamics, actor and critic as they are")
    loss_weights: LossWeights = Field(default_factory=dict)
    cache: Cache = None


def build(run: Run[Config]) -> Stage:
    config = run.config
    if config.keep_behaviour and not config.teacher:
        raise InputError("--keep-behaviour needs a --teacher, whose behaviour it keeps")
    teacher = load_stage(config.teacher, "privileged", Agent) if config.teacher else None
    drives = stored_drives(config).with_world_log()
    if config.rollout_share and not generated_sources(config):
        require_usable(drives.train.values())  # before any feature is computed
    architecture = run.start(drives)
    with run.building():
        student = Student(architecture)
    if config.teacher and read_info(config.teacher).preset != student.config.name:
        raise InputError(f"--teacher {config.teacher} is not of the {student.config.name} preset")
    if run.resumed:
        if ("teacher" in run.resumed.provenance["runs"][-1]["data"]) != (teacher is not None):
            raise InputError(f"{config.out} must go on as it began, with or without --teacher")
        if saved_settings(run.resumed).get("keep_behaviour", False) != config.keep_behaviour:
            raise InputError(f"{config.out} must go on as it began, with or without --keep-behaviour")
        run.restore(student)
    elif config.init is None:
        raise InputError("the student sees through a trained policy's extractor: give the policy with --init")
    else:
        student.load_state_dict(load_policy(config.init).state_dict(), strict=False)
        taught = teacher.state_dict() if teacher else {}
        student.agent.load_state_dict({k: v for k, v in taught.items() if not k.startswith(OWN_PARTS)}, strict=False)
    return StudentStage(student, teacher, drives, run)


class StudentStage(FeatureRunStage["_Sequences"]):
    def __init__(self, student: Student, teacher: Agent | None, drives: Selection, run: Run[Config]) -> None:
        student.requires_grad_(False)
        for name, value in student.agent.named_parameters():
            value.requires_grad_(not run.config.keep_behaviour or name.startswith(SEEING_PARTS))
        self.model, self._teacher = student, teacher and teacher.to(run.device)
        self._driven_count = math.floor(run.config.rollout_share * run.config.batch_size)
        self._experience = Experience(student.agent, KEPT_CARS) if self._driven_count else None
        roads = partial(Roads, generator=ReprojectiveSimulator, extractor=student.extractor, device=run.device)
        features = Features(student.extractor, run.config.cache_folder, run.device)
        super().__init__(features, partial(_Sequences, roads), drives, run, (HELD_OUT_SAMPLES, 128))

    def batch(self, step: int) -> Mapping[str, Array]:
        recorded = self._recorded(step, self._config.batch_size - self._driven_count)
        if self._experience is None:
            return recorded
        rng, train = step_rng(self._config.seed, step), self._train.at(step)
        driven = self._experience.sample(
            rng, self._driven_count, lambda agent: student_episodes.drive(agent, train.roads, rng, CARS)
        )
        return {name: np.concatenate([driven[name], values]) for name, values in recorded.items()}

    def losses(self, model: nn.Module, batch: Batch) -> Mapping[str, Tensor]:
        assert isinstance(model, Student)
        if self._experience is None:
            return self.metrics(model, batch)
        self._experience.learned(model.agent)
        return {**self.metrics(model, batch), "driven_error_m": batch["error_m"][: self._driven_count].median()}

    def metrics(self, model: nn.Module, batch: Batch) -> Mapping[str, Tensor]:
        assert isinstance(model, Student)
        teacher, teach = self._teacher, None
        if teacher is not None:
            # From the student's own h: the teacher's would hold draws of z that the student cannot know.
            teach = partial(teacher.infer, embedded=teacher.encoder(batch["privileged"].float()).detach())
        observed = seen(model.temporal.channel(batch["features"]), batch["speed_mps"], batch["impulses"])
        return objective.losses(model.agent, observed, batch, self._config.weights, teach)


class _Sequences:
    """Each run of frames twice: plain and mirrored."""

    def __init__(self, roads_of: Callable[[Sequence[Drive]], Roads], shard: Shard, entries: Array) -> None:
        drives = drives_of(shard)
        self._make_roads = partial(roads_of, drives)
        self._logs, self._features = WorldLogs.of(drives), entries["features"]
        self._sides, self._ages_s = column_of(drives, "impulse_side"), column_of(drives, "impulse_age_s")
        runs = runs_of(drives, SEQUENCE_STEPS + 1)[:, 1:]  # a clip's first frame has no features
        self._runs = runs[(self._logs.known & ~entries["blank"].any(axis=0))[runs].all(axis=1)]
        if not len(self._runs):
            raise InputError(
                f"no clip of {drives[0].path} or the drives with it has {SEQUENCE_STEPS + 1} logged frames"
            )

    @cached_property
    def roads(self) -> Roads:
        return self._make_roads()

    def __len__(self) -> int:
        return 2 * len(self._runs)

    def read(self, samples: Array) -> dict[str, Array]:
        view, index = np.divmod(samples, len(self._runs))
        rows, view = self._runs[index].ravel(), view.repeat(SEQUENCE_STEPS)
        arena = Arena.as_logged(self._logs[rows].mirrored(view == MIRRORED))
        impulses = impulse_inputs(self._sides[rows], self._ages_s[rows])
        impulses[view == MIRRORED] = impulses[view == MIRRORED, :, ::-1]
        flat = student_episodes.moments(arena, self._features[view, rows], impulses, arena.logged_actions())
        return {name: values.reshape(len(samples), SEQUENCE_STEPS, *values.shape[1:]) for name, values in flat.items()}
