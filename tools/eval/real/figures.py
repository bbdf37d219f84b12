"""The benchmark's figures. Each is a mean, kept as a sum and a count so that recordings add up."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

RULES_VERSION = 1  # scores compare only under the same rules

POLICY, STRAIGHT, PATH, LOGGED, BESIDE_LOGGED = "policy", "straight", "path", "logged", "policy_beside_logged"
PLAN_HORIZONS_S = (1, 2, 4)
# Openpilot-Deepdive's (Chen et al.): bands of the true point's forward distance, and errors that count as hits.
AP_BANDS_M = ((0, 10), (10, 20), (20, 30), (30, 50), (50, 1000))
AP_THRESHOLDS_M = (0.5, 1, 2)
_AP_PUBLISHED_M = (0.5, 1, 1, 1, 2)  # for each band, the threshold in its table for comma2k19


@dataclass(frozen=True)
class Figure:
    key: str  # the row, a dot, and the figure's name in the JSON
    label: str  # in the table, which leaves out a figure that has none
    form: Literal["mean", "root", "share", "passes"] = "mean"


FIGURES = (
    Figure("closed_loop.straights", "straights passed", "passes"),
    Figure("closed_loop.bends", "bends passed", "passes"),
    Figure("closed_loop.junction_turns", "junction turns passed", "passes"),
    Figure("closed_loop.completed_share", "share of a straight or bend completed", "share"),
    Figure("closed_loop.final_offset_m", "offset at its end, m"),
    Figure("steering.error_mps2", "error, m/s²"),
    Figure("steering.error_without_turns_mps2", "error without junction turns, m/s²"),
    Figure("steering.wheel_rmse_deg", "wheel angle RMSE, deg", "root"),
    *(Figure(f"plan.error_{seconds}s_m", f"error at {seconds} s, m") for seconds in PLAN_HORIZONS_S),
    *(Figure(f"plan.lateral_error_{seconds}s_m", f"lateral error at {seconds} s, m") for seconds in PLAN_HORIZONS_S),
    *(
        Figure(
            f"plan.ap_{near}_{far}_{threshold}",
            f"AP@{threshold} ({near}{'+' if far == AP_BANDS_M[-1][1] else f'-{far}'} m)" * (threshold == published),
        )
        for (near, far), published in zip(AP_BANDS_M, _AP_PUBLISHED_M, strict=True)
        for threshold in AP_THRESHOLDS_M
    ),
    Figure("braking.phantom_share", "phantom", "share"),
    Figure("braking.missed_share", "missed", "share"),
    *(
        Figure(f"{row}.{name}_share", "found within 25%" if name == "close" else name.replace("_", " "), "share")
        for row in ("leads", "model_labelled_leads")
        for name in ("missed", "false", "distance_error", "close")
    ),
    Figure("lanes.found_share", "lines found", "share"),
    Figure("lanes.false_share", "false lines", "share"),
    Figure("lanes.error_px", "error of paired lines, px"),
    Figure("model_labelled_lanes.found_share", "lines found", "share"),
    Figure("model_labelled_lanes.error_px", "error of paired lines, px"),
    *(
        Figure(f"{row}.{name}", label)
        for row in ("motion", "localised_motion")
        for name, label in (("speed_error_mps", "speed error, m/s"), ("yaw_rate_error_rps", "yaw rate error, rad/s"))
    ),
    Figure("honesty.green_when_wrong_share", "green when over 1 m/s² wrong", "share"),
    Figure("honesty.green_when_right_share", "green when within 0.3 m/s²", "share"),
    Figure("honesty.invalid_share", "moving steps that are invalid", "share"),
)


@dataclass
class Tallies:
    """By figure and contestant."""

    sums: dict[tuple[str, str], tuple[float, float]] = field(default_factory=dict)

    def add(self, key: str, who: str, values: ArrayLike, weight: float = 1.0) -> None:
        """NaN is a value that could not be measured, and is not counted."""
        values = np.asarray(values, np.float64)
        known = values[~np.isnan(values)]
        self._add((key, who), weight * float(known.sum()), weight * known.size)

    def rows(self) -> dict[str, dict[str, Any]]:
        """Row, figure, contestant, and then `value` and `count`. A figure with no truth is None."""
        rows: dict[str, dict[str, Any]] = {}
        for figure in FIGURES:
            found = {who: _result(figure, *sums) for (key, who), sums in self.sums.items() if key == figure.key}
            row, _, name = figure.key.partition(".")
            rows.setdefault(row, {})[name] = found or None
        return rows

    def _add(self, key: tuple[str, str], total: float, count: float) -> None:
        if count:
            before = self.sums.get(key, (0.0, 0.0))
            self.sums[key] = before[0] + total, before[1] + count


def pooled(parts: Iterable[Tallies]) -> Tallies:
    whole = Tallies()
    for part in parts:
        for key, sums in part.sums.items():
            whole._add(key, *sums)
    return whole


def _result(figure: Figure, total: float, count: float) -> dict[str, float]:
    if figure.form == "passes":
        return {"passed": round(total), "total": round(count)}
    return {"value": math.sqrt(total / count) if figure.form == "root" else total / count, "count": round(count, 2)}
