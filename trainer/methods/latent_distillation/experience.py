"""What an agent has lately driven through, from which it learns."""

import copy
from collections import deque
from collections.abc import Callable

import numpy as np

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.trainer.methods.latent_distillation.agent import Agent

SEQUENCE_STEPS = 12
DRIVE_EVERY_STEPS = 20
_MAX_FIRST_DRIVES = 10

Episodes = tuple[dict[str, Array], Array]  # arrays of (cars, steps, ...), and how many steps of each car are usable


class Experience:
    """It depends on the weights of the moment and is not saved, so a resumed run is not the same run."""

    def __init__(self, agent: Agent, most_cars: int) -> None:
        self._driver, self._learned, self._sampled = copy.deepcopy(agent), 0, 0
        self._cars = deque[tuple[dict[str, Array], int]](maxlen=most_cars)

    def learned(self, agent: Agent) -> None:
        """Call it at each step. A copy drives, since batches are made on another thread."""
        self._learned += 1
        if self._learned % DRIVE_EVERY_STEPS == DRIVE_EVERY_STEPS - 2:
            self._driver = copy.deepcopy(agent)

    def sample(self, rng: np.random.Generator, count: int, drive: Callable[[Agent], Episodes]) -> dict[str, Array]:
        """Sequences of (count, 12, ...). Now and then it first has the agent `drive`."""
        if self._sampled % DRIVE_EVERY_STEPS == 0:
            self._gather(drive)
        self._sampled += 1
        rows = []
        for index in rng.integers(len(self._cars), size=count):
            steps, usable_steps = self._cars[index]
            end = rng.integers(SEQUENCE_STEPS, usable_steps + 1)
            rows.append({name: values[end - SEQUENCE_STEPS : end] for name, values in steps.items()})
        return {name: np.stack([row[name] for row in rows]) for name in rows[0]}

    def _gather(self, drive: Callable[[Agent], Episodes]) -> None:
        for _ in range(_MAX_FIRST_DRIVES):
            driven, usable = drive(self._driver)
            for car in np.flatnonzero(usable >= SEQUENCE_STEPS):
                self._cars.append(({name: values[car] for name, values in driven.items()}, usable[car]))
            if self._cars:
                return
        raise InputError(f"no car stays for {SEQUENCE_STEPS} steps where the drives have a world log")
