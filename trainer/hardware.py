"""Settings that make training faster on the machine at hand."""

import ctypes
import platform

import torch

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from glibc's malloc.h


def has_fast_bfloat16(device: torch.device) -> bool:
    """Where it is emulated, bfloat16 is many times slower than float32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return device.type == "cpu" and torch.cpu._is_avx512_bf16_supported()


def mixed_precision(device: torch.device) -> torch.autocast:
    """For backbones and the tokenizer. Heads and losses return to float32 by themselves."""
    return torch.autocast(device.type, torch.bfloat16, enabled=has_fast_bfloat16(device))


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
        torch.set_num_threads(threads)
