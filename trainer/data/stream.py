"""A mixture's generated drives: made ahead by worker processes, kept on disk while in the window, and then deleted.

While a drive is only remembered, it keeps its labels and what was derived from it, and loses its pictures.
"""

import itertools
import multiprocessing
import os
import pickle
import shutil
import signal
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import wait
from pathlib import Path
from typing import Any

from selfdrive_e2e.drives.drive import PICTURES, Drive, open_drive
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.files import replacing
from selfdrive_e2e.jobs.workers import end_with_parent
from selfdrive_e2e.roadgen.generate import write_generated_drive
from selfdrive_e2e.trainer.data.mixture import Mixture, Order
from selfdrive_e2e.trainer.data.selection import fingerprint
from selfdrive_e2e.trainer.data.shards import Shard
from selfdrive_e2e.trainer.data.stored_arrays import is_intact

AHEAD_TURNS = 0.25  # how far beyond the window the workers go
_READY_NAME = "ready"  # written last, and deleted first. It holds the drive's fingerprint
_POLL_S = 0.05
_MESSAGE_BYTES = 1024

Prepare = Callable[[Drive, str], object]  # fills a stage's caches for one drive, given with its fingerprint


@dataclass(frozen=True)
class Workers:
    count: int  # for each rank
    rank: int = 0
    ranks: int = 1


class Stream:
    """The process that makes it moves it on. Any process forked from that one may read from it.

    All ranks share `folder`, and each generates its part. Files under `cache` that are named after a drive's
    fingerprint are deleted with the drive.
    """

    def __init__(
        self, mixture: Mixture, folder: Path, cache: Path, turns: float, workers: Workers, prepare: Prepare | None
    ) -> None:
        self._mixture, self._folder, self._cache, self._deletes = mixture, folder.absolute(), cache, workers.rank == 0
        self._kept_from = turns
        self._folder.mkdir(exist_ok=True)
        context = multiprocessing.get_context("spawn")
        self._until, self._failure = context.RawValue("d", turns), context.RawArray("c", _MESSAGE_BYTES)
        job = pickle.dumps((mixture.without_stored(), self._folder, turns, prepare))  # or torch would share memory
        every = workers.count * workers.ranks
        self._processes = [
            context.Process(target=_work, args=(job, first, every, self._until, self._failure), daemon=True)
            for first in range(workers.rank, every, workers.ranks)
        ]
        for process in self._processes:
            process.start()
        self._sentinels = [process.sentinel for process in self._processes]

    def drives(self, orders: tuple[Order, ...], *, pictures: bool = True) -> Shard:
        """Waits for those that are not there yet."""
        shard = []
        for order in orders:
            self.wait_for(order)
            path = self._folder / order.name
            shard.append(((path / _READY_NAME).read_text(), open_drive(path, check_pictures=pictures)))
        return shard

    def wait_for(self, order: Order, interrupted: Callable[[], bool] = lambda: False) -> bool:
        """Whether the drive is there, which only an interruption prevents."""
        while not (self._folder / order.name / _READY_NAME).exists():
            if interrupted():
                return False
            if wait(self._sentinels, _POLL_S):
                cause = self._failure.value.decode(errors="replace")
                raise InputError(cause or "a generator process was killed, perhaps for lack of memory")
        return True

    def generate_until(self, turns: float) -> None:
        self._until.value = turns

    def delete_before(self, turns: float) -> None:
        """Delete the drives that have left the window by then, or their pictures if they are remembered."""
        if self._deletes and turns > self._kept_from:
            mixture = self._mixture
            forgotten = mixture.left_between(mixture.oldest_needed(self._kept_from), mixture.oldest_needed(turns))
            for order in mixture.left_between(self._kept_from, turns) | forgotten:
                if ((path := self._folder / order.name) / _READY_NAME).exists():
                    _delete(path, self._cache) if order in forgotten else _delete_pictures(path)
            self._kept_from = turns

    def close(self) -> None:
        for process in self._processes:
            process.kill()
            process.join()


def clear(folder: Path, cache: Path) -> None:
    """Delete a stream's folder and what was derived from its drives, while it has no workers."""
    for path in list(folder.iterdir()):
        _delete(path, cache)
    shutil.rmtree(folder)


def tidy(folder: Path, cache: Path, mixture: Mixture, turns: float) -> None:
    """Keep only the whole drives that a run will need as it goes on from `turns`."""
    coming = {order.name for order in mixture.between(turns, turns + 1)}
    remembered = {order.name for order in mixture.left_between(mixture.oldest_needed(turns), turns)}
    for path in list(folder.glob("*")):
        usable = path.name in remembered or (path.name in coming and _is_whole(path))
        if not usable or (mixture.remembers and not _is_whole_without_pictures(path, cache)):
            _delete(path, cache)
        elif path.name in remembered:
            _delete_pictures(path)


def _is_whole(path: Path) -> bool:
    """After a power cut, it may not be."""
    try:
        return bool(dict((drive := open_drive(path)).arrays)) and fingerprint(drive) == (path / _READY_NAME).read_text()
    except (InputError, OSError, ValueError):
        return False


def _is_whole_without_pictures(path: Path, cache: Path) -> bool:
    """What was derived from its pictures cannot be computed again, so that must be whole too."""
    try:
        arrays, derived = open_drive(path, check_pictures=False).arrays, _derived(path, cache)
        labels = [arrays[name] for name in arrays if name not in PICTURES]
        return bool(labels and derived) and all(map(is_intact, derived))
    except (InputError, OSError, ValueError):
        return False


def _derived(drive: Path, cache: Path) -> list[Path]:
    key = (drive / _READY_NAME).read_text(errors="replace")
    return list(cache.glob(f"*/{key}*.npy")) if key.isalnum() else []


def _delete_pictures(drive: Path) -> None:
    for name in PICTURES:
        (drive / f"{name}.npy").unlink(missing_ok=True)


def _delete(drive: Path, cache: Path) -> None:
    with suppress(FileNotFoundError, NotADirectoryError):
        for derived in _derived(drive, cache):
            derived.unlink()
        (drive / _READY_NAME).unlink()
    shutil.rmtree(drive, ignore_errors=True)


def _work(job: bytes, first: int, every: int, until: Any, failure: Any) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)  # the learner takes them, saves, and only then ends its workers
    end_with_parent()
    os.nice(19)  # the learner's processes wait for each other at every step, so delaying one would delay them all
    mixture, folder, turns, prepare = pickle.loads(job)
    oldest = mixture.oldest_needed(turns)
    remembered = mixture.left_between(oldest, turns)
    try:
        for due, order in itertools.islice(mixture.due(oldest), first, None, every):
            while due > until.value + 1e-9:
                time.sleep(_POLL_S)
            if not (folder / order.name / _READY_NAME).exists():
                _generate(folder / order.name, order, prepare)
                if order in remembered:
                    _delete_pictures(folder / order.name)
    except (InputError, OSError) as error:
        failure.value = str(error).encode()[: _MESSAGE_BYTES - 1]


def _generate(path: Path, order: Order, prepare: Prepare | None) -> None:
    shutil.rmtree(path, ignore_errors=True)  # what a killed run had half deleted, or not yet prepared
    write_generated_drive(path, order.spec, order.number)
    key = fingerprint(drive := open_drive(path))
    if prepare:
        prepare(drive, key)
    with replacing(path / _READY_NAME) as partial:
        partial.write_text(key)
