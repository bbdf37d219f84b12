"""Structural reparameterisation: convolutions that train as several branches and run as one."""

import copy
from typing import TypeVar

import torch
from torch import Tensor, nn
from torch.nn import functional as F

ModuleT = TypeVar("ModuleT", bound=nn.Module)


class RepConv(nn.Module):
    """A sum of batch-normalised convolutions, one for each kernel size, and optionally the input itself."""

    def __init__(
        self, inputs: int, outputs: int, kernels: tuple[int, ...], stride: int = 1, groups: int = 1, skip: bool = False
    ) -> None:
        super().__init__()
        self.skip = skip
        self.convs = nn.ModuleList(
            nn.Conv2d(inputs, outputs, k, stride, k // 2, groups=groups, bias=False) for k in kernels
        )
        self.norms = nn.ModuleList(nn.BatchNorm2d(outputs) for _ in kernels)
        if skip:
            for norm in self.norms:
                nn.init.constant_(
                    norm.get_parameter("weight"), 0.3 / len(kernels)
                )  # layer scale: start near the identity

    def forward(self, x: Tensor) -> Tensor:
        branches: list[Tensor] = [
            norm(self._convolved(conv, x)) for conv, norm in zip(self.convs, self.norms, strict=True)
        ]
        return sum(branches[1:], branches[0] + x if self.skip else branches[0])

    def _kernel(self, conv: nn.Conv2d) -> Tensor:
        return conv.weight

    def _convolved(self, conv: nn.Module, x: Tensor) -> Tensor:
        """On a CPU, the gradient of a strided 1x1 convolution of few channels, laid out last, writes out of bounds."""
        assert isinstance(conv, nn.Conv2d)
        kernel = self._kernel(conv)
        if conv.kernel_size == (1, 1) and conv.stride != (1, 1):
            return F.conv2d(x[..., :: conv.stride[0], :: conv.stride[1]], kernel, groups=conv.groups)
        if kernel is not conv.weight:
            return F.conv2d(x, kernel, None, conv.stride, conv.padding, groups=conv.groups)
        y: Tensor = conv(x)  # with its hooks
        return y

    @torch.no_grad()
    def fused(self) -> nn.Conv2d:
        """The one convolution that equals this module in evaluation mode."""
        convs = [conv for conv in self.convs if isinstance(conv, nn.Conv2d)]
        norms = [norm for norm in self.norms if isinstance(norm, nn.BatchNorm2d)]
        result = copy.deepcopy(max(convs, key=lambda conv: conv.kernel_size))
        centre = result.kernel_size[0] // 2
        weight, bias = torch.zeros_like(result.weight), result.weight.new_zeros(result.out_channels)
        for conv, norm in zip(convs, norms, strict=True):
            assert norm.running_mean is not None and norm.running_var is not None
            gain = norm.weight * torch.rsqrt(norm.running_var + norm.eps)
            weight += F.pad(self._kernel(conv) * gain[:, None, None, None], [centre - conv.kernel_size[0] // 2] * 4)
            bias += norm.bias - norm.running_mean * gain
        if self.skip:
            channels = torch.arange(result.out_channels)
            weight[channels, channels % weight.shape[1], centre, centre] += 1
        result.weight, result.bias = nn.Parameter(weight.contiguous()), nn.Parameter(bias)
        return result


class ChangeConv(RepConv):
    """Takes the present's planes and then the past's, but its weights are for the present and for what has changed.

    The two moments look alike, so weights for each would grow alike, and see a double exposure for much of a run.
    """

    def __init__(self, inputs: int, outputs: int, kernels: tuple[int, ...], stride: int) -> None:
        super().__init__(inputs, outputs, kernels, stride)
        for weight in self.convs.parameters():
            present, change = weight.detach().chunk(2, dim=1)
            present[: outputs // 4], change[outputs // 4 :] = 0, 0  # a quarter of the filters start on motion alone

    def _kernel(self, conv: nn.Conv2d) -> Tensor:
        present, change = conv.weight.chunk(2, dim=1)
        return torch.cat([present + change, -change], dim=1)


def fuse(model: ModuleT) -> ModuleT:
    """A copy of `model` for inference, with every `RepConv` collapsed into one convolution."""
    model = copy.deepcopy(model)
    for parent in list(model.modules()):
        for name, child in list(parent.named_children()):
            if isinstance(child, RepConv):
                setattr(parent, name, child.fused())
    return model.eval()
