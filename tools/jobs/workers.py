"""Share independent runs among this machine's processes, or a Ray cluster's."""

import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any, TypeVar

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.jobs.ray_connection import ray_connection

MAX_RETRIES = 5  # of a job whose worker or node died
QUEUED_A_CPU = 4

Job = TypeVar("Job")
Result = TypeVar("Result")


def cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_workers(
    work: Callable[[Job], Result], jobs: Sequence[Job], workers: int, ray_address: str | None = None
) -> Iterator[Result]:
    """Results come in order. One worker is this process. On Ray a job may run twice, and paths must be absolute."""
    if ray_address is not None and jobs:
        with ray_connection(ray_address, workers):
            yield from _on_ray(work, jobs)
        return
    if min(workers, len(jobs)) <= 1:
        yield from map(work, jobs)
        return
    pool = ProcessPoolExecutor(min(workers, len(jobs)), multiprocessing.get_context("spawn"), _start_worker)
    try:
        yield from pool.map(work, jobs)
    except BrokenProcessPool:
        raise InputError("a worker was killed, perhaps for lack of memory: try fewer --workers") from None
    finally:
        pool.shutdown(cancel_futures=True)


def _on_ray(work: Callable[[Job], Result], jobs: Sequence[Job]) -> Iterator[Result]:
    import ray

    def result(reference: Any) -> Result:
        try:
            return ray.get(reference)
        except ray.exceptions.RayTaskError as error:
            raise error.cause from None
        except ray.exceptions.RayError as error:
            raise InputError(f"the cluster keeps losing a job: {str(error).strip().splitlines()[0]}") from None

    task, shared, pending = ray.remote(num_cpus=1, max_retries=MAX_RETRIES)(_call), ray.put(work), deque[Any]()
    for job in jobs:
        pending.append(task.remote(shared, job))
        while len(pending) > QUEUED_A_CPU * max(ray.cluster_resources().get("CPU", 1), 1):
            yield result(pending.popleft())
    yield from map(result, pending)


def _call(work: Any, job: Any) -> Any:
    return work(job)


def _start_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # end at once and quietly: the parent reports it
    end_with_parent()


def end_with_parent() -> None:
    """Call it in a worker, which would otherwise outlive a parent that is killed."""

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
