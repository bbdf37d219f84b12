"""The device that a run trains on: the default, and what to say when it is too small."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.trainer.engine import ranks
from selfdrive_e2e.trainer.engine.run import RESUME_NAME
from selfdrive_e2e.trainer.stages.request import Request
from selfdrive_e2e.trainer.storage.checkpoint import read_info


def default_device(request: Request) -> str:
    """A GPU if there is one, unless the run forks: forked processes cannot share it. torchrun's ranks get one each."""
    if not torch.cuda.is_available():
        return "cpu"
    if ranks.launched() or (processes := _processes(request)) == 1:
        return "cuda"
    print(f"training on the CPU, as this run has {processes} processes; --processes 1 would use the GPU", flush=True)
    return "cpu"


@contextmanager
def explaining_full_gpu() -> Iterator[None]:
    try:
        yield
    except torch.OutOfMemoryError as error:
        raise InputError(
            "the GPU ran out of memory: lower --batch-size, train a smaller model, or stop what else is using it"
        ) from error


def _processes(request: Request) -> int:
    """As asked for, or else as the run that is being resumed had."""
    if asked := request.settings.get("processes"):
        return asked
    resume = request.out / RESUME_NAME
    runs = read_info(resume).provenance.get("runs") if resume.exists() else None
    return runs[-1]["settings"].get("processes", 1) if runs else 1
