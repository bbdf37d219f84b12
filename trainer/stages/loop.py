"""The one training loop. A stage supplies a model, batches and a loss; this does the rest."""

import copy
import math
import signal
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from functools import partial
from typing import Protocol

import torch
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.trainer.data.drive import Array
from selfdrive_e2e.trainer.data.sampling import step_rng
from selfdrive_e2e.trainer.stages import ranks
from selfdrive_e2e.trainer.stages.followers import Followers
from selfdrive_e2e.trainer.stages.optimizer import Optimizer, rate_share
from selfdrive_e2e.trainer.stages.parallel import Spread, whole
from selfdrive_e2e.trainer.stages.progress import Progress
from selfdrive_e2e.trainer.stages.run import Run

MAX_GRADIENT_NORM = 1.0
MAX_SKIPS_IN_A_ROW = 25
LOG_EVERY_STEPS = 20
SAVE_EVERY_S = 120.0
VALIDATE_EVERY_S = 300.0

Batch = Mapping[str, Tensor]


class Stage(Protocol):
    model: nn.Module  # all of it is saved; the parameters that require gradients are trained

    def batch(self, step: int) -> Mapping[str, Array]:
        """Called on another thread, one step ahead. For an exact resume, it depends only on the seed and the step."""

    def held_out_batches(self) -> Iterable[Mapping[str, Array]]: ...

    def losses(self, model: nn.Module, batch: Batch) -> Mapping[str, Tensor]:
        """Named scalars. The one called `total` is minimised, and all are logged."""

    def metrics(self, model: nn.Module, batch: Batch) -> Mapping[str, Tensor]:
        """Named values, of any shape, to be averaged over the held-out batches. NaN is left out."""


def train(stage: Stage, run: Run) -> int:
    """Train until the run's last step and return 0, or save on SIGINT or SIGTERM and return 128 + the signal."""
    settings, learner = run.settings, _Learner(stage, run)
    progress = Progress(
        f"{run.stage} step", run.step, settings.steps, "samples", settings.batch_size * settings.processes
    )
    recent: dict[str, list[float]] = defaultdict(list)
    saved_at = validated_at = time.monotonic()
    with (
        closing(learner),
        _scalar_log(run) as log,
        ThreadPoolExecutor(1, "batches") as loader,
        _deferred_signals() as signals,
    ):

        def report() -> dict[str, float]:
            metrics = learner.validate()
            for name, value in metrics.items():
                log(f"held_out/{name}", value)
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
                        log(f"train/{name}", sum(values) / len(values))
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
    progress.say(f"wrote {run.weights_path}")
    return 0


class _Learner:
    """The model, its optimiser and its optional moving average."""

    def __init__(self, stage: Stage, run: Run) -> None:
        self._stage, self._run = stage, run
        self._model = stage.model.to(run.device).train()
        if run.saved:
            run.restore(self._model)
        self._shipped = copy.deepcopy(self._model) if run.settings.ema else self._model
        self._spread = Spread(self._model, run.device, run.fsdp)
        self._optimizer = Optimizer(self._model)
        self._buffers = list(self._model.buffers())
        self._skips_in_a_row = 0
        if run.saved:
            self._optimizer.load_state(run.saved["optimizer"])
        if run.settings.ema and "average" in run.saved:
            run.restore(self._shipped, "average")
        parameters = list(self._optimizer.parameters.values())
        self._followers = Followers(run.forks, parameters, self._prepare)

    def close(self) -> None:
        self._followers.close()

    def batch(self, step: int, rank: int) -> Mapping[str, Array]:
        return self._stage.batch(step * self._run.settings.processes + rank)

    def step(self, arrays: Mapping[str, Array]) -> dict[str, float]:
        run = self._run
        self._followers.start(run.step)
        buffers_before = [buffer.clone() for buffer in self._buffers]
        losses = self._backward(arrays, run.step, ranks.rank())
        self._followers.average_gradients()
        parameters = self._optimizer.parameters.values()
        norm = float(whole(nn.utils.clip_grad_norm_(parameters, MAX_GRADIENT_NORM, foreach=True)))
        values = {name: loss.item() for name, loss in losses.items()}
        if any(ranks.largest(int(not math.isfinite(norm + values["total"])))):
            for buffer, before in zip(self._buffers, buffers_before, strict=True):
                buffer.copy_(before)  # the forward pass has already mixed the bad batch into running statistics
            self._skips_in_a_row += 1
            if self._skips_in_a_row >= min(MAX_SKIPS_IN_A_ROW, run.settings.steps):
                raise InputError(
                    f"{self._skips_in_a_row} losses in a row were not finite: lower --lr, or check the data"
                )
            return {"skipped": 1.0}
        self._skips_in_a_row = 0
        rate = run.settings.lr * rate_share(run.step, run.settings.steps)
        self._optimizer.step(rate)
        if run.settings.ema:
            self._update_average(min(run.settings.ema, (1 + run.step) / (10 + run.step)))
        return values | {"gradient_norm": norm, "learning_rate": rate, "skipped": 0.0}

    @torch.no_grad()
    def validate(self) -> dict[str, float]:
        if ranks.rank() and not self._run.fsdp:
            return {}
        self._seed_torch(0)
        self._shipped.eval()
        batches = map(self._tensors, self._stage.held_out_batches())
        means = mean_metrics(self._spread.metrics(self._stage.metrics, self._shipped, batch) for batch in batches)
        self._model.train()
        return means

    def save(self, metrics: dict[str, float]) -> None:
        state = {"model": self._model.state_dict(), "optimizer": self._optimizer.state()}
        if self._shipped is not self._model:
            state["average"] = self._shipped.state_dict()
        if self._run.fsdp:
            state = {part: {name: whole(v).cpu() for name, v in values.items()} for part, values in state.items()}
        if not ranks.rank():
            self._run.save(state.get("average", state["model"]), state, metrics)

    def _backward(self, arrays: Mapping[str, Array], step: int, rank: int) -> Mapping[str, Tensor]:
        self._seed_torch(step * self._run.settings.processes + rank)
        self._model.zero_grad()
        return self._spread.backward(self._stage.losses, self._tensors(arrays))

    def _prepare(self, step: int, rank: int) -> Callable[[], object]:
        return partial(self._backward, self.batch(step, rank), step, rank)

    def _update_average(self, decay: float) -> None:
        for average, value in zip(self._shipped.state_dict().values(), self._model.state_dict().values(), strict=True):
            if average.is_floating_point():
                average.lerp_(value, 1 - decay)

    def _seed_torch(self, step: int) -> None:
        torch.manual_seed(int(step_rng(self._run.settings.seed, step).spawn(1)[0].integers(1 << 62)))

    def _tensors(self, arrays: Mapping[str, Array]) -> Batch:
        return {name: torch.from_numpy(array).to(self._run.device) for name, array in arrays.items()}


def mean_metrics(batches: Iterable[Mapping[str, Tensor]]) -> dict[str, float]:
    found: dict[str, list[Tensor]] = defaultdict(list)
    for metrics in batches:
        for name, values in metrics.items():
            found[name].append(values.flatten())
    means = {name: float(torch.cat(values).nanmean()) for name, values in found.items()}
    return {name: mean for name, mean in means.items() if math.isfinite(mean)}


@contextmanager
def _scalar_log(run: Run) -> Iterator[Callable[[str, float], None]]:
    if ranks.rank():
        yield lambda *_: None
        return
    with SummaryWriter(str(run.folder / "tensorboard"), purge_step=run.step + 1) as writer:
        yield lambda name, value: writer.add_scalar(name, value, run.step)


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
