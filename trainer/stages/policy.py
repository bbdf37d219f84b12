"""The last stage, on-policy: the learner fits a teacher's actions in the states that the policy itself gets into."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Annotated

import numpy as np
import torch
from pydantic import Field
from torch import Tensor, nn

from selfdrive_e2e.drives.drive import LOG_SHAPES, Array, Drive, Turn
from selfdrive_e2e.drives.reprojection import ReprojectiveSimulator
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.jobs.ray_connection import cluster_gpus, is_cluster, ray_connection
from selfdrive_e2e.jobs.workers import cores
from selfdrive_e2e.trainer.data.sampling import step_rng
from selfdrive_e2e.trainer.data.selection import Selection, with_world_log
from selfdrive_e2e.trainer.data.shards import Shard, drives_of
from selfdrive_e2e.trainer.engine import ranks
from selfdrive_e2e.trainer.engine.config import (
    MAX_PROCESSES,
    LearningRate,
    Role,
    Steps,
)
from selfdrive_e2e.trainer.engine.device import usable_device
from selfdrive_e2e.trainer.engine.feed import generated_sources, stored_drives
from selfdrive_e2e.trainer.engine.run import Run
from selfdrive_e2e.trainer.engine.stage import Batch, Stage
from selfdrive_e2e.trainer.engine.supervision import FRAME_NUMBER
from selfdrive_e2e.trainer.models.policy import Policy
from selfdrive_e2e.trainer.rollout.actor import Assignment
from selfdrive_e2e.trainer.rollout.pool import ActorPool
from selfdrive_e2e.trainer.rollout.replay_buffer import ReplayBuffer
from selfdrive_e2e.trainer.sim.simulator import as_simulator
from selfdrive_e2e.trainer.sim.stretches import MIN_SPEED_MPS, is_usable, refuse_drives, require_usable
from selfdrive_e2e.trainer.stages import temporal
from selfdrive_e2e.trainer.storage.checkpoint import read_info
from selfdrive_e2e.trainer.teachers.rails.teacher import RailsTeacher
from selfdrive_e2e.trainer.teachers.storage import load_ego, load_planner
from selfdrive_e2e.trainer.teachers.teacher import SeeingTeacher, Teacher
from selfdrive_e2e.trainer.world_model.simulator import StoredWorld, WorldSimulator

BUFFER_ROLLOUTS = 2400
PUBLISH_EVERY_STEPS = 10
ACTORS_A_GPU = 2  # one uses it while the other moves its cars. Each holds a world model, and its keys and values


class Config(temporal.Config):
    teacher: Annotated[Path, Role.TEACHER] = Field(description="a Plan Model, world model or ego model")
    simulator: Annotated[Path | None, Role.TEACHER] = Field(
        None, description="a world model (default: reproject the drives)"
    )
    steps: Steps = 4000
    lr: LearningRate = 1.5e-3
    reuse: float = Field(4.0, gt=0, le=1000, description="most windows drawn for each simulated frame")
    recorded_share: float = Field(
        0.3, gt=0, le=0.9, description="of a batch, from recorded windows, which keep lanes and leads trained"
    )
    actors: Annotated[int | None, Role.MACHINE] = Field(
        None, ge=1, le=MAX_PROCESSES, description="processes that roll out (default: all cores but one; 2 on a GPU)"
    )
    rollout_batch_size: Annotated[int, Role.MACHINE] = Field(
        24, ge=1, le=BUFFER_ROLLOUTS // 10, description="cars that an actor rolls out at once"
    )
    actor_device: Annotated[str | None, Role.MACHINE] = Field(
        None, description="cpu, cuda or cuda:N (default: the learner's with a world model, and otherwise cpu)"
    )
    threads: Annotated[int | None, Role.MACHINE] = Field(1, ge=1, description="PyTorch's, beside the actors")


def build(run: Run[Config]) -> Stage:
    config = run.config
    if run.forks:
        raise InputError("the on-policy learner does not fork: give --processes 1, or use torchrun")
    world = StoredWorld.at(config.simulator, config.cache_folder) if config.simulator else None
    teacher = _teacher(config)
    drives = stored_drives(config)
    needs = list(WorldSimulator.NEEDS if world else as_simulator(ReprojectiveSimulator).NEEDS)
    needs += LOG_SHAPES if isinstance(teacher, RailsTeacher) else ()
    if not generated_sources(config):
        if isinstance(teacher, RailsTeacher):
            with_world_log(drives.train)
        require_usable(drives.train.values(), needs)
    device = actor_device(config, run.device, dreams=world is not None or isinstance(teacher, StoredWorld))
    run.resources.enter_context(ray_connection(config.ray_address, actor_count(config, device)))
    if (shares_gpus := is_cluster(config.ray_address) and device == "cuda") and not cluster_gpus():
        if config.actor_device:
            raise InputError(f"the Ray cluster at {config.ray_address} has no GPU: give --actor-device cpu")
        print("the actors use the CPU, as the Ray cluster has no GPU", flush=True)
        device, shares_gpus = "cpu", False
    policy = temporal.starting_policy(run, drives)
    for path in filter(None, (config.simulator, config.teacher)):
        info = read_info(path)
        if info.world and (info.config.narrow, info.config.wide) != (policy.config.narrow, policy.config.wide):
            raise InputError(f"{path} dreams for the {info.preset} preset, not for {policy.config.name}")
    simulator = world or ReprojectiveSimulator
    assignment = Assignment(simulator, teacher, policy, run.step, device, config.rollout_batch_size)
    actors = ActorPool(assignment, actor_count(config, device), [config.seed, ranks.rank()], shares_gpus / ACTORS_A_GPU)
    return OnPolicyStage(policy, drives, run, actors, needs)


def actor_device(config: Config, learner: torch.device, *, dreams: bool) -> str:
    """Reprojection runs on the CPU and takes most of an actor's time, so by default only a world model gets a GPU."""
    name = config.actor_device or (str(learner) if dreams else "cpu")
    if is_cluster(config.ray_address):  # Ray chooses each actor's GPU, and this machine need not have one
        if config.actor_device not in (None, "cpu", "cuda"):
            raise InputError("on a Ray cluster, --actor-device is cpu or cuda: Ray chooses the GPU")
        return name.partition(":")[0]
    return str(learner if name in (learner.type, str(learner)) else usable_device(name, "--actor-device"))


