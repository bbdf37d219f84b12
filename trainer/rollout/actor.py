"""One actor: it fetches the newest policy, and rolls it out."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np
import ray
import torch
from torch import nn

from selfdrive_e2e.drives.drive import Array, open_drive
from selfdrive_e2e.trainer.engine.device import explaining_full_gpu, usable_device
from selfdrive_e2e.trainer.hardware import keep_freed_memory
from selfdrive_e2e.trainer.models.policy import Policy
from selfdrive_e2e.trainer.rollout.worker import RolloutWorker
from selfdrive_e2e.trainer.sim.simulator import GeneratorFactory, Simulator
from selfdrive_e2e.trainer.teachers.teacher import SeeingTeacher, Teacher
from selfdrive_e2e.trainer.world_model.simulator import StoredWorld

SHARD_DRIVES, SHARD_BATCHES = 256, 100  # an actor holds this many drives, drawn again after this many batches


@dataclass(frozen=True)
class Assignment:
    """All that an actor needs, but for its drives. Its models are on the CPU until the actor moves them to `device`."""

    generator: GeneratorFactory | Simulator | StoredWorld
    teacher: Teacher | SeeingTeacher | StoredWorld
    policy: Policy
    step: int
    device: str
    batch_size: int  # cars that are rolled out at once

    def placed(self) -> tuple[GeneratorFactory | Simulator, Teacher | SeeingTeacher, Policy]:
        device = usable_device(self.device, "--actor-device")
        load = cache(lambda world: world.load(device))  # a world model that has both parts is loaded once

        def there(part: Any) -> Any:
            if isinstance(part, StoredWorld):
                return load(part)
            return part.to(device) if isinstance(part, nn.Module) else part

        return there(self.generator), there(self.teacher), there(self.policy)


class Actor:
    def __init__(self, assignment: Assignment, server: Any) -> None:
        torch.set_num_threads(1)
        keep_freed_memory()
        self._assignment, self._server, self._step = assignment, server, assignment.step
        self._batches, self._paths = 0, list[Path]()
        self._roll: Callable[[np.random.Generator, int], dict[str, Array]] | None = None

    @cached_property
    def _parts(self) -> tuple[GeneratorFactory | Simulator, Teacher | SeeingTeacher, Policy]:
        return self._assignment.placed()

    def rollouts(self, seed: list[int], paths: list[Path]) -> dict[str, Array]:
        """A batch of rollouts, each marked with the learner's step that its policy came from.

        The drives, and any world model, must lie at the same paths on every machine of a cluster.
        """
        with explaining_full_gpu("lower --actors or --rollout-batch-size, give them another GPU with --actor-device"):
            return self._rollouts(np.random.default_rng(seed), paths)

    def _rollouts(self, rng: np.random.Generator, paths: list[Path]) -> dict[str, Array]:
        due = paths != self._paths or (len(paths) > SHARD_DRIVES and self._batches % SHARD_BATCHES == 0)
        # Not in __init__, where a bad file would look like a death and be retried for ever.
        if self._roll is None or due:
            drives = [open_drive(paths[n]) for n in np.sort(rng.permutation(len(paths))[:SHARD_DRIVES])]
            self._roll, self._paths = RolloutWorker(drives, *self._parts).roll, paths
        self._batches += 1
        if newer := ray.get(self._server.newer_than.remote(self._step)):
            self._step, reference = newer
            temporal, weights = self._assignment.policy.temporal, ray.get(reference)
            temporal.load_state_dict({name: torch.tensor(value) for name, value in weights.items()})
        rollouts = self._roll(rng, self._assignment.batch_size)
        return rollouts | {"policy_step": np.full(rollouts["alive"].shape, self._step, np.float32)}
