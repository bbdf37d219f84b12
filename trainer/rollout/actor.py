"""One actor: it fetches the newest policy, and rolls it out."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import ray
import torch

from selfdrive_e2e.drives.drive import Array, open_drive
from selfdrive_e2e.trainer.hardware import keep_freed_memory
from selfdrive_e2e.trainer.models.policy import Policy
from selfdrive_e2e.trainer.rollout.worker import RolloutWorker
from selfdrive_e2e.trainer.sim.simulator import GeneratorFactory, Simulator
from selfdrive_e2e.trainer.teachers.teacher import SeeingTeacher, Teacher

ROLLOUTS_A_BATCH = 24
SHARD_DRIVES, SHARD_BATCHES = 256, 100  # an actor holds this many drives, drawn again after this many batches


@dataclass(frozen=True)
class Assignment:
    """All that an actor needs, but for its drives."""

    generator: GeneratorFactory | Simulator
    teacher: Teacher | SeeingTeacher
    policy: Policy
    step: int


class Actor:
    def __init__(self, assignment: Assignment, server: Any) -> None:
        torch.set_num_threads(1)
        keep_freed_memory()
        self._assignment, self._server, self._step = assignment, server, assignment.step
        self._batches, self._paths = 0, list[Path]()
        self._roll: Callable[[np.random.Generator, int], dict[str, Array]] | None = None

    def rollouts(self, seed: list[int], paths: list[Path]) -> dict[str, Array]:
        """A batch of rollouts, each marked with the learner's step that its policy came from.

        The drives must lie at these paths on every machine of a cluster.
        """
        job, rng = self._assignment, np.random.default_rng(seed)
        due = paths != self._paths or (len(paths) > SHARD_DRIVES and self._batches % SHARD_BATCHES == 0)
        # Not in __init__, where a bad drive would look like a death and be retried for ever.
        if self._roll is None or due:
            drives = [open_drive(paths[n]) for n in np.sort(rng.permutation(len(paths))[:SHARD_DRIVES])]
            self._roll, self._paths = RolloutWorker(drives, job.generator, job.teacher, job.policy).roll, paths
        self._batches += 1
        if newer := ray.get(self._server.newer_than.remote(self._step)):
            self._step, weights = newer
            job.policy.temporal.load_state_dict({name: torch.tensor(value) for name, value in weights.items()})
        rollouts = self._roll(rng, ROLLOUTS_A_BATCH)
        return rollouts | {"policy_step": np.full(rollouts["alive"].shape, self._step, np.float32)}
