"""The learner's side of the actors: a bounded queue of rollouts, and a replacement for any actor that dies."""

import itertools
from pathlib import Path
from typing import Any, NamedTuple

import ray
from ray.exceptions import ObjectLostError, RayActorError, RayTaskError
from torch import nn

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.trainer.rollout.actor import Actor, Assignment
from selfdrive_e2e.trainer.rollout.parameter_server import ParameterServer

QUEUED_AN_ACTOR = 2  # one being made and one waiting: an actor that outruns the learner then stops
MAX_DEATHS_IN_A_ROW = 5  # for each actor
PATIENCE_S = 600.0


class _Request(NamedTuple):
    actor: Any
    step: int


class ActorPool:
    def __init__(self, assignment: Assignment, count: int, seed: list[int], gpu_share: float = 0.0) -> None:
        """`gpu_share` is what each actor asks of Ray. With none, it sees the GPUs that Ray itself was started with."""
        self.replaced, self._gpu_share = 0, gpu_share
        self._assignment, self._count = ray.put(assignment), count
        self._seeds = ([*seed, assignment.step, number] for number in itertools.count())
        self._server: Any = ray.remote(num_cpus=0, max_restarts=-1, max_task_retries=-1)(ParameterServer).remote()
        self._queue: dict[Any, _Request] = {}  # by its batch, made or not yet
        self._deaths_in_a_row = 0
        self._drives: tuple[Any, int] | None = None

    def assign(self, drives: list[Path], step: int) -> None:
        """Roll out in these drives, which are those of the learner's `step`. The first call starts the actors."""
        first, self._drives = self._drives is None, (ray.put(drives), step)
        for _ in range(self._count * first):
            self._start_actor()

    def steps_in_use(self) -> list[int]:
        """Those whose drives an actor may still read. Another thread may call it."""
        return [request.step for request in list(self._queue.values())] + ([self._drives[1]] if self._drives else [])

    def publish(self, step: int, temporal: nn.Module) -> None:
        weights = {name: value.cpu().numpy() for name, value in temporal.state_dict().items()}
        self._server.publish.remote((step, ray.put(weights)))

    def take(self, *, wait: bool) -> dict[str, Array] | None:
        """A finished batch of rollouts. Without `wait`, None if there is none."""
        while True:
            ready, _ = ray.wait(list(self._queue), timeout=PATIENCE_S if wait else 0)
            if not ready:
                if wait:
                    raise InputError(
                        f"no actor has answered for {PATIENCE_S:g} s: has the cluster a free CPU, "
                        "and has a large world model a GPU (--actor-device)?"
                    )
                return None
            actor = self._queue.pop(ready[0]).actor
            try:
                rollouts: dict[str, Array] = ray.get(ready[0])
            except RayTaskError as error:
                if isinstance(error.cause, InputError):
                    raise error.cause from None
                raise
            except (RayActorError, ObjectLostError) as error:
                self._replace(actor, error)
                continue
            self._deaths_in_a_row = 0
            self._ask(actor)
            return rollouts

    def dismiss(self) -> None:
        """End the actors, so that none reads drives that are about to be deleted, or writes to their cache."""
        for actor in {request.actor for request in self._queue.values()}:
            ray.kill(actor)
        self._queue = {}

    def _ask(self, actor: Any) -> None:
        assert self._drives is not None
        drives, step = self._drives
        self._queue[actor.rollouts.remote(next(self._seeds), drives)] = _Request(actor, step)

    def _start_actor(self) -> None:
        actor = ray.remote(num_cpus=1, num_gpus=self._gpu_share)(Actor).remote(self._assignment, self._server)
        for _ in range(QUEUED_AN_ACTOR):
            self._ask(actor)

    def _replace(self, actor: Any, error: Exception) -> None:
        self.replaced += 1
        self._deaths_in_a_row += 1
        if self._deaths_in_a_row > MAX_DEATHS_IN_A_ROW * self._count:
            raise InputError(f"actors keep dying: {error}") from error
        print("an actor died, and is being replaced", flush=True)
        ray.kill(actor)
        self._queue = {batch: request for batch, request in self._queue.items() if request.actor is not actor}
        self._start_actor()
