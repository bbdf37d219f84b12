"""A run's losses and metrics, for TensorBoard."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter

from selfdrive_e2e.files import naming_full_disk
from selfdrive_e2e.trainer.engine import ranks


@contextmanager
def scalar_log(folder: Path, from_step: int) -> Iterator[Callable[[str, float, int], None]]:
    """Yields `log(name, value, step)`. What a killed run logged after `from_step` is hidden.

    It writes in the caller's thread, since `SummaryWriter`'s own dies with a traceback when the disk is full.
    """
    if ranks.rank():
        yield lambda *_: None
        return
    seconds, nanoseconds = divmod(time.time_ns(), 10**9)
    path = folder / "tensorboard" / f"events.out.tfevents.{seconds:010d}.{nanoseconds:09d}"  # read in name order
    path.parent.mkdir(parents=True, exist_ok=True)

    def append(**fields: Any) -> None:
        with naming_full_disk(path), path.open("ab") as file:
            RecordWriter(file).write(Event(wall_time=time.time(), **fields).SerializeToString())

    def log(name: str, value: float, step: int) -> None:
        append(step=step, summary=Summary(value=[Summary.Value(tag=name, simple_value=float(value))]))

    append(file_version="brain.Event:2")
    append(step=from_step + 1, session_log=SessionLog(status=SessionLog.START))
    yield log
