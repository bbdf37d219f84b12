"""Batches made ahead of the step that needs them: on one thread, or in several processes and pinned for a GPU."""

import signal
from collections import deque
from collections.abc import Callable, Generator, Mapping
from concurrent.futures import ThreadPoolExecutor

import torch
from torch.utils.data import DataLoader, Dataset

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.trainer.engine.stage import Batch

BATCHES_AHEAD = 2  # for each process

MakeBatch = Callable[[int], Mapping[str, Array]]


def steps_ahead(processes: int) -> int:
    """How far beyond the step in hand a batch may be asked for."""
    return BATCHES_AHEAD * (processes + 1)


def prefetched(make: MakeBatch, steps: range, processes: int, pin: bool) -> Generator[Batch, None, None]:
    """The batches of `steps`, in order. They do not depend on the number of processes."""
    return _from_processes(make, steps, processes, pin) if processes else _from_thread(make, steps, pin)


def as_tensors(arrays: Mapping[str, Array], pin: bool = False) -> Batch:
    tensors = {name: torch.from_numpy(array) for name, array in arrays.items()}
    return {name: tensor.pin_memory() for name, tensor in tensors.items()} if pin else tensors


def _from_thread(make: MakeBatch, steps: range, pin: bool) -> Generator[Batch, None, None]:
    def load(step: int) -> Batch:
        return as_tensors(make(step), pin)

    with ThreadPoolExecutor(1, "batches") as thread:
        pending = deque(thread.submit(load, step) for step in steps[:1])
        for step in steps:
            batch = pending.popleft().result()
            if step + 1 in steps:
                pending.append(thread.submit(load, step + 1))
            yield batch


def _from_processes(make: MakeBatch, steps: range, processes: int, pin: bool) -> Generator[Batch, None, None]:
    loader = DataLoader(
        _Steps(make),
        batch_size=None,
        sampler=steps,
        num_workers=processes,
        pin_memory=pin,
        worker_init_fn=_leave_signals_to_the_learner,
        multiprocessing_context="fork",  # the stage's drives and caches are shared, not sent
        prefetch_factor=BATCHES_AHEAD,
    )
    try:
        for batch in loader:
            if isinstance(batch, InputError):
                raise batch
            yield batch
    except RuntimeError as error:
        if not str(error).startswith("DataLoader worker"):
            raise
        raise InputError("a loader process was killed, perhaps for lack of memory: try fewer --loaders") from error


class _Steps(Dataset[Batch | InputError]):
    def __init__(self, make: MakeBatch) -> None:
        self._make = make

    def __getitem__(self, step: int) -> Batch | InputError:
        try:
            return as_tensors(self._make(step))
        except InputError as error:  # raised here, it would reach the user with a traceback in its text
            return error


def _leave_signals_to_the_learner(_: int) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
