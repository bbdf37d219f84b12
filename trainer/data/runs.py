"""Unbroken runs of frames."""

from collections.abc import Sequence

import numpy as np

from selfdrive_e2e.drives.drive import Array, Drive
from selfdrive_e2e.drives.frames import earlier_rows


def runs_of(drives: Sequence[Drive], length: int) -> Array:
    """(count, length): every run of frames 0.2 s apart, oldest first, numbered through all the drives."""
    earlier = earlier_rows(drives)
    columns = [np.arange(len(earlier))]
    for _ in range(length - 1):
        columns.insert(0, np.where(columns[0] < 0, -1, earlier[columns[0]]))
    return np.stack(columns, axis=1)[columns[0] >= 0]


def column_of(drives: Sequence[Drive], name: str, shape: tuple[int, ...] = ()) -> Array:
    """One array of every frame, which is NaN where a drive lacks it."""
    return np.concatenate(
        [d.arrays[name] if name in d.arrays else np.full((len(d), *shape), np.nan, np.float32) for d in drives]
    )
