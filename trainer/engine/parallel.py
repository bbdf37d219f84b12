"""Spread a stage's model over torchrun's ranks: a copy on each (DDP), or a part on each (FSDP)."""

import warnings
from collections.abc import Callable, Mapping

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from selfdrive_e2e.trainer.engine import ranks
from selfdrive_e2e.trainer.engine.stage import Batch

Measure = Callable[[nn.Module, Batch], Mapping[str, Tensor]]


class _Measured(nn.Module):
    """Stages reach into their model's parts, and both kinds of wrapper act only on a `forward`."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model
        self.touched: list[str] = []

    def forward(self, measure: Measure, batch: Batch) -> tuple[Tensor, dict[str, Tensor]]:
        values = measure(self.model, batch)
        total = values["total"] + sum(0 * self.model.get_parameter(name).sum() for name in self.touched)
        return total, {name: value.detach() for name, value in values.items()}


class Spread:
    """With one rank it changes nothing. Make it before the optimiser, since FSDP replaces the parameters."""

    def __init__(self, model: nn.Module, device: torch.device, blocks: list[nn.Module]) -> None:
        self._measured = _Measured(model)
        self._wrapped: nn.Module = self._measured
        self._reshard: list[Callable[[], None]] = []
        if blocks:
            self._shard(model, device, blocks)
        elif ranks.count() > 1:
            self._wrapped = DistributedDataParallel(self._measured, find_unused_parameters=True)

    def backward(self, losses: Measure, batch: Batch) -> Mapping[str, Tensor]:
        """Leaves the mean of every rank's gradients."""
        total, values = self._wrapped(losses, batch)
        total.backward()
        return values

    def metrics(self, metrics: Measure, model: nn.Module, batch: Batch) -> Mapping[str, Tensor]:
        """Under FSDP, every rank must call it alike."""
        if not self._reshard:
            return metrics(model, batch)
        _, values = self._wrapped(metrics, batch)
        for reshard in self._reshard:
            reshard()
        return values

    def _shard(self, model: nn.Module, device: torch.device, blocks: list[nn.Module]) -> None:
        from torch.distributed.device_mesh import init_device_mesh
        from torch.distributed.fsdp import fully_shard

        model.to(memory_format=torch.contiguous_format)  # type: ignore[call-overload]
        inside = {parameter for block in blocks for parameter in block.parameters()}
        outside = {name: value for name, value in model.named_parameters() if value not in inside}
        # Ranks whose batches use different parts would otherwise wait for each other's gradients.
        self._measured.touched = [name for name, value in outside.items() if value.requires_grad]
        frozen = {value for value in outside.values() if not value.requires_grad}
        mesh = init_device_mesh(device.type, (ranks.count(),))
        # A step runs the blocks as often as its batch asks, so they are gathered once and kept until its backward.
        for part in (*blocks, self._measured):
            sharded = fully_shard(part, mesh=mesh, reshard_after_forward=False, ignored_params=frozen)
            sharded.set_modules_to_backward_prefetch([sharded])  # the default retraces those runs, and ranks' differ
            self._reshard.append(sharded.reshard)
        warnings.filterwarnings("ignore", "FSDP2-wrapped module .* returned a view")  # keys and values are only read


def is_sharded(tensor: Tensor) -> bool:
    return hasattr(tensor, "full_tensor")


def whole(tensor: Tensor) -> Tensor:
    """Every rank must ask for a sharded tensor together."""
    return tensor.full_tensor() if is_sharded(tensor) else tensor  # type: ignore[attr-defined]


def sharded_like(model_tensor: Tensor, tensor: Tensor) -> Tensor:
    """This rank's part of a whole `tensor`."""
    if not is_sharded(model_tensor):
        return tensor
    from torch.distributed.tensor import DTensor, distribute_tensor

    assert isinstance(model_tensor, DTensor)
    return distribute_tensor(tensor, model_tensor.device_mesh, model_tensor.placements, src_data_rank=None)
