"""The frozen extractor's features, for every stage that trains behind it."""

import copy
import hashlib
import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Generic, Protocol, TypeVar

import numpy as np
import torch

from selfdrive_e2e.drives.drive import Array, Drive, open_drive
from selfdrive_e2e.jobs.progress import Progress
from selfdrive_e2e.jobs.workers import in_workers
from selfdrive_e2e.trainer.data.feature_cache import FeatureCache
from selfdrive_e2e.trainer.data.frame_pairs import FrameTable
from selfdrive_e2e.trainer.data.sampling import spread_batches, step_samples
from selfdrive_e2e.trainer.data.selection import Selection
from selfdrive_e2e.trainer.data.shards import Shard, drives_of
from selfdrive_e2e.trainer.data.stream import Prepare
from selfdrive_e2e.trainer.data.temporal_batches import TemporalBatches
from selfdrive_e2e.trainer.engine import ranks
from selfdrive_e2e.trainer.engine.config import (
    StageConfig,
)
from selfdrive_e2e.trainer.engine.run import Run
from selfdrive_e2e.trainer.engine.stage import Stage
from selfdrive_e2e.trainer.hardware import prepare_to_train, reachable
from selfdrive_e2e.trainer.models.encoder import frozen_encoder
from selfdrive_e2e.trainer.models.extractor import Extractor
from selfdrive_e2e.trainer.teachers.rails.cache import ValueCache


def extractor_checksum(extractor: Extractor) -> str:
    """Of all that decides its clean features, which the bottleneck's capacity does not."""
    digest = hashlib.sha256(repr(replace(extractor.config, bottleneck_bits=1.0)).encode())
    for name, value in sorted(extractor.state_dict().items()):
        digest.update(name.encode() + value.cpu().numpy().tobytes())
    return digest.hexdigest()[:16]


class Features:
    """One extractor's cache, filled by this process, by all ranks together, by a Ray cluster, or by generators."""

    def __init__(
        self, extractor: Extractor, root: Path, device: torch.device, values: ValueCache | None = None
    ) -> None:
        extractor = copy.deepcopy(extractor).cpu()  # other processes cannot read this one's GPU memory
        self._values, self._cache = values, _feature_cache(extractor, root, device)
        self._elsewhere = partial(_Filler, extractor, root.absolute())
        self.prepare: Prepare = self._elsewhere(device, True, values)

    def fill(self, drives: Mapping[str, Drive], training: bool, ray_address: str | None = None) -> None:
        missing = [entry for entry in ranks.own_share(drives).items() if not self._cache.holds(entry[0], training)]
        label = "features of training drives" if training else "features of held-out drives"
        frames = 2 * sum(len(drive) for _, drive in missing)
        progress = Progress(label, 0, len(missing), "frames", frames / max(len(missing), 1))
        if ray_address:
            jobs = [(fingerprint, drive.path.absolute()) for fingerprint, drive in missing]
            work = self._elsewhere(torch.device("cpu"), training, None).of_path
            finished: Iterator[object] = in_workers(work, jobs, os.cpu_count() or 1, ray_address)
        else:
            finished = (self._cache.entries(drive, fingerprint, training) for fingerprint, drive in missing)
        for done, _ in enumerate(finished, 1):
            progress.update(done)
        ranks.wait_for_all()

    def batches(self, shard: Shard, training: bool) -> TemporalBatches:
        table, valued = FrameTable(drives_of(shard)), self._values
        values = None if valued is None else np.concatenate([valued.entries(drive, key) for key, drive in shard])
        return TemporalBatches(table, self.entries(shard, training), favour_full_windows=training, values=values)

    def entries(self, shard: Shard, training: bool) -> Array:
        return np.concatenate([self._cache.entries(drive, key, training) for key, drive in shard], axis=1)


@dataclass
class _Filler:
    """Fills the caches from another process."""

    extractor: Extractor
    root: Path
    device: torch.device
    training: bool
    values: ValueCache | None

    @cached_property
    def _cache(self) -> FeatureCache:
        prepare_to_train(threads=1)
        return _feature_cache(self.extractor, self.root, self.device)

    def __call__(self, drive: Drive, fingerprint: str) -> None:
        self._cache.entries(drive, fingerprint, self.training)
        if self.values is not None:
            self.values.entries(drive, fingerprint)

    def of_path(self, job: tuple[str, Path]) -> None:
        self(open_drive(job[1]), job[0])


def _feature_cache(extractor: Extractor, root: Path, device: torch.device) -> FeatureCache:
    config, encoder_on = extractor.config, cache(partial(frozen_encoder, extractor))

    def encode(images: Mapping[str, Array]) -> Array:
        return encoder_on(reachable(device))(images)  # a loader process, too, may find a file damaged

    return FeatureCache(root / extractor_checksum(extractor), encode, (config.narrow, config.wide), config.feature_size)


class Runs(Protocol):
    def __len__(self) -> int: ...

    def read(self, samples: Array) -> dict[str, Array]: ...


RunsT = TypeVar("RunsT", bound=Runs)


class FeatureRunStage(Stage, Generic[RunsT]):
    """The batches of a stage whose samples are runs of features. `runs` lists them, from a shard and its entries."""

    def __init__(
        self,
        features: Features,
        runs: Callable[[Shard, Array], RunsT],
        drives: Selection,
        run: Run[StageConfig],
        held_out: tuple[int, int],
    ) -> None:
        """`held_out` is how many samples are scored, and how many at once."""
        self._config, self._held_out_sizes, scored = run.config, held_out, list(drives.scored.items())
        features.fill(drives.train, training=True)
        features.fill(drives.scored, training=False)
        self._train = run.feed.loading(lambda shard: runs(shard, features.entries(shard, True)), features.prepare)
        self._held_out = runs(scored, features.entries(scored, training=False))

    def batch(self, step: int) -> Mapping[str, Array]:
        return self._recorded(step, self._config.batch_size)

    def _recorded(self, step: int, count: int) -> dict[str, Array]:
        train = self._train.at(step)
        return train.read(step_samples(self._config.seed, step, count, len(train)))

    def held_out_batches(self) -> Iterator[Mapping[str, Array]]:
        return map(self._held_out.read, spread_batches(len(self._held_out), *self._held_out_sizes))
