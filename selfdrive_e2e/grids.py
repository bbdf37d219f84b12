"""Where the policy's outputs are sampled. Plan, line and lead grids are the ones openpilot expects."""

import numpy as np
from numpy.typing import ArrayLike, NDArray


def _constant(values: ArrayLike) -> NDArray[np.float64]:
    grid = np.array(values, dtype=np.float64)
    grid.flags.writeable = False
    return grid


_QUADRATIC = np.linspace(0.0, 1.0, 33) ** 2

PLAN_TIMES_S = _constant(10.0 * _QUADRATIC)
LINE_DISTANCES_M = _constant(192.0 * _QUADRATIC)
LEAD_TIMES_S = _constant([0, 2, 4, 6, 8, 10])
LEAD_OFFSETS_S = _constant([0, 2, 4])
LANE_CHANGE_TIMES_S = _constant([0, 2, 4, 6])
