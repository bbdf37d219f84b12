"""Time several ways of doing one job, so that a change in the machine's speed hits them all alike."""

import os
import statistics
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

_RUNS_A_TURN = 10
_WARM_UP_RUNS = 2  # of each turn: they bring the contestant's own code and buffers back into cache


def race(contestants: Mapping[str, Callable[[], object]], turns: int) -> dict[str, float]:
    """The median CPU time of one call, in milliseconds, by name.

    Wall time would count other processes too, and this thread's time would miss work that a library hands to another.
    """
    times_ms: dict[str, list[float]] = {name: [] for name in contestants}
    for _ in range(turns):
        for name, call in contestants.items():
            for run in range(-_WARM_UP_RUNS, _RUNS_A_TURN):
                start_ns = time.process_time_ns()
                call()
                if run >= 0:
                    times_ms[name].append((time.process_time_ns() - start_ns) / 1e6)
    return {name: statistics.median(times) for name, times in times_ms.items()}


@contextmanager
def one_core() -> Iterator[None]:
    """Keep this thread, and the threads and processes that it starts, on one core, where the system allows that."""
    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)
