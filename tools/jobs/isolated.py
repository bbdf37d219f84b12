"""Run jobs of which some may kill their process, as a decoder can on a damaged file. The others are still done."""

import multiprocessing
import signal
import sys
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
from typing import Any, TypeVar

from selfdrive_e2e.jobs.ray_connection import ray_connection
from selfdrive_e2e.jobs.workers import MAX_RETRIES, QUEUED_A_CPU, end_with_parent

_CLEAN_UP_S = 5.0  # a worker that is told to stop has this long to remove what it was writing

Job = TypeVar("Job")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Failure:
    reason: str


def run_isolated(
    work: Callable[[Job], Result], jobs: Sequence[Job], workers: int, ray_address: str | None = None
) -> Generator[tuple[Job, Result | Failure], None, None]:
    """Each job with its result, as they finish. Closing this stops those that are running.

    One worker is this process. On Ray a job may run twice, and paths must be absolute.
    """
    if ray_address is not None and jobs:
        with ray_connection(ray_address, workers):
            yield from _on_ray(work, jobs)
    elif workers == 1:
        yield from ((job, _attempt(work, job)) for job in jobs)
    else:
        yield from _in_processes(work, jobs, workers)


def _attempt(work: Any, job: Any) -> Any:
    try:
        return work(job)
    except Exception as error:  # whatever one job meets must not cost the others
        return Failure(" ".join(f"{type(error).__name__}: {error}".split()))


def _on_ray(work: Callable[[Job], Result], jobs: Sequence[Job]) -> Iterator[tuple[Job, Result | Failure]]:
    import ray

    task, shared = ray.remote(num_cpus=1, max_retries=MAX_RETRIES)(_attempt), ray.put(work)
    waiting = deque(jobs)
    running: dict[Any, Job] = {}
    while waiting or running:
        while waiting and len(running) < QUEUED_A_CPU * max(ray.cluster_resources().get("CPU", 1), 1):
            job = waiting.popleft()
            running[task.remote(shared, job)] = job
        [finished], _ = ray.wait(list(running))
        try:
            result = ray.get(finished)
        except ray.exceptions.RayError as error:
            cause = error.cause if isinstance(error, ray.exceptions.RayTaskError) else error
            result = Failure(f"the cluster could not run it: {str(cause).strip().partition(chr(10))[0]}")
        yield running.pop(finished), result


def _in_processes(
    work: Callable[[Job], Result], jobs: Sequence[Job], count: int
) -> Iterator[tuple[Job, Result | Failure]]:
    """Unlike a `ProcessPoolExecutor`, this knows which job a dead worker had, and can stop a running one."""
    context, waiting = multiprocessing.get_context("spawn"), deque(jobs)
    processes: dict[Any, Any] = {}  # by the pipe to each
    running: dict[Any, Job] = {}
    try:
        while waiting or running:
            while waiting and len(running) < count:
                if (pipe := next((pipe for pipe in processes if pipe not in running), None)) is None:
                    pipe, far_end = context.Pipe()
                    with far_end:
                        process = context.Process(target=_serve, args=(work, far_end))
                        process.start()
                    processes[pipe] = process
                running[pipe] = waiting.popleft()
                with suppress(OSError):  # it has died, as reading will show
                    pipe.send(running[pipe])
            ready = wait(list(running))
            pipe = next(pipe for pipe in running if pipe in ready)
            try:
                result = pipe.recv()
            except (EOFError, OSError):
                pipe.close()
                (dead := processes.pop(pipe)).join()
                result = Failure(_cause_of_death(dead.exitcode))
            yield running.pop(pipe), result
    finally:
        for pipe, process in processes.items():
            pipe.close()
            if pipe in running:
                process.terminate()
        for process in processes.values():
            process.join(_CLEAN_UP_S)
            process.kill()
            process.join()


def _cause_of_death(status: int) -> str:
    if status == -signal.SIGKILL:
        return "its worker was killed, perhaps for lack of memory: try fewer --workers"
    return f"its worker crashed: {signal.strsignal(-status) if status < 0 else f'exit status {status}'}"


def _serve(work: Any, pipe: Connection) -> None:
    def stop(number: int, _: object) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a whole group may be told, and then each by its parent
        sys.exit(128 + number)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent stops it
    signal.signal(signal.SIGTERM, stop)
    end_with_parent()
    with suppress(EOFError, ConnectionError):
        while True:
            pipe.send(_attempt(work, pipe.recv()))
