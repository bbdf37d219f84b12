"""Arrays that caches keep on disk. A file appears whole, so an interrupted pass resumes."""

from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.files import replacing


def stored_array(path: Path, dtype: DTypeLike, shape: tuple[int, ...] | None = None) -> Array | None:
    """Mapped read-only. None if it is absent, damaged or of another layout: either way it is computed again."""
    try:
        array = np.lib.format.open_memmap(path, mode="r")
    except (OSError, ValueError, EOFError):
        return None
    return array if array.dtype == dtype and shape in (None, array.shape) else None


def store_array(path: Path, array: Array) -> Array:
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as partial, partial.open("wb") as file:
        np.save(file, array)
    return array
