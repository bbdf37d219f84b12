"""Low-rank adapters, which fit a trained world model to new drives while its own matrices stay as they are."""

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize


class _Adapter(nn.Module):
    def __init__(self, rows: int, columns: int, rank: int) -> None:
        super().__init__()
        self.down = nn.Parameter(torch.randn(rank, columns) * columns**-0.5)
        self.up = nn.Parameter(torch.zeros(rows, rank))

    def forward(self, weight: Tensor) -> Tensor:
        return torch.addmm(weight, self.up, self.down)


def add_adapters(model: nn.Module, rank: int) -> None:
    """Give every linear layer an adapter that starts at zero, and train only those."""
    model.requires_grad_(False)
    for layer in [module for module in model.modules() if isinstance(module, nn.Linear)]:
        adapter = _Adapter(layer.out_features, layer.in_features, rank)
        parametrize.register_parametrization(layer, "weight", adapter)


def merge_adapters(model: nn.Module) -> None:
    for layer in [module for module in model.modules() if parametrize.is_parametrized(module)]:
        merged = layer.get_parameter("parametrizations.weight.original")
        merged.requires_grad_()  # or it would be left behind as a buffer
        parametrize.remove_parametrizations(layer, "weight")
