"""When two models give the same commands. Export, `replay --compare` and a bundle's reference share this rule."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

TOLERANCE_MPS2 = 0.1  # of lateral and of longitudinal acceleration, at every step
MIN_SPEED_MPS = 5.0  # curvatures are compared as at this speed or more, so that a slow car hides no difference


def lateral_accel_per_curvature(speed_mps: ArrayLike) -> Any:
    return np.maximum(speed_mps, MIN_SPEED_MPS) ** 2
