"""Tell whether a checkpoint's tensors are those that were written."""

import hashlib
import json
import re
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from selfdrive_e2e.drives.drive import Array

# Of release 0.1.0, whose names will not change: the matrices that start at zero, and may have stayed so.
_STARTS_AT_ZERO = re.compile(r"(correction|modulate(\.\d+)?)\.(weight|parametrizations\..*)$|\.up$")
_ZERO_RUN_VALUES = 64  # half a disk sector
_MAX_ZERO_BYTE_SHARE = 0.1  # of trained float32 weights, about one byte in 300 is zero
_MIN_VALUES_FOR_SHARE = 1024


def tensors_sha256(tensors: Mapping[str, Tensor]) -> str:
    """Of names, types, shapes and values, so equal weights have one hash whatever is recorded beside them."""
    digest = hashlib.sha256()
    for name in sorted(tensors):
        tensor = tensors[name].detach().cpu().contiguous()
        digest.update(json.dumps([name, str(tensor.dtype).removeprefix("torch."), list(tensor.shape)]).encode())
        if tensor.numel():
            digest.update(tensor.as_strided([tensor.numel()], [1]).view(torch.uint8).numpy().data)
    return digest.hexdigest()


def first_zeroed(tensors: Mapping[str, Tensor]) -> str | None:
    """For a file with no checksum: a tensor with zeros that training cannot have made.

    A matrix that starts random never holds many exact zeros. Biases, statistics and an optimiser's moments may.
    """
    for key, tensor in tensors.items():
        part, _, name = key.rpartition(":")  # a run's resume state has several parts
        if part not in ("", "model", "average"):
            if name.endswith("step") and not tensor.any():  # Adam counts from 1
                return key
        elif tensor.dtype == torch.float32 and tensor.ndim > 1 and not _STARTS_AT_ZERO.search(name):
            bits = tensor.numpy().reshape(-1).view(np.uint32)
            # Stable Diffusion's weights may have been widened from 16 bits, which pads each with zero bytes.
            if _has_zero_run(bits) or (".vae." not in name and _has_many_zero_bytes(bits)):
                return key
    return None


def _has_zero_run(bits: Array) -> bool:
    zeros, gap = np.flatnonzero(bits == 0), _ZERO_RUN_VALUES - 1
    return bool((zeros[gap:] - zeros[:-gap] == gap).any())


def _has_many_zero_bytes(bits: Array) -> bool:
    share = 1 - np.count_nonzero(bits.view(np.uint8)) / max(bits.nbytes, 1)
    return bits.size >= _MIN_VALUES_FOR_SHARE and bool(share > _MAX_ZERO_BYTE_SHARE)
