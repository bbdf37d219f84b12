"""From the calibration suite's outcomes to its figures. A figure with nothing to measure is None."""

from collections.abc import Sequence
from statistics import fmean, median
from typing import Any

import numpy as np

from selfdrive_e2e.eval.calibration.run import QUANTITIES, ColdOutcome
from selfdrive_e2e.eval.scores import alert_figures


def calibration_scores(outcomes: Sequence[ColdOutcome]) -> dict[str, Any]:
    by_rules = {
        name: _tally(group)
        for name, strict in (("openpilot", False), ("strict", True))
        if (group := [outcome for outcome in outcomes if outcome.start.strict == strict])
    }
    scenarios = {
        outcome.start.name: {
            "passed": outcome.passed,
            "error_deg": outcome.error_deg,
            "height_error_m": outcome.found.height_m - outcome.truth.height_m,
            "seconds": outcome.seconds,
            "engaged": outcome.engaged,
            "alerts": outcome.alerts,
            "gates": _gates([outcome]),
        }
        for outcome in outcomes
    }
    return _tally(outcomes) | {
        "contacts": 0,  # a person drives, and nothing slower is ever ahead
        **alert_figures([outcome.alerts for outcome in outcomes]),
        "by_rules": by_rules,
        "gates": _gates(outcomes),
        "deviations": _deviations(outcomes),
        "scenarios": scenarios,
    }


def _tally(outcomes: Sequence[ColdOutcome]) -> dict[str, Any]:
    """Errors and times are of the drives that ended calibrated."""
    errors_deg = [outcome.error_deg for outcome in outcomes if outcome.seconds is not None]
    seconds = [outcome.seconds for outcome in outcomes if outcome.seconds is not None]
    return {
        "passed": sum(outcome.passed for outcome in outcomes),
        "total": len(outcomes),
        "calibrated": len(seconds),
        "median_error_deg": median(errors_deg) if seconds else None,
        "max_error_deg": max(errors_deg, default=None),
        "median_seconds": median(seconds) if seconds else None,
        "max_seconds": max(seconds, default=None),
    }


def _gates(outcomes: Sequence[ColdOutcome]) -> dict[str, float]:
    """The share of samples that pass each gate. Here and below, each drive counts equally, however long it took."""
    drives = [outcome.gates for outcome in outcomes if outcome.gates]
    if not drives:
        return {}
    shares = {name: fmean(fmean(sample[name] for sample in drive) for drive in drives) for name in drives[0][0]}
    return shares | {"all": fmean(fmean(all(sample.values()) for sample in drive) for drive in drives)}


def _deviations(outcomes: Sequence[ColdOutcome]) -> dict[str, dict[str, float]]:
    drives = [(np.abs(outcome.errors), np.array(outcome.stds)) for outcome in outcomes if outcome.errors]
    if not drives:
        return {}
    figures = np.mean([np.mean([errors, stds, errors <= stds, errors <= 2 * stds], 1) for errors, stds in drives], 0)
    names = ("mean_error", "mean_std", "within_1_std", "within_2_std")
    return {
        quantity: dict(zip(names, column, strict=True))
        for quantity, column in zip(QUANTITIES, figures.T.tolist(), strict=True)
    }
