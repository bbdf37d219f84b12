"""The Transformer's blocks: one AdaLN vector a frame, a frame-wise causal mask, and a KV cache."""

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.utils.checkpoint import checkpoint

from selfdrive_e2e.trainer.hardware import mixed_precision

KeysAndValues = tuple[Tensor, Tensor]  # of one layer, each (B, heads, tokens, size)
_FREQUENCIES = 16
# The large sizes' activations would fill an 80 GB GPU, so their blocks are run again in the backward pass.
_RECOMPUTE_FROM_LAYERS = 12


class Sinusoids(nn.Module):
    """Embeds a number that spans `span` and matters down to `finest`."""

    def __init__(self, width: int, span: float, finest: float) -> None:
        super().__init__()
        rates = torch.logspace(math.log10(1 / span), math.log10(1 / finest), _FREQUENCIES)
        self.rates = nn.Buffer(rates, persistent=False)
        self.project = nn.Linear(2 * _FREQUENCIES, width)

    def forward(self, value: Tensor) -> Tensor:
        phase = value[..., None] * self.rates
        embedded: Tensor = self.project(torch.cat([phase.sin(), phase.cos()], dim=-1))
        return embedded


def modulation(width: int, parts: int) -> nn.Linear:
    """AdaLN's projection. It starts at zero, where it changes nothing."""
    layer = nn.Linear(width, parts * width)
    nn.init.zeros_(layer.weight)
    nn.init.zeros_(layer.bias)
    return layer


def adaptive_norm(x: Tensor, shift: Tensor, scale: Tensor) -> Tensor:
    return torch.addcmul(shift, F.layer_norm(x, x.shape[-1:]), 1 + scale)


class Block(nn.Module):
    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.heads = heads
        self.modulate = modulation(width, 6)
        self.qkv, self.out = nn.Linear(width, 3 * width), nn.Linear(width, width)
        self.up, self.down = nn.Linear(width, 4 * width), nn.Linear(4 * width, width)

    def forward(
        self, x: Tensor, condition: Tensor, mask: Tensor | None, past: KeysAndValues | None, keys_only: bool = False
    ) -> tuple[Tensor, KeysAndValues]:
        """`x` is (B, frames, tokens, width), and `condition` (B, frames, width)."""
        shift, scale, gate, mlp_shift, mlp_scale, mlp_gate = self.modulate(condition)[:, :, None].chunk(6, dim=-1)
        qkv = self.qkv(adaptive_norm(x, shift, scale)).flatten(1, 2).unflatten(-1, (3, self.heads, -1))
        queries, keys, values = qkv.permute(2, 0, 3, 1, 4)
        if past is not None:
            keys, values = torch.cat([past[0], keys], dim=2), torch.cat([past[1], values], dim=2)
        if not keys_only:
            attended = _attend(queries, keys, values, mask).transpose(1, 2).reshape(x.shape)
            x = torch.addcmul(x, gate, self.out(attended))
            x = torch.addcmul(x, mlp_gate, self.down(F.silu(self.up(adaptive_norm(x, mlp_shift, mlp_scale)))))
        return x, (keys, values)


class CausalTransformer(nn.Module):
    """A token attends to its own frame and to those before it in the sequence."""

    def __init__(self, width: int, layers: int, heads: int) -> None:
        super().__init__()
        self.blocks = nn.ModuleList(Block(width, heads) for _ in range(layers))
        self.recomputes = layers >= _RECOMPUTE_FROM_LAYERS

    def forward(
        self, x: Tensor, condition: Tensor, cache: Sequence[KeysAndValues] = (), sees: Tensor | None = None
    ) -> Tensor:
        """The frames of `x` follow those in `cache`. Without one, `sees` (frames, frames) may replace the order."""
        tokens = x.shape[2]
        mask = _mask(x, cache) if sees is None else sees.repeat_interleave(tokens, 0).repeat_interleave(tokens, 1)
        recompute = self.recomputes and torch.is_grad_enabled()
        with _mixed_precision(x):
            for layer, block in enumerate(self.blocks):
                run = partial(checkpoint, block, use_reentrant=False) if recompute else block
                x, _ = run(x, condition, mask, cache[layer] if cache else None)
        return x

    def cache(self, x: Tensor, condition: Tensor) -> list[KeysAndValues]:
        mask, cache = _mask(x, ()), []
        with _mixed_precision(x):
            for block in self.blocks:
                x, entry = block(x, condition, mask, None, keys_only=block is self.blocks[-1])
                cache.append(entry)
        return cache


def _attend(queries: Tensor, keys: Tensor, values: Tensor, mask: Tensor | None) -> Tensor:
    if queries.is_cpu:  # where the gradient in bfloat16 is the slower
        with torch.autocast("cpu", enabled=False):
            return F.scaled_dot_product_attention(queries.float(), keys.float(), values.float(), mask)
    return F.scaled_dot_product_attention(queries, keys, values, mask)


def _mixed_precision(x: Tensor) -> AbstractContextManager[object]:
    """On a GPU, or to learn. The residual stream stays in float32, and so does all geometry, outside the blocks."""
    return mixed_precision(x.device) if x.is_cuda or (x.is_cpu and x.requires_grad) else nullcontext()


def _mask(x: Tensor, cache: Sequence[KeysAndValues]) -> Tensor | None:
    _, frames, tokens, _ = x.shape
    if frames == 1:
        return None
    frame = torch.arange(-cache[0][0].shape[2] if cache else 0, frames * tokens, device=x.device) // tokens
    return frame[-frames * tokens :, None] >= frame
