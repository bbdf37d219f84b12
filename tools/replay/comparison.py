"""How far two bundles' commands lie apart over one replay."""

import math
from typing import Any

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.replay.answer import Answer

DEFAULT_TOLERANCE_MPS2 = 0.1
MIN_SPEED_MPS = 5.0  # curvatures are compared as at this speed or more, so that a slow car hides no difference


def lateral_difference_mps2(first: Answer, second: Answer) -> float:
    apart = first.prediction.desired_curvature - second.prediction.desired_curvature
    return abs(apart) * max(first.speed_mps, MIN_SPEED_MPS) ** 2


class Comparison:
    def __init__(self, tolerance_mps2: float) -> None:
        if not 0 <= tolerance_mps2 < math.inf:
            raise InputError(f"--tolerance must be 0 or more, not {tolerance_mps2:g}")
        self._tolerance_mps2 = tolerance_mps2
        self._steps = self._one_valid = 0
        self._worst = dict.fromkeys(("lateral", "longitudinal"), (0.0, 0.0))  # the difference, and its time
        self._squares = dict.fromkeys(self._worst, 0.0)

    def add(self, first: Answer, second: Answer) -> None:
        self._one_valid += first.prediction.valid != second.prediction.valid
        if not (first.prediction.valid and second.prediction.valid):
            return
        self._steps += 1
        apart = {
            "lateral": lateral_difference_mps2(first, second),
            "longitudinal": abs(first.prediction.desired_accel - second.prediction.desired_accel),
        }
        for name, mps2 in apart.items():
            self._squares[name] += mps2**2
            if mps2 > self._worst[name][0]:
                self._worst[name] = mps2, first.step.time_s

    def summary(self) -> dict[str, Any]:
        failures = [
            f"{name} acceleration differs by {mps2:.3g} m/s^2 at {time_s:.2f} s"
            for name, (mps2, time_s) in self._worst.items()
            if mps2 > self._tolerance_mps2
        ]
        if self._one_valid:
            failures.append(f"only one bundle is valid in {self._one_valid} steps")
        if not self._steps:
            failures.append("no step is valid for both bundles")
        sizes = {
            f"{name}_mps2": {
                "max": mps2,
                "max_at_s": round(time_s, 3),
                "rms": math.sqrt(self._squares[name] / max(self._steps, 1)),
            }
            for name, (mps2, time_s) in self._worst.items()
        }
        return {"tolerance_mps2": self._tolerance_mps2, "steps": self._steps, **sizes, "failures": failures}
