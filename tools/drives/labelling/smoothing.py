"""Whittaker's smoother: least squares between measurements and a bound on their differences."""

import numpy as np
from scipy.linalg import solveh_banded

from selfdrive_e2e.drives.drive import Array

_OUTLIER_DEVIATIONS = 2.0


def smoothed(
    values: Array, deviations: Array, order: int, difference_deviations: Array | float, differences: Array | float = 0.0
) -> Array:
    """The series nearest to `values` whose `order`th differences are nearest to `differences`. NaN is skipped."""
    known, count = np.isfinite(values), len(values)
    middle = values[known].mean()
    if count <= order:
        return np.where(known, values, middle)
    measured, weights = np.where(known, values - middle, 0), np.where(known, deviations**-2.0, 1e-6)
    stencil, stiffness = np.diff(np.eye(order + 1), order)[:, 0], np.ones(count - order) / difference_deviations**2
    bands = np.zeros((order + 1, count))
    for lag in range(order + 1):
        bands[lag, : count - lag] = np.convolve(stiffness, stencil[lag:] * stencil[: order + 1 - lag])
    pull, trust = np.convolve(stiffness * differences, stencil), weights
    for _ in range(3):  # toward Huber's loss
        fitted = solveh_banded(np.r_[bands[:1] + trust, bands[1:]], trust * measured + pull, lower=True)
        trust = weights / np.maximum(np.abs(fitted - measured) * np.sqrt(weights) / _OUTLIER_DEVIATIONS, 1)
    return np.asarray(fitted + middle)
