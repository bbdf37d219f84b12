"""Time several ways of doing one job, so that a change in the machine's speed hits them all alike."""

import statistics
import time
from collections.abc import Callable, Mapping

_RUNS_A_TURN = 10
_WARM_UP_RUNS = 2  # of each turn: they bring the contestant's own code and buffers back into cache


def race(contestants: Mapping[str, Callable[[], object]], turns: int) -> dict[str, float]:
    """The median CPU time of one call, in milliseconds, by name. Wall time would count other processes too."""
    times_ms: dict[str, list[float]] = {name: [] for name in contestants}
    for _ in range(turns):
        for name, call in contestants.items():
            for run in range(-_WARM_UP_RUNS, _RUNS_A_TURN):
                start_ns = time.thread_time_ns()
                call()
                if run >= 0:
                    times_ms[name].append((time.thread_time_ns() - start_ns) / 1e6)
    return {name: statistics.median(times) for name, times in times_ms.items()}
