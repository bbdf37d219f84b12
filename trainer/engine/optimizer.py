"""Muon for hidden matrices and AdamW for the rest, under one learning rate and its schedule."""

from collections import defaultdict
from collections.abc import Mapping

import torch
from torch import Tensor, nn

from selfdrive_e2e.trainer.engine.parallel import is_sharded, sharded_like, whole
from selfdrive_e2e.trainer.hardware import has_fast_bfloat16

WARMUP_STEPS = 150
DECAY_SHARE = 0.4
WEIGHT_DECAY = 0.05
MOMENTUM = 0.95
_BLOCK_SIDE = 128  # the cost of orthogonalising grows with the shorter side, so large matrices go in blocks
_MIN_MATRIX_SIDE = 16  # thinner ones, such as depthwise kernels, have too few directions to even out
# Three quintics, fitted so that together they take singular values from 0.015 to 1 to within 20% of 1.
_POLYNOMIALS = ((6.93, -18.461, 12.903), (3.701, -3.199, 0.744), (2.4, -1.706, 0.399))
_ADAMW_RMS = 0.2  # the usual size of an AdamW update, which Muon's is scaled to match


def rate_share(step: int, steps: int) -> float:
    """Warm up, hold, then fall linearly to zero. While the rate holds, a run can be lengthened at no cost."""
    return min((step + 1) / min(WARMUP_STEPS, 1 + steps / 10), 1.0, (steps - step) / (DECAY_SHARE * steps))


def orthogonalise(matrices: Tensor) -> Tensor:
    """Push every singular value of (count, rows, columns), rows <= columns, near 1 by Newton-Schulz iteration."""
    x = matrices / (matrices.norm(dim=(1, 2), keepdim=True) + 1e-12)
    if has_fast_bfloat16(x.device):
        x = x.bfloat16()
    for a, b, c in _POLYNOMIALS:
        gram = x @ x.mT
        x = torch.baddbmm(x, torch.baddbmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    return x.to(matrices.dtype)


def _even_out(matrices: Tensor) -> Tensor:
    _, rows, columns = matrices.shape
    if rows > columns:
        return _even_out(matrices.mT).mT
    block = _BLOCK_SIDE if rows % _BLOCK_SIDE == 0 else rows
    return orthogonalise(matrices.reshape(-1, block, columns)).reshape(matrices.shape)


class Optimizer:
    """Trains the parameters of `model` that require gradients. Output heads stay with AdamW.

    torch.optim.Muon takes no convolution kernels, insists on bfloat16, and on a CPU costs a large part of a step.
    """

    def __init__(self, model: nn.Module) -> None:
        self.parameters = {name: value for name, value in model.named_parameters() if value.requires_grad}
        self._momenta: dict[str, Tensor] = {}
        self._same_shape: dict[torch.Size, list[str]] = defaultdict(list)
        for prefix, module in model.named_modules():
            for name, value in module.named_parameters(prefix, recurse=False):
                if value.requires_grad and "head" not in name and _is_matrix(module, value):
                    self._momenta[name] = torch.zeros_like(value)
                    self._same_shape[value.shape].append(name)
        others = {name: value for name, value in self.parameters.items() if name not in self._momenta}
        decayed = {name: value for name, value in others.items() if value.ndim > 1 and name.endswith("weight")}
        groups = [
            {"params": list(decayed.values()), "weight_decay": WEIGHT_DECAY},
            {"params": [value for name, value in others.items() if name not in decayed], "weight_decay": 0.0},
        ]
        self._adamw = torch.optim.AdamW(groups, betas=(0.9, 0.98), fused=True)

    @torch.no_grad()
    def step(self, rate: float) -> None:
        for group in self._adamw.param_groups:
            group["lr"] = rate
        self._adamw.step()
        for names in self._same_shape.values():
            weights, directions = [], []
            for name in names:
                weight = self.parameters[name]
                if weight.grad is not None:
                    momentum = self._momenta[name].lerp_(weight.grad, 1 - MOMENTUM)
                    weights.append(weight)
                    directions.append(weight.grad.lerp(momentum, MOMENTUM))  # Nesterov's look-ahead
            together = 1 if weights and is_sharded(weights[0]) else len(names)  # each must be gathered whole
            for first in range(0, len(weights), together):
                matrices = torch.stack([whole(one).flatten(1) for one in directions[first : first + together]])
                size = rate * _ADAMW_RMS * max(matrices.shape[1:]) ** 0.5
                for weight, update in zip(weights[first:], _even_out(matrices), strict=False):
                    change = sharded_like(weight, update.reshape(weight.shape))
                    weight.mul_(1 - rate * WEIGHT_DECAY).sub_(change, alpha=size)

    def state(self) -> dict[str, Tensor]:
        """Flat, and keyed by parameter name, so that safetensors can hold it."""
        state = {f"{name}/momentum": momentum for name, momentum in self._momenta.items()}
        for name, value in self.parameters.items():
            state |= {f"{name}/{key}": tensor for key, tensor in self._adamw.state.get(value, {}).items()}
        return state

    def load_state(self, state: Mapping[str, Tensor]) -> None:
        for full_key, tensor in state.items():
            name, key = full_key.split("/")
            value = self.parameters[name]
            tensor = tensor if key == "step" else sharded_like(value, tensor)
            if key == "momentum":
                self._momenta[name].copy_(tensor)
            else:  # the fused step walks raw memory, so moments must be laid out like their parameter
                moment = tensor.to(value.device, copy=True) if key == "step" else torch.empty_like(value).copy_(tensor)
                self._adamw.state[value][key] = moment


def _is_matrix(module: nn.Module, value: Tensor) -> bool:
    if not isinstance(module, nn.Linear | nn.Conv2d) or value.ndim < 2 or getattr(module, "groups", 1) > 1:
        return False
    return min(len(value), value.numel() // len(value)) >= _MIN_MATRIX_SIDE
