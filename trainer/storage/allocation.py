"""Stop building a model as soon as it outgrows the file that is to fill it.

PyTorch's meta device would do, but it takes a second to import, and fails where a model mixes in a CPU constant.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

from selfdrive_e2e.errors import InputError

_FACTORIES = (torch.empty, torch.zeros, torch.ones, torch.rand, torch.randn)  # which make every weight
_SPARE_VALUES = 1 << 22  # for constants that no file stores


class AllocationLimit(TorchFunctionMode):
    """In this thread, `with AllocationLimit(n):` refuses to make new tensors of much more than `n` values in all."""

    def __init__(self, stored_values: int) -> None:
        super().__init__()
        self._stored_values, self._left = stored_values, 2 * stored_values + _SPARE_VALUES

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        if func in _FACTORIES:
            shape = args[0] if args and isinstance(args[0], Sequence) else kwargs.get("size", args)
            self._left -= math.prod(shape)
            if self._left < 0:
                raise InputError(f"it asks for far more weights than the {self._stored_values:,} that are stored")
        return func(*args, **kwargs)
