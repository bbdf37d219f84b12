"""What the figures should be, and the table that shows them."""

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
    "overhead_ms": Target("under", 1),
    "step_p99_ms": Target("under", 10),
    "rss_mb": Target("under", 200),
}


def format_results(results: Mapping[str, Any]) -> str:
    """The targets with their verdicts, then the other figures, then the setup."""
    targets = []
    for name, target in TARGETS.items():
        if name in results["skipped"]:
            targets.append(f"{name:<36}{'-':>8}  skipped: {results['skipped'][name]}")
        else:
            verdict = "met" if results["met"][name] else "MISSED"
            targets.append(f"{name:<36}{results[name]:>8.2f}  {verdict}: {target.comparison} {target.limit:g}")
    figures = [
        f"{name:<36}{value:>8.2f}"
        for name, value in results.items()
        if isinstance(value, int | float) and name not in (*TARGETS, "format_version")
    ]
    setup = [f"{name:<14}{value}" for name, value in results["setup"].items() if value is not None]
    return "\n\n".join("\n".join(lines) for lines in (targets, figures, setup))