def actor_count(config: Config, device: str) -> int:
    """For each rank."""
    spare_cores = max(cores() // ranks.local_count() - 1, 1)
    return config.actors or (spare_cores if device == "cpu" else min(spare_cores, ACTORS_A_GPU))


def _teacher(config: Config) -> Teacher | SeeingTeacher | StoredWorld:
    if (info := read_info(config.teacher)).stage == "ego":
        return RailsTeacher(load_ego(config.teacher))
    return StoredWorld.at(config.teacher, config.cache_folder) if info.world else load_planner(config.teacher)


class OnPolicyStage(temporal.TemporalStage):
    """Held-out metrics are the off-policy stage's, so the two can be compared."""

    stateless_batches = False

    def __init__(
        self, policy: Policy, drives: Selection, run: Run[Config], actors: ActorPool, needs: Sequence[str]
    ) -> None:
        """`needs` are the arrays that the simulator and the teacher need of a drive."""
        super().__init__(policy, drives, run)
        self._run, self._actors, self._needs = run, actors, needs
        self._buffer = ReplayBuffer(BUFFER_ROLLOUTS)
        self._frames = self._drawn = 0
        self._window: Shard | None = None
        if not run.config.sources:
            self._assign(drives.train.values(), run.step)

    def oldest_step_read(self, step: int) -> int:
        return min([step, *self._actors.steps_in_use()])

    def batch(self, step: int) -> Mapping[str, Array]:
        """Unlike other stages' batches, these depend on timing, so a run cannot be repeated bit for bit."""
        config, size = self._run.config, self._config.batch_size
        if config.sources and (window := self._train.at(step)[2]) is not self._window:
            self._assign(drives_of(window), step // config.processes)
            self._window = window
        rng, recorded_count = step_rng(config.seed, step), max(min(round(config.recorded_share * size), size - 1), 1)
        self._drawn += size - recorded_count
        while (rollouts := self._actors.take(wait=self._drawn > config.reuse * self._frames)) is not None:
            places = zip(rollouts.pop("drive")[:, 0].tolist(), rollouts.pop("frame"), strict=True)
            numbers = np.stack([self._run.supervision.numbers(*place) for place in places])
            # A world model's pictures are not real driving.
            self._buffer.add(rollouts | {FRAME_NUMBER: np.where(config.simulator is None, numbers, -1)})
            self._frames += int(rollouts["alive"].sum())
        if step // config.processes == config.steps - 1:
            self._actors.dismiss()
        simulated = self._buffer.sample(rng, size - recorded_count)
        if config.ego:  # a rollout keeps the recorded pace, which is no better than the driver's
            simulated["acceleration"][:] = np.nan
        recorded = self._recorded(step, recorded_count, rng)
        # The recorded driver's lane keeping is what on-policy training is there to replace, wherever a teacher can.
        keeping_lane = ~(recorded["lane_change"][..., 0] > 0) & (recorded["road_prob"] != 0)
        keeping_lane &= recorded["turn"] != Turn.UNDER_WAY
        recorded["curvature"][keeping_lane & (recorded["speed_mps"] >= MIN_SPEED_MPS)] = np.nan
        batch = {name: _joined(simulated, recorded, name) for name in sorted(simulated.keys() | recorded.keys())}
        return batch | {"policy_lag": step // config.processes - batch["policy_step"]}

    def losses(self, model: nn.Module, batch: Batch) -> Mapping[str, Tensor]:
        if self._run.step % PUBLISH_EVERY_STEPS == 0:
            self._actors.publish(self._run.step, model.get_submodule("temporal"))
        lag = batch["policy_lag"]
        return {
            **super().losses(model, batch),
            "rollouts/policy_lag_steps": lag.nanmean(),
            "rollouts/newest_policy_lag_steps": lag[lag.isfinite()].min(),
            "rollouts/offset_m": batch["offset_m"].abs().nanmean(),
            "rollouts/frames": lag.new_tensor(self._frames),
            "rollouts/actors_replaced": lag.new_tensor(self._actors.replaced),
        }

    def _assign(self, drives: Iterable[Drive], step: int) -> None:
        """If none of them can be driven in, the actors keep the drives that they have."""
        if paths := [drive.path.resolve() for drive in drives if is_usable(drive, self._needs)]:
            self._actors.assign(paths, step)
        elif not self._actors.steps_in_use():
            refuse_drives(self._needs)


def _joined(first: Mapping[str, Array], second: Mapping[str, Array], name: str) -> Array:
    """One array for both halves of a batch. A half that lacks it has NaN, which the loss ignores."""
    shape = (first[name] if name in first else second[name]).shape[1:]
    halves = (half.get(name, np.full((len(half["features"]), *shape), np.nan, np.float32)) for half in (first, second))
    return np.concatenate(list(halves))
