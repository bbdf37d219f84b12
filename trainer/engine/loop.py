"""The one training loop. A stage supplies a model, batches and a loss; this does the rest."""

import math
import signal
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from statistics import fmean
from typing import TypeVar

import torch

from selfdrive_e2e.jobs.progress import Progress
from selfdrive_e2e.jobs.workers import cores
from selfdrive_e2e.trainer.engine import ranks
from selfdrive_e2e.trainer.engine.config import StageConfig
from selfdrive_e2e.trainer.engine.device import explaining_full_gpu
from selfdrive_e2e.trainer.engine.learner import Learner
from selfdrive_e2e.trainer.engine.loader import prefetched, steps_ahead
from selfdrive_e2e.trainer.engine.run import Run, claim_folder
from selfdrive_e2e.trainer.engine.scalar_log import scalar_log
from selfdrive_e2e.trainer.engine.stage import Batch, Stage
from selfdrive_e2e.trainer.hardware import training_process

LOG_EVERY_STEPS = 20
SAVE_EVERY_S = 120.0
VALIDATE_EVERY_S = 300.0
MAX_DEFAULT_LOADERS = 8

ConfigT = TypeVar("ConfigT", bound=StageConfig)


def run_stage(name: str, config: ConfigT, build: Callable[[Run[ConfigT]], Stage], node_key: str | None = None) -> int:
    """Train until the last step and return 0, or save on SIGINT or SIGTERM and return 128 + the signal."""
    with training_process(config.threads), explaining_full_gpu(), ranks.joined(config.device), claim_folder(config.out):
        run = Run(name, config, node_key)
        with run.resources:
            return _train(build(run), run)


def _train(stage: Stage, run: Run[StageConfig]) -> int:
    config = run.config
    progress = Progress(f"{run.stage} step", run.step, config.steps, "samples", config.batch_size * config.processes)
    with (
        closing(Learner(stage, run)) as learner,
        scalar_log(run.folder, run.step) as log,
        _deferred_signals() as signals,
    ):

        def validate() -> dict[str, float]:
            metrics = learner.validate()
            for name, value in metrics.items():
                log(f"held_out/{name}", value, run.step)
            shown = "  ".join(f"{name} {value:.4g}" for name, value in metrics.items() if "/" not in name)
            progress.say(f"held out at step {run.step}: {shown}")
            return metrics

        recent: dict[str, list[float]] = defaultdict(list)
        saved_at = validated_at = time.monotonic()
        with _batches(stage, learner, run, lambda: bool(signals)) as batches:
            for count, batch in enumerate(batches):
                if count == 0:
                    progress.begin()
                for name, value in learner.step(batch).items():
                    if math.isfinite(value):
                        recent[name].append(value)
                run.step += 1
                totals = recent["total"]
                progress.update(run.step, f"loss {fmean(totals):.4f}" if totals else "skipped: not finite")
                if run.step % LOG_EVERY_STEPS == 0 or run.step == config.steps:
                    for name, values in recent.items():
                        if values:
                            log(f"train/{name}", fmean(values), run.step)
                    recent.clear()
                now = time.monotonic()
                due = int(now - validated_at > VALIDATE_EVERY_S), int(now - saved_at > SAVE_EVERY_S)
                stop, validation_due, save_due = ranks.largest(max(signals, default=0), *due)
                if stop or run.step == config.steps:
                    break
                if validation_due:
                    learner.save(validate())
                    saved_at = validated_at = time.monotonic()
                elif save_due:
                    learner.save({})
                    saved_at = time.monotonic()
            learner.save({})  # before validating, so that nothing is lost if that is cut short
        if run.step < config.steps:
            progress.say(f"stopped and saved at step {run.step}; run the same command to go on")
            return 128 + ranks.largest(max(signals, default=0))[0]
        run.feed.clear()
        learner.save(validate())
        stop = ranks.largest(max(signals, default=0))[0]  # a recipe must not go on to its next node
    if run.device.type == "cuda":
        progress.say(f"peak GPU memory: {torch.cuda.max_memory_allocated(run.device) / 2**30:.2f} GiB")
        torch.cuda.reset_peak_memory_stats(run.device)  # a recipe runs its stages in one process
    progress.say(f"wrote {run.weights_path}")
    return 128 + stop if stop else 0


@contextmanager
def _batches(
    stage: Stage, learner: Learner, run: Run[StageConfig], interrupted: Callable[[], bool]
) -> Iterator[Iterator[Batch]]:
    """The remaining steps' batches, with the feed kept ahead of them. They end if a wait for drives is interrupted."""
    config, on_gpu = run.config, run.device.type == "cuda"
    spare_cores = max(cores() // ranks.local_count() - 1, 0)
    loaders = min(spare_cores, MAX_DEFAULT_LOADERS) * on_gpu if config.loaders is None else config.loaders
    if run.forks or not stage.stateless_batches:
        loaders = 0
    loaded = prefetched(partial(learner.batch, rank=ranks.rank()), range(run.step, config.steps), loaders, on_gpu)

    def fed() -> Iterator[Batch]:
        while run.step < config.steps:
            oldest = -ranks.largest(-stage.oldest_step_read(run.step))[0]
            run.feed.advance(oldest, run.step + steps_ahead(loaders))
            if not run.feed.await_drives(run.step, interrupted):
                return
            yield next(loaded)

    with closing(loaded), closing(run.feed):  # the feed first, which releases a loader that is waiting for a drive
        yield fed()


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
