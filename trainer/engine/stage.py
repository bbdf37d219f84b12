"""What a stage supplies to the training loop."""

import math
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterable, Mapping

import torch
from torch import Tensor, nn

from selfdrive_e2e.drives.drive import Array

Batch = Mapping[str, Tensor]


class Stage(ABC):
    """A stage's file holds its `Config`, and a `build(run)` that makes one of these."""

    model: nn.Module  # all of it is saved; the parameters that require gradients are trained
    stateless_batches = False  # true if `batch` may be called in forked processes, and uses no GPU

    @abstractmethod
    def batch(self, step: int) -> Mapping[str, Array]:
        """Called on another thread, ahead of time. For an exact resume, it depends only on the seed and the step."""

    @abstractmethod
    def held_out_batches(self) -> Iterable[Mapping[str, Array]]: ...

    @abstractmethod
    def losses(self, model: nn.Module, batch: Batch) -> Mapping[str, Tensor]:
        """Named scalars. The one called `total` is minimised, and all are logged."""

    def metrics(self, model: nn.Module, batch: Batch) -> Mapping[str, Tensor]:
        """Named values, of any shape, to be averaged over the held-out batches. NaN is left out."""
        return self.losses(model, batch)

    def sharded_blocks(self) -> list[nn.Module]:
        """The parts of the model that FSDP shares out among the ranks, one by one. With none, each rank has a copy."""
        return []

    def oldest_step_read(self, step: int) -> int:
        """The earliest step whose drives may still be read, when the learner is at `step`."""
        return step


def mean_metrics(batches: Iterable[Mapping[str, Tensor]]) -> dict[str, float]:
    found: dict[str, list[Tensor]] = defaultdict(list)
    for metrics in batches:
        for name, values in metrics.items():
            found[name].append(values.flatten())
    means = {name: float(torch.cat(values).nanmean()) for name, values in found.items()}
    return {name: mean for name, mean in means.items() if math.isfinite(mean)}
