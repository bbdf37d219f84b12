"""How large a model may be. A config comes from a file, and building what it asks for costs time and memory."""

from collections.abc import Mapping
from typing import Any

from selfdrive_e2e.errors import InputError

MAX_WIDTH = 4096  # channels or features, and any other size that has no limit of its own
MAX_LAYERS = 64
MAX_STAGES = 8
MAX_KERNEL = 16  # a convolution's or a patch's side
MAX_CAMERA_SIDE_PX = 2048
MAX_POLICY_WEIGHTS = 250_000_000
MAX_WORLD_WEIGHTS = 4_000_000_000


def check_sizes(settings: Mapping[str, Any], limits: Mapping[str, int], other: int = MAX_WIDTH) -> None:
    """Hold each whole number, alone or in a list, to its entry in `limits`, or else to `other`."""
    for name, value in settings.items():
        sizes, limit = value if isinstance(value, list | tuple) else [value], limits.get(name, other)
        if len(sizes) > MAX_STAGES:
            raise InputError(f"{name} has {len(sizes)} entries; the limit is {MAX_STAGES}")
        for size in sizes:
            if isinstance(size, int) and not 0 <= size <= limit:
                raise InputError(f"{name} must be from 0 to {limit}, not {size}")


def check_heads(width: int, heads: int) -> None:
    if heads < 1 or width % heads:
        raise InputError(f"a width of {width} cannot be divided among {heads} attention heads")


def check_weights(model: str, weights: int, limit: int) -> None:
    if weights > limit:
        raise InputError(f"the {model} would have about {weights:,} weights; the limit is {limit:,}")
