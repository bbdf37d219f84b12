"""What the figures should be, and the table that shows them."""

import math
import operator
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

_COMPARISONS = {"at least": operator.ge, "at most": operator.le, "under": operator.lt}


@dataclass(frozen=True)
class Target:
    comparison: str
    limit: float

    def is_met(self, value: float) -> bool:
        return bool(_COMPARISONS[self.comparison](value, self.limit))


TARGETS = {
    "preprocess_speedup": Target("at least", 4),
    "preprocess_max_difference": Target("at most", 2),
    "step_speedup": Target("at least", 3),
    "backend_speedup": Target("at least", 1),
    "overhead_ms": Target("under", 1),
    "step_p99_ms": Target("under", 10),
    "rss_mb": Target("under", 200),
}
PRESET_TARGETS = {"step_ms": Target("under", 25), "backend_speedup": TARGETS["backend_speedup"]}


def targets_of(setup: Mapping[str, Any]) -> dict[str, Target]:
    """Those against a baseline are meant for release 0.1.0."""
    targets = dict(PRESET_TARGETS if "preset" in setup else TARGETS)
    if setup.get("baseline"):
        targets["speedup_over_baseline"] = Target("at least", 2 if setup["vnni"] and "preset" not in setup else 1.5)
        if "preset" not in setup:
            targets["overhead_share_of_baseline"] = Target("at most", 0.5)
    return targets


def format_results(results: Mapping[str, Any]) -> str:
    """The targets with their verdicts, then the other figures, the back ends and the setup."""
    wanted = targets_of(results["setup"])
    targets = []
    for name, target in wanted.items():
        if name in results["skipped"]:
            targets.append(f"{name:<36}{'-':>8}  skipped: {results['skipped'][name]}")
        else:
            verdict = "met" if results["met"][name] else "MISSED"
            targets.append(f"{name:<36}{results[name]:>8.2f}  {verdict}: {target.comparison} {target.limit:g}")
    figures = [
        f"{name:<36}{value:>8.2f}"
        for name, value in results.items()
        if isinstance(value, int | float) and name not in (*wanted, "format_version")
    ]
    if "inference_share_of_peak" not in results:
        figures.append(f"{'inference_share_of_peak':<36}{'-':>8}  skipped: it needs onnx, from the `export` extra")
    setup = [f"{name:<14}{value}" for name, value in results["setup"].items() if value is not None]
    parts = (targets, figures, _backend_lines(results.get("backends", {})), setup)
    return "\n\n".join("\n".join(lines) for lines in parts if lines)


def _backend_lines(standings: Mapping[str, Mapping[str, Any]]) -> list[str]:
    lines = []
    for name, row in sorted(standings.items(), key=lambda item: item[1].get("ms", math.inf)):
        if "skipped" in row:
            lines.append(f"{name:<22}{'-':>8}  skipped: {row['skipped']}")
        else:
            lateral, share = (
                math.inf if row[key] is None else row[key] for key in ("lateral_accel_mps2", "worst_share")
            )
            lines.append(
                f"{name:<22}{row['ms']:>8.2f} ms  {row['floats']:<6}steering off by {lateral:<8.2g} m/s^2, "
                f"{row['worst_output']} by {share:.2g} of its tolerance"
            )
    return lines
