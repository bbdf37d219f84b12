"""Training with the rounding that INT8 inference will do, so that the weights learn to bear it."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from torch import Tensor, nn

LEVELS = 127
HEADROOM = 1.5  # export takes its ranges from many more pictures than a batch holds


@contextmanager
def rounding_inputs(model: nn.Module) -> Iterator[None]:
    """Inside this, each convolution of `model` reads 8 bits, at one scale for a tensor. Gradients pass unchanged."""
    with ExitStack() as hooks:
        for module in model.modules():
            if isinstance(module, nn.Conv2d):
                hooks.enter_context(module.register_forward_pre_hook(lambda _, inputs: _rounded(inputs[0])))
        yield


def _rounded(x: Tensor) -> Tensor:
    values = x.detach()
    step = (HEADROOM / LEVELS * values.abs().amax()).clamp(min=1e-6)
    return x + (values / step).round_().mul_(step).sub_(values)
