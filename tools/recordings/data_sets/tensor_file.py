"""Read numbers from a safetensors file: a JSON header after its 8-byte length, then the tensors' bytes."""

import json
from collections.abc import Collection
from pathlib import Path

import numpy as np

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.recordings.series import Floats

MAX_BYTES = 64 << 20  # a minute of comma1M's states takes 2.5 MB
_TYPES = {
    f"{kind}{8 * size}": f"<{kind.lower()}{size}" for kind in "FIU" for size in (1, 2, 4, 8) if (kind, size) != ("F", 1)
}


def read_tensors(path: Path, names: Collection[str]) -> dict[str, Floats]:
    """Those of `names` that it holds."""
    if not path.is_file():
        raise InputError(f"{path} is missing")
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"{path} is larger than the {MAX_BYTES >> 20} MiB that it may be")
    data = path.read_bytes()
    if data.startswith(b"version https://git-lfs"):
        raise InputError(f"{path} is only a Git LFS pointer: fetch the file with `git lfs pull`")
    start = 8 + int.from_bytes(data[:8], "little")
    try:
        header, tensors = json.loads(data[8:start]), {}
        for name in header.keys() & set(names):
            entry, (first, end) = header[name], header[name]["data_offsets"]
            if not 0 <= first <= end <= len(data) - start:
                raise ValueError(f"{name} lies outside it")
            values = np.frombuffer(data[start + first : start + end], _TYPES[entry["dtype"]])
            tensors[name] = values.reshape(entry["shape"]).astype(np.float64)
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError) as error:
        raise InputError(f"{path} is cut short, or not a safetensors file: {error}") from None
    return tensors
