"""Share a batch's recordings among workers, leave out those that are done, and keep its index up to date."""

import sys
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.jobs.isolated import Failure, run_isolated
from selfdrive_e2e.recordings.timing import RATE_HZ
from selfdrive_e2e.replay.batch.findings import Findings
from selfdrive_e2e.replay.batch.index import INDEX_PAGE, check_index_folder, write_index
from selfdrive_e2e.replay.batch.job import REPLAYS, Job, Settings, failure_of, replay_job
from selfdrive_e2e.replay.batch.recordings import Recording
from selfdrive_e2e.replay.out_folder import made_folder
from selfdrive_e2e.replay.terminal import printable

INDEX_EVERY_S = 30.0


def run_batch(
    folder: Path,
    recordings: Sequence[Recording],
    settings: Settings,
    out: Path,
    workers: int,
    ray_address: str | None = None,
    warnings: Sequence[str] = (),
) -> dict[str, Any]:
    """Return the index. However it ends, each finished replay is kept, and a later call leaves it out."""
    check_index_folder(out)
    results: dict[Recording, Findings | Failure | None] = {}
    jobs = []
    for recording in recordings:
        try:
            job = Job.of(recording, settings, out)
        except (InputError, OSError) as error:
            results[recording] = failure_of(error)
            _report(recording, failure_of(error))
            continue
        results[recording] = job.earlier_findings()
        jobs += [] if results[recording] else [job]
    earlier = sum(isinstance(result, Findings) for result in results.values())
    print(f"Replaying {len(jobs)} of {len(recordings)} recordings" + f": {earlier} are done already" * bool(earlier))
    sys.stdout.flush()

    jobs.sort(key=lambda job: -job.size_bytes)  # or the longest might start last, and run alone
    work = partial(replay_job, settings, 1 if ray_address else max(workers // max(len(jobs), 1), 1))
    write = partial(write_index, out, folder, results, warnings)
    written_s = -float("inf")
    with made_folder(out / REPLAYS), closing(run_isolated(work, jobs, workers, ray_address)) as outcomes:
        for count, (job, result) in enumerate(outcomes, 1):
            results[job.recording] = result
            _report(job.recording, result, f"[{count}/{len(jobs)}] ")
            if time.monotonic() - written_s > INDEX_EVERY_S:
                write()
                written_s = time.monotonic()
        index = write()
    counts = Counter(entry["status"] for entry in index["recordings"])
    differing = f", {counts['differs']} of them with bundles that differ" * bool(settings.compare)
    print(f"{counts['done'] + counts['differs']} replayed{differing}, and {counts['failed']} failed")
    print(f"Wrote {printable(str(out / INDEX_PAGE))}")
    return index


def _report(recording: Recording, result: Findings | Failure, place: str = "") -> None:
    if isinstance(result, Failure):
        print(printable(f"{place}{recording.name} failed: {result.reason}"), file=sys.stderr, flush=True)
        return
    notes = [f"{result.steps / RATE_HZ:.1f} s", f"{result.valid_steps} of {result.steps} steps valid"]
    notes += [f"{count} warning{'s' * (count > 1)}"] if (count := len(result.warnings)) else []
    notes += ["the bundles differ"] * result.differs
    print(printable(f"{place}{recording.name}: {', '.join(notes)}"), flush=True)
