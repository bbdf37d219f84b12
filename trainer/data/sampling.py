"""Which samples a step sees. It depends only on the seed and the step, so a resumed run is the same run."""

from functools import lru_cache

import numpy as np

from selfdrive_e2e.drives.drive import Array

_ORDER, _STEP, _RECALL = 0, 1, 2  # separate random streams


def step_rng(seed: int, step: int) -> np.random.Generator:
    return np.random.default_rng([seed, _STEP, step])


def step_samples(seed: int, step: int, batch_size: int, population: int) -> Array:
    """The step's slice of an endless run of shuffles: nothing repeats until everything has been seen."""
    epochs, places = np.divmod(np.arange(step * batch_size, (step + 1) * batch_size), population)
    return np.concatenate([_shuffle(seed, int(e), population)[places[epochs == e]] for e in np.unique(epochs)])


def step_recall(seed: int, step: int, windows: int) -> int:
    """One of that many windows, oldest first. Newer ones are likelier, as the older have had more steps already."""
    weights = np.arange(1, windows + 1)
    return int(np.random.default_rng([seed, _RECALL, step]).choice(windows, p=weights / weights.sum()))


def spread_batches(population: int, at_most: int, batch_size: int) -> list[Array]:
    """A fixed, evenly spread subset in batches, for validation."""
    chosen = np.linspace(0, population - 1, min(population, at_most)).round().astype(np.int64)
    return np.split(chosen, range(batch_size, len(chosen), batch_size))


@lru_cache(maxsize=2)
def _shuffle(seed: int, epoch: int, population: int) -> Array:
    return np.random.default_rng([seed, _ORDER, epoch]).permutation(population)
