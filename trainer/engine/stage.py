"""What a stage supplies to the training loop."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Protocol

import torch
from torch import Tensor, nn

from selfdrive_e2e.drives.drive import Array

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


def mean_metrics(batches: Iterable[Mapping[str, Tensor]]) -> dict[str, float]:
    found: dict[str, list[Tensor]] = defaultdict(list)
    for metrics in batches:
        for name, values in metrics.items():
            found[name].append(values.flatten())
    means = {name: float(torch.cat(values).nanmean()) for name, values in found.items()}
    return {name: mean for name, mean in means.items() if math.isfinite(mean)}
