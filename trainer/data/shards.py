"""Stored drives a shard at a time, so that memory does not grow with the data."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

from selfdrive_e2e.drives.drive import Drive
from selfdrive_e2e.trainer.data.sampling import step_samples

MAX_SHARD_DRIVES = 2000  # each keeps three files open
MAX_REPEATS = 50

Shard = list[tuple[str, Drive]]  # fingerprints and drives; one may come more than once
Loaded = TypeVar("Loaded")
Loaded_co = TypeVar("Loaded_co", covariant=True)


class Loading(Protocol[Loaded_co]):
    def at(self, batch: int) -> Loaded_co:
        """What was loaded from the drives that it is drawn from. `batch` counts the batches of all processes."""

    def recall(self, batch: int) -> Loaded_co:
        """The same, or what was loaded from drives that the run has left behind and remembers."""


@dataclass(frozen=True)
class Rotation:
    seed: int
    processes: int
    shard_frames: int
    shard_steps: int
    imported_share: float = 0.0


def split(drives: Mapping[str, Drive], most_frames: int) -> list[Shard]:
    """Dealt out in the order of their fingerprints, so each shard is a fair sample of all."""
    count = max(math.ceil(sum(map(len, drives.values())) / most_frames), math.ceil(len(drives) / MAX_SHARD_DRIVES))
    if count <= 1:
        return [list(drives.items())]
    ordered = sorted(drives.items())
    return [ordered[first::count] for first in range(min(count, len(ordered)))]


def rebalanced(shard: Shard, imported_share: float) -> Shard:
    """With the drives that were not generated repeated, until they are about that share of the frames."""
    imported = [entry for entry in shard if entry[1].provenance.get("source") != "generated"]
    frames, total = (sum(len(drive) for _, drive in part) for part in (imported, shard))
    wanted = imported_share / (1 - imported_share) * (total - frames)
    return shard + imported * (min(round(wanted / max(frames, 1)), MAX_REPEATS) - 1)


class Shards(Generic[Loaded]):
    """Each process holds one. Which one depends only on the seed, the step and the process's rank."""

    def __init__(self, drives: Mapping[str, Drive], rotation: Rotation, load: Callable[[Shard], Loaded]) -> None:
        self._shards = [rebalanced(shard, rotation.imported_share) for shard in split(drives, rotation.shard_frames)]
        self._rotation, self._load = rotation, load
        self._held: tuple[int, Loaded] | None = None
        if len(self._shards) == 1:
            self.at(0)  # before any fork, so that the processes share it

    def at(self, batch: int) -> Loaded:
        rotation = self._rotation
        step, rank = divmod(batch, rotation.processes)
        turn = step // rotation.shard_steps * rotation.processes + rank
        (number,) = step_samples(rotation.seed, turn, 1, len(self._shards)) if len(self._shards) > 1 else (0,)
        if self._held is None or self._held[0] != number:
            self._held = None  # free it first
            self._held = number, self._load(self._shards[number])
        return self._held[1]

    recall = at  # every shard comes round again


def drives_of(shard: Shard) -> list[Drive]:
    return [drive for _, drive in shard]
