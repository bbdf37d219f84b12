"""One step of training, one validation and one save, alone or across processes."""

import copy
import math
from collections.abc import Callable, Mapping
from functools import partial

import torch
from torch import Tensor, nn

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.trainer.data.sampling import step_rng
from selfdrive_e2e.trainer.engine import ranks
from selfdrive_e2e.trainer.engine.config import StageConfig
from selfdrive_e2e.trainer.engine.gradient_workers import GradientWorkers
from selfdrive_e2e.trainer.engine.loader import as_tensors
from selfdrive_e2e.trainer.engine.optimizer import Optimizer, rate_share
from selfdrive_e2e.trainer.engine.parallel import Spread, whole
from selfdrive_e2e.trainer.engine.run import Run
from selfdrive_e2e.trainer.engine.stage import Batch, Stage, mean_metrics

MAX_GRADIENT_NORM = 1.0
MAX_SKIPS_IN_A_ROW = 25


class Learner:
    """The model, its optimiser and its optional moving average."""

    def __init__(self, stage: Stage, run: Run[StageConfig]) -> None:
        self._stage, self._run = stage, run
        self._model = stage.model.to(run.device).train()
        if run.saved:
            run.restore(self._model)
        self._shipped = copy.deepcopy(self._model) if run.config.ema else self._model
        self._sharded = bool(stage.sharded_blocks())
        self._spread = Spread(self._model, run.device, stage.sharded_blocks())
        self._optimizer = Optimizer(self._model)
        self._buffers = list(self._model.buffers())
        self._skips_in_a_row = 0
        self._optimizer.load_state(run.saved.get("optimizer", {}))
        if run.config.ema and "average" in run.saved:
            run.restore(self._shipped, "average")
        parameters = list(self._optimizer.parameters.values())
        self._gradient_workers = GradientWorkers(run.forks, parameters, self._prepare)

    def close(self) -> None:
        self._gradient_workers.close()

    def batch(self, step: int, rank: int) -> Mapping[str, Array]:
        return self._stage.batch(step * self._run.config.processes + rank)

    def step(self, batch: Batch) -> dict[str, float]:
        run = self._run
        self._gradient_workers.start(run.step)
        buffers_before = [buffer.clone() for buffer in self._buffers]
        losses = self._backward(batch, run.step, ranks.rank())
        self._gradient_workers.average_gradients()
        parameters = self._optimizer.parameters.values()
        norm = float(whole(nn.utils.clip_grad_norm_(parameters, MAX_GRADIENT_NORM, foreach=True)))
        values = {name: loss.item() for name, loss in losses.items()}
        skipped = any(ranks.largest(int(not math.isfinite(norm + values["total"]))))
        run.supervision.settle(learned=not skipped)
        if skipped:
            for buffer, before in zip(self._buffers, buffers_before, strict=True):
                buffer.copy_(before)  # the forward pass has already mixed the bad batch into running statistics
            self._skips_in_a_row += 1
            if self._skips_in_a_row >= min(MAX_SKIPS_IN_A_ROW, run.config.steps):
                raise InputError(
                    f"{self._skips_in_a_row} losses in a row were not finite: lower --lr, or check the data"
                )
            return {"skipped": 1.0}
        self._skips_in_a_row = 0
        rate = run.config.lr * rate_share(run.step, run.config.steps)
        self._optimizer.step(rate)
        if run.config.ema:
            self._update_average(min(run.config.ema, (1 + run.step) / (10 + run.step)))
        return values | {"gradient_norm": norm, "learning_rate": rate, "skipped": 0.0}

    @torch.no_grad()
    def validate(self) -> dict[str, float]:
        if ranks.rank() and not self._sharded:
            return {}
        self._seed_torch(0)
        self._shipped.eval()
        batches = (self._on_device(as_tensors(arrays)) for arrays in self._stage.held_out_batches())
        means = mean_metrics(self._spread.metrics(self._stage.metrics, self._shipped, batch) for batch in batches)
        self._model.train()
        return means

    def save(self, metrics: dict[str, float]) -> None:
        state = {"model": self._model.state_dict(), "optimizer": self._optimizer.state()}
        if self._shipped is not self._model:
            state["average"] = self._shipped.state_dict()
        if self._sharded:
            state = {part: {name: whole(v).cpu() for name, v in values.items()} for part, values in state.items()}
        self._run.supervision.gather()
        if not ranks.rank():
            self._run.save(state.get("average", state["model"]), state, metrics)

    def _backward(self, batch: Batch, step: int, rank: int) -> Mapping[str, Tensor]:
        self._seed_torch(step * self._run.config.processes + rank)
        self._model.zero_grad()
        self._run.supervision.draw(batch)
        return self._spread.backward(self._stage.losses, self._on_device(batch))

    def _prepare(self, step: int, rank: int) -> Callable[[], object]:
        return partial(self._backward, as_tensors(self.batch(step, rank)), step, rank)

    def _update_average(self, decay: float) -> None:
        for average, value in zip(self._shipped.state_dict().values(), self._model.state_dict().values(), strict=True):
            if average.is_floating_point():
                average.lerp_(value, 1 - decay)

    def _seed_torch(self, step: int) -> None:
        torch.manual_seed(int(step_rng(self._run.config.seed, step).spawn(1)[0].integers(1 << 62)))

    def _on_device(self, batch: Batch) -> Batch:
        return {name: tensor.to(self._run.device, non_blocking=True) for name, tensor in batch.items()}
