"""Hand SciPy's trust-region solver a problem with thousands of residuals and few unknowns."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import least_squares

from selfdrive_e2e.recordings.localiser.tracking import Array


@dataclass(frozen=True, eq=False)
class Quadratic:
    """A sum of squares near a point: `cost + 2 gradient.step + step.information.step`."""

    cost: float
    gradient: Array
    information: Array

    @classmethod
    def of(cls, residuals: Array, jacobian: Array) -> "Quadratic":
        return cls(float(residuals @ residuals), residuals @ jacobian, jacobian.T @ jacobian)

    def __add__(self, other: "Quadratic") -> "Quadratic":
        return Quadratic(self.cost + other.cost, self.gradient + other.gradient, self.information + other.information)


def minimise(model: Callable[[Array], Quadratic], start: Array, evaluations: int) -> tuple[Array, Quadratic]:
    """The solver sees one residual for each unknown and one more, with the same cost, gradient and curvature."""

    @lru_cache(maxsize=evaluations + 1)
    def compressed(point: bytes) -> tuple[Array, Array, Quadratic]:
        quadratic = model(np.frombuffer(point).copy())
        damping = 1e-9 * np.diag(np.diag(quadratic.information) + 1e-3)
        root = cholesky(quadratic.information + damping, check_finite=False)
        residuals = solve_triangular(root, quadratic.gradient, trans="T", check_finite=False)
        rest = np.sqrt(max(quadratic.cost - residuals @ residuals, 0.0))
        return np.r_[residuals, rest], np.vstack([root, np.zeros(len(root))]), quadratic

    # Started at zero, the trust region would be too small to move in.
    offset = start - 1.0
    found = least_squares(
        lambda point: compressed((point + offset).tobytes())[0],
        np.ones_like(start),
        lambda point: compressed((point + offset).tobytes())[1],
        x_scale="jac",
        ftol=2e-3,
        max_nfev=evaluations,
    )
    best: Array = found.x + offset
    return best, compressed(best.tobytes())[2]
