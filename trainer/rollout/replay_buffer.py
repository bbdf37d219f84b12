"""The newest rollouts, from which the learner draws windows shaped like the off-policy stage's."""

from collections.abc import Mapping

import numpy as np

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.trainer.data.context import HISTORY_STEPS
from selfdrive_e2e.trainer.data.temporal_batches import LABELLED_POSITIONS, SHORT_HISTORY_SHARE, SPEED_NOISE


class ReplayBuffer:
    """Holds at most `capacity` rollouts; the oldest go first. Every array is (rollout, step, ...)."""

    def __init__(self, capacity: int) -> None:
        self._capacity, self._added = capacity, 0
        self._arrays: dict[str, Array] = {}
        self._places = np.empty((0, 2), np.int64)

    def add(self, rollouts: Mapping[str, Array]) -> None:
        slots = np.arange(self._added, self._added + len(rollouts["alive"])) % self._capacity
        for name, values in rollouts.items():
            if name not in self._arrays:
                self._arrays[name] = np.zeros((self._capacity, *values.shape[1:]), values.dtype)
            self._arrays[name][slots] = values
        self._added += len(slots)
        self._places = np.argwhere(self._arrays["alive"])

    def sample(self, rng: np.random.Generator, count: int) -> dict[str, Array]:
        """`features` is (count, 10, D), with zero rows absent. The rest is (count, 4, ...), for the newest four."""
        rollout, end = self._places[rng.integers(len(self._places), size=count)].T
        steps = end[:, None] + np.arange(1 - HISTORY_STEPS, 1)
        short = rng.random(count) < SHORT_HISTORY_SHARE / 2  # a rollout's start supplies the other half
        lengths = np.where(short, rng.integers(1, HISTORY_STEPS, count), HISTORY_STEPS)
        features = self._arrays["features"][rollout[:, None], np.maximum(steps, 0)].astype(np.float32)
        features[(steps < 0) | (np.arange(HISTORY_STEPS, 0, -1) > lengths[:, None])] = 0.0
        labelled = np.maximum(steps[:, -LABELLED_POSITIONS:], 0)
        batch = {name: array[rollout[:, None], labelled] for name, array in self._arrays.items() if name != "features"}
        batch["speed_mps"] *= rng.normal(1.0, SPEED_NOISE, labelled.shape).astype(np.float32)
        del batch["alive"]
        return batch | {"features": features}
