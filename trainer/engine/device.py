"""The device that a run trains on: the default, and what to say when it is too small."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.trainer.engine import ranks


def choose_device(asked: str, processes: int) -> torch.device:
    device = usable_device(default_device(processes) if asked == "auto" else asked)
    if device.type == "cuda" and ranks.count() > 1:
        device = torch.device("cuda", torch.cuda.current_device())  # this rank's
    elif device.type == "cuda" and device.index is not None:
        torch.cuda.set_device(device)  # or pinning batches would take memory on the first GPU too
    if device.type != "cpu" and processes > ranks.count():
        raise InputError("--processes is for training on a CPU")
    return device


def default_device(processes: int) -> str:
    """A GPU if there is one, unless the run forks: forked processes cannot share it. torchrun's ranks get one each."""
    if not torch.cuda.is_available():
        return "cpu"
    if ranks.launched() or processes == 1:
        return "cuda"
    print(f"training on the CPU, as this run has {processes} processes; --processes 1 would use the GPU", flush=True)
    return "cpu"


def usable_device(name: str, flag: str = "--device") -> torch.device:
    try:
        device = torch.device(name)
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise InputError(f"{flag} {name} cannot be used: {str(error).splitlines()[0]}") from error
    return device


@contextmanager
def explaining_full_gpu(remedy: str = "lower --batch-size, train a smaller model") -> Iterator[None]:
    try:
        yield
    except torch.OutOfMemoryError as error:
        raise InputError(f"the GPU ran out of memory: {remedy}, or stop what else is using it") from error
