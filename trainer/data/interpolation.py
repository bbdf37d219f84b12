"""Read a batch of time series, each at a time of its own."""

import numpy as np

from selfdrive_e2e.drives.drive import Array


def each_row_at(rows: Array, grid_s: Array, times_s: Array) -> Array:
    """`rows` is (count, len(grid_s)). Linear between samples, and level beyond the ends."""
    place = np.interp(times_s, grid_s, np.arange(len(grid_s)))
    before, index = np.minimum(place.astype(int), len(grid_s) - 2), np.arange(len(rows))
    first, second = rows[index, before], rows[index, before + 1]
    return np.asarray(first + (second - first) * (place - before), rows.dtype)
