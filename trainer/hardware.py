"""Settings that make training faster on the machine at hand."""

import ctypes
import gc
import platform
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch.utils.data import get_worker_info

MAX_THREADS = 1024
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from glibc's malloc.h


def has_fast_bfloat16(device: torch.device) -> bool:
    """Where it is emulated, bfloat16 is many times slower than float32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return device.type == "cpu" and torch.cpu._is_avx512_bf16_supported()


def mixed_precision(device: torch.device) -> torch.autocast:
    """For backbones and the tokenizer. Heads and losses return to float32 by themselves."""
    return torch.autocast(device.type, torch.bfloat16, enabled=has_fast_bfloat16(device))


def reachable(device: torch.device) -> torch.device:
    """`device`, or the CPU in a loader process: that was forked, and so cannot use its parent's GPU."""
    return torch.device("cpu") if get_worker_info() else device


def keep_freed_memory() -> None:
    """glibc hands large blocks back to the system, so every step would fault all its activations in again."""
    if platform.libc_ver()[0] == "glibc":
        for setting in (_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD):
            ctypes.CDLL(None).mallopt(setting, 2**31 - 1)


def prepare_to_train(threads: int | None) -> None:
    """With no `threads`, PyTorch takes one a core."""
    keep_freed_memory()
    torch.set_flush_denormal(True)  # arithmetic on them is slow, and decaying moments get there
    if threads:
        torch.set_num_threads(min(threads, MAX_THREADS))


@contextmanager
def training_process(threads: int | None) -> Iterator[None]:
    """Afterwards the threads are as they were, and the memory is handed back, for whatever this process runs next."""
    before = torch.get_num_threads()
    prepare_to_train(threads)
    try:
        yield
    finally:
        torch.set_num_threads(before)
        gc.collect()
        if platform.libc_ver()[0] == "glibc":
            ctypes.CDLL(None).malloc_trim(0)
