"""Writing `.npy` files, and the checksums that show later whether they are as they were written."""

import os
import zlib
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import NDArray

SAMPLE_BLOCKS = 16
SAMPLE_BLOCK_BYTES = 4096
_CHUNK_BYTES = 1 << 20


def write_array(path: Path, array: NDArray[Any]) -> None:
    with path.open("wb") as file:
        # Given a real file, NumPy writes from C, and its error does not say that the disk is full.
        np.lib.format.write_array(SimpleNamespace(write=file.write), array, allow_pickle=False)


def file_crc32(path: Path, size_bytes: int | None = None) -> int:
    """Of the whole file, or of its first `size_bytes`."""
    crc, left = 0, path.stat().st_size if size_bytes is None else size_bytes
    with path.open("rb") as file:
        while left > 0 and (chunk := file.read(min(left, _CHUNK_BYTES))):
            crc, left = zlib.crc32(chunk, crc), left - len(chunk)
    return crc


def sampled_crc32(path: Path) -> int:
    """Of evenly spaced blocks, from the first to the last, so it is as quick for any size. They cover a small file."""
    crc, last = 0, max(path.stat().st_size - SAMPLE_BLOCK_BYTES, 0)
    with path.open("rb", buffering=0) as file:
        for offset in sorted({last * block // (SAMPLE_BLOCKS - 1) for block in range(SAMPLE_BLOCKS)}):
            crc = zlib.crc32(os.pread(file.fileno(), SAMPLE_BLOCK_BYTES, offset), crc)
    return crc
