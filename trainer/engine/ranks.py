"""The processes that `torchrun` starts: who this one is, and how they agree."""

import ipaddress
import os
import socket
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stdout, suppress
from datetime import timedelta
from typing import TypeVar

import torch
from torch import distributed

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.errors import InputError

_PATIENCE = timedelta(hours=6)  # one rank may wait while another fills a cache

Value = TypeVar("Value")


def launched() -> bool:
    return "TORCHELASTIC_RUN_ID" in os.environ and int(os.environ.get("WORLD_SIZE", "1")) > 1


def count() -> int:
    return distributed.get_world_size() if distributed.is_initialized() else 1


def local_count() -> int:
    """The ranks on this machine."""
    return int(os.environ["LOCAL_WORLD_SIZE"]) if launched() else 1


def rank() -> int:
    return distributed.get_rank() if distributed.is_initialized() else 0


@contextmanager
def joined(device: str) -> Iterator[None]:
    """Join the other ranks, if there are any and this one has not yet. Only the first prints."""
    if not launched() or distributed.is_initialized():
        yield
        return
    if on_gpu := device.startswith("cuda") or (device == "auto" and torch.cuda.is_available()):
        if local_count() > torch.cuda.device_count():
            raise InputError(f"torchrun started more ranks here than the {torch.cuda.device_count()} GPUs")
        torch.cuda.set_device(int(os.environ["LOCAL_RANK"]))
    with suppress(OSError):
        if (
            sys.platform == "linux"
            and ipaddress.ip_address(socket.gethostbyname(os.environ["MASTER_ADDR"])).is_loopback
        ):
            for name in ("GLOO_SOCKET_IFNAME", "NCCL_SOCKET_IFNAME"):
                os.environ.setdefault(name, "lo")
    distributed.init_process_group("cpu:gloo,cuda:nccl" if on_gpu else "gloo", timeout=_PATIENCE)
    try:
        with open(os.devnull, "w") as nowhere, redirect_stdout(nowhere if rank() else sys.stdout):
            yield
    finally:
        distributed.destroy_process_group()


def wait_for_all() -> None:
    largest(0)


def largest(*numbers: int) -> list[int]:
    """Of each, over the ranks."""
    if count() == 1:
        return list(numbers)
    values = torch.tensor(numbers)
    distributed.all_reduce(values, distributed.ReduceOp.MAX)
    return values.tolist()


def keep_largest(values: Array) -> None:
    """In place: of each element, the largest over the ranks."""
    if count() > 1:
        distributed.all_reduce(torch.from_numpy(values), distributed.ReduceOp.MAX)


def own_share(items: Mapping[str, Value]) -> dict[str, Value]:
    return dict(list(items.items())[rank() :: count()])
