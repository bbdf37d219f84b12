"""The one training loop. A stage supplies a model, batches and a loss; this does the rest."""

import math
import signal
import threading
import time
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

import torch

from selfdrive_e2e.jobs.progress import Progress
from selfdrive_e2e.trainer.engine import ranks
from selfdrive_e2e.trainer.engine.learner import Learner
from selfdrive_e2e.trainer.engine.run import Run
from selfdrive_e2e.trainer.engine.scalar_log import scalar_log
from selfdrive_e2e.trainer.engine.stage import Stage

LOG_EVERY_STEPS = 20
SAVE_EVERY_S = 120.0
VALIDATE_EVERY_S = 300.0


def train(stage: Stage, run: Run) -> int:
    """Train until the run's last step and return 0, or save on SIGINT or SIGTERM and return 128 + the signal."""
    settings, learner = run.settings, Learner(stage, run)
    progress = Progress(
        f"{run.stage} step", run.step, settings.steps, "samples", settings.batch_size * settings.processes
    )
    recent: dict[str, list[float]] = defaultdict(list)
    saved_at = validated_at = time.monotonic()
    with (
        closing(learner),
        scalar_log(run.folder, run.step) as log,
        ThreadPoolExecutor(1, "batches") as loader,
        _deferred_signals() as signals,
    ):

        def report() -> dict[str, float]:
            metrics = learner.validate()
            for name, value in metrics.items():
                log(f"held_out/{name}", value, run.step)
            progress.say(
                f"held out at step {run.step}: " + "  ".join(f"{k} {v:.4g}" for k, v in metrics.items() if "/" not in k)
            )
            return metrics

        upcoming, stop = loader.submit(learner.batch, run.step, ranks.rank()), 0
        while run.step < settings.steps and not stop:
            batch, upcoming = upcoming.result(), loader.submit(learner.batch, run.step + 1, ranks.rank())
            for name, value in learner.step(batch).items():
                if math.isfinite(value):
                    recent[name].append(value)
            run.step += 1
            totals = recent["total"]
            progress.update(run.step, f"loss {sum(totals) / len(totals):.4f}" if totals else "skipped: not finite")
            if run.step % LOG_EVERY_STEPS == 0 or run.step == settings.steps:
                for name, values in recent.items():
                    if values:
                        log(f"train/{name}", sum(values) / len(values), run.step)
                recent.clear()
            now = time.monotonic()
            stop, validate, save = ranks.largest(
                max(signals, default=0), int(now - validated_at > VALIDATE_EVERY_S), int(now - saved_at > SAVE_EVERY_S)
            )
            if validate and run.step < settings.steps:
                learner.save(report())
                saved_at = validated_at = time.monotonic()
            elif save:
                learner.save({})
                saved_at = time.monotonic()

        if run.step < settings.steps:
            learner.save({})
            progress.say(f"stopped and saved at step {run.step}; run the same command to go on")
            return 128 + stop
        learner.save({})  # first, so that nothing is lost if validation is cut short
        learner.save(report())
    if run.device.type == "cuda":
        progress.say(f"peak GPU memory: {torch.cuda.max_memory_allocated(run.device) / 2**30:.2f} GiB")
        torch.cuda.reset_peak_memory_stats(run.device)  # `train all` runs its stages in one process
    progress.say(f"wrote {run.weights_path}")
    return 0


@contextmanager
def _deferred_signals() -> Iterator[list[int]]:
    """Collect SIGINT and SIGTERM instead of dying of them, so that the step in hand can finish."""
    received: list[int] = []
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    previous = {number: signal.signal(number, lambda got, _: received.append(got)) for number in numbers}
    try:
        yield received
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
