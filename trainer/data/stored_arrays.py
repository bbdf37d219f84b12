"""Arrays that caches keep on disk. A file appears whole, so an interrupted pass resumes.

Each is a `.npy` file followed by its CRC-32, which NumPy's readers pass over.
"""

import os
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from selfdrive_e2e.drives.array_files import file_crc32, write_array
from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.files import replacing

_CRC_BYTES = 4


def is_intact(path: Path) -> bool:
    with path.open("rb") as file:
        size_bytes = file.seek(-_CRC_BYTES, os.SEEK_END)
        return int.from_bytes(file.read(), "little") == file_crc32(path, size_bytes)


def stored_array(path: Path, dtype: DTypeLike, shape: tuple[int, ...] | None = None) -> Array | None:
    """Mapped read-only. None if it is absent, damaged or of another layout: either way it is computed again."""
    try:
        if not is_intact(path):
            return None
        array = np.lib.format.open_memmap(path, mode="r")
    except (OSError, ValueError, EOFError):
        return None
    return array if array.dtype == dtype and shape in (None, array.shape) else None


def store_array(path: Path, array: Array) -> Array:
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as partial:
        write_array(partial, array)
        with partial.open("ab") as file:
            file.write(file_crc32(partial).to_bytes(_CRC_BYTES, "little"))
    return array
