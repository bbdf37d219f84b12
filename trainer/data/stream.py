"""A mixture's generated drives: made ahead by worker processes, kept on disk while in the window, and then deleted."""

import itertools
import multiprocessing
import os
import pickle
import shutil
import signal
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import wait
from pathlib import Path
from typing import Any

from selfdrive_e2e.drives.drive import Drive, open_drive
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.files import replacing
from selfdrive_e2e.roadgen.generate import write_generated_drive
from selfdrive_e2e.trainer.data.mixture import Mixture, Order
from selfdrive_e2e.trainer.data.selection import fingerprint
from selfdrive_e2e.trainer.data.shards import Shard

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
            context.Process(
                target=_work, args=(job, first, every, self._until, self._failure, os.getpid()), daemon=True
            )
            for first in range(workers.rank, every, workers.ranks)
        ]
        for process in self._processes:
            process.start()
        self._sentinels = [process.sentinel for process in self._processes]

    def drives(self, orders: tuple[Order, ...]) -> Shard:
        """Waits for those that are not there yet."""
        shard = []
        for order in orders:
            while not (ready := self._folder / order.name / _READY_NAME).exists():
                if wait(self._sentinels, _POLL_S):
                    cause = self._failure.value.decode(errors="replace")
                    raise InputError(cause or "a generator process was killed, perhaps for lack of memory")
            shard.append((ready.read_text(), open_drive(ready.parent)))
        return shard

    def generate_until(self, turns: float) -> None:
        self._until.value = turns

    def delete_before(self, turns: float) -> None:
        """Delete the drives that have left the window by then."""
        if self._deletes and turns > self._kept_from:
            for order in self._mixture.between(self._kept_from, turns) - set(self._mixture.window(turns).generated):
                if (self._folder / order.name / _READY_NAME).exists():
                    _delete(self._folder / order.name, self._cache)
            self._kept_from = turns

    def close(self) -> None:
        for process in self._processes:
            process.kill()
            process.join()


def clear(folder: Path, cache: Path, keep: frozenset[str] = frozenset()) -> None:
    """Delete a stream's drives, while it has no workers, except for the whole ones of these names."""
    for path in folder.iterdir() if folder.is_dir() else ():
        if path.name not in keep or not _is_whole(path):
            _delete(path, cache)


def _is_whole(path: Path) -> bool:
    """After a power cut, it may not be."""
    try:
        return bool(dict((drive := open_drive(path)).arrays)) and fingerprint(drive) == (path / _READY_NAME).read_text()
    except (InputError, OSError, ValueError):
        return False


def _delete(drive: Path, cache: Path) -> None:
    with suppress(FileNotFoundError, NotADirectoryError):
        if (key := (drive / _READY_NAME).read_text(errors="replace")).isalnum():
            for derived in cache.glob(f"*/{key}*.npy"):
                derived.unlink()
        (drive / _READY_NAME).unlink()
    shutil.rmtree(drive, ignore_errors=True)


def _work(job: bytes, first: int, every: int, until: Any, failure: Any, parent: int) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)  # the learner may need one more drive to finish its step and save
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
    os.nice(19)  # the learner's processes wait for each other at every step, so delaying one would delay them all
    mixture, folder, turns, prepare = pickle.loads(job)
    try:
        for due, order in itertools.islice(mixture.due(turns), first, None, every):
            while due > until.value + 1e-9:
                time.sleep(_POLL_S)
            if not (folder / order.name / _READY_NAME).exists():
                _generate(folder / order.name, order, prepare)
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


def _end_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(_POLL_S)
    os._exit(1)
