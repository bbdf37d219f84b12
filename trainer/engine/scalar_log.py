"""A run's losses and metrics, for TensorBoard."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from torch.utils.tensorboard import SummaryWriter

from selfdrive_e2e.trainer.engine import ranks


@contextmanager
def scalar_log(folder: Path, from_step: int) -> Iterator[Callable[[str, float, int], None]]:
    """Yields `log(name, value, step)`. What a killed run logged after `from_step` is hidden."""
    if ranks.rank():
        yield lambda *_: None
        return
    with SummaryWriter(str(folder / "tensorboard"), purge_step=from_step + 1) as writer:
        yield writer.add_scalar
