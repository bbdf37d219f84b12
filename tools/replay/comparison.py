"""How far two bundles' commands lie apart over one replay."""

import math
import os
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from selfdrive_e2e.agreement import TOLERANCE_MPS2, lateral_accel_per_curvature
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.replay.answer import Answer
from selfdrive_e2e.replay.report.causes import braking_cause
from selfdrive_e2e.replay.report.episodes import Episodes
from selfdrive_e2e.replay.report.moments import (
    ACCEL_APART_MPS2,
    INVALID_SEVERITY,
    LEAST_BRAKING_MPS2,
    MOST_OF_A_KIND,
    STEERING_APART_MPS2,
)

DEFAULT_TOLERANCE_MPS2 = TOLERANCE_MPS2


def lateral_difference_mps2(first: Answer, second: Answer) -> float:
    apart = first.prediction.desired_curvature - second.prediction.desired_curvature
    return abs(apart) * float(lateral_accel_per_curvature(first.speed_mps))


def name_beside(path: Path, other: Path) -> str:
    """A bundle's name, with as many of its folders as tell it from the other's."""
    ours, theirs = (Path(os.path.abspath(each)).parts for each in (path, other))
    count = next((count for count in range(1, len(ours)) if ours[-count:] != theirs[-count:]), 1)
    return "/".join(ours[-count:])


class Comparison:
    def __init__(self, tolerance_mps2: float) -> None:
        if not 0 <= tolerance_mps2 < math.inf:
            raise InputError(f"--tolerance must be 0 or more, not {tolerance_mps2:g}")
        self._tolerance_mps2 = tolerance_mps2
        self._steps = self._one_valid = 0
        self._worst = dict.fromkeys(("lateral", "longitudinal"), (0.0, 0.0))  # the difference, and its time
        self._squares = dict.fromkeys(self._worst, 0.0)
        self._regressions = Episodes(MOST_OF_A_KIND)

    def add(self, first: Answer, second: Answer) -> None:
        time_s = first.step.time_s
        if first.prediction.valid != second.prediction.valid:
            self._one_valid += 1
            severity = INVALID_SEVERITY if first.prediction.valid else 1.0
            self._regressions.add("validity", time_s, severity, partial(_validity_text, first, second))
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
                self._worst[name] = mps2, time_s
            if mps2 > self._tolerance_mps2:
                severe_mps2, text = _DIFFERENCES[name]
                self._regressions.add(name, time_s, mps2 / severe_mps2, partial(text, first, second))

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
        return {
            "tolerance_mps2": self._tolerance_mps2,
            "steps": self._steps,
            **sizes,
            "failures": failures,
            "regressions": [asdict(moment) for moment in self._regressions.ranked()],
        }


def _validity_text(first: Answer, second: Answer) -> str:
    name, invalid = ("B", second) if first.prediction.valid else ("A", first)
    return f"Only {name} is not valid: {invalid.prediction.reason}"


def _lateral_text(first: Answer, second: Answer) -> str:
    ours, theirs = first.prediction.desired_curvature, second.prediction.desired_curvature
    text = f"B steers {lateral_difference_mps2(first, second):.2f} m/s² {'right' if theirs > ours else 'left'} of A"
    return text + _nearer(ours, theirs, first.driven_curvature)


def _longitudinal_text(first: Answer, second: Answer) -> str:
    ours, theirs = first.prediction.desired_accel, second.prediction.desired_accel
    text = f"B asks for {theirs:+.2f} m/s² where A asks for {ours:+.2f}"
    if min(ours, theirs) <= -LEAST_BRAKING_MPS2:
        text += f". B brakes {braking_cause(second)}" if theirs < ours else f". A brakes {braking_cause(first)}"
    return text + _nearer(ours, theirs, first.step.logged.accel_mps2)


def _nearer(ours: float, theirs: float, driven: float | None) -> str:
    return (
        "" if driven is None else f". {'A' if abs(ours - driven) <= abs(theirs - driven) else 'B'} is nearer the driver"
    )


# For each acceleration, the difference that has a severity of 1, and its words.
_DIFFERENCES = {"lateral": (STEERING_APART_MPS2, _lateral_text), "longitudinal": (ACCEL_APART_MPS2, _longitudinal_text)}
