"""Which real frames a run has trained the action on, over all its processes."""

import mmap
from collections.abc import Iterable, Mapping

import numpy as np
from torch import Tensor

from selfdrive_e2e.drives.drive import Array, Drive
from selfdrive_e2e.trainer.data.real_driving import Taught, is_real, place_key, taught_by
from selfdrive_e2e.trainer.engine import ranks

FRAME_NUMBER = "real_frame"  # in a batch: for each labelled position, its number here, or -1


class Supervision:
    """Numbers the frames of the real drives. Make it before any fork: the processes then share what they draw."""

    def __init__(self, drives: Iterable[Drive] = ()) -> None:
        self._drives = [drive for drive in drives if is_real(drive)]
        self._starts = np.cumsum([0, *map(len, self._drives)])
        self._first = dict(zip(map(place_key, self._drives), self._starts.tolist(), strict=False))
        self._taught = np.zeros(self._starts[-1], np.uint8)
        self._drawn = np.frombuffer(mmap.mmap(-1, len(self._taught) + 1), np.uint8)[:-1]  # a map cannot be empty

    def numbers(self, key: int, frames: Array) -> Array:
        """Of these frames of the drive with this `place_key`; -1 unless it is a real one that the run trains on."""
        return self._first[key] + frames if key in self._first else np.full_like(frames, -1)

    def numbers_of(self, drives: Iterable[Drive]) -> Array:
        """Of every frame of these drives, in order."""
        return np.concatenate([self.numbers(place_key(drive), np.arange(len(drive))) for drive in drives])

    def draw(self, batch: Mapping[str, Tensor]) -> None:
        """Note the batch's real frames that are shown to the policy, and have a steering label."""
        if (numbers := batch.get(FRAME_NUMBER)) is not None:
            present = batch["features"][:, -numbers.shape[1] :].any(dim=-1)
            self._drawn[numbers[(numbers >= 0) & present & batch["curvature"].isfinite()].numpy()] = 1

    def settle(self, *, learned: bool) -> None:
        """End a step, once every process has drawn. One that was skipped has taught nothing."""
        if learned:
            self._taught |= self._drawn
        self._drawn[:] = 0

    def gather(self) -> None:
        """Take in the other ranks' frames. Every rank must call it."""
        if len(self._taught):
            ranks.keep_largest(self._taught)

    def records(self) -> list[Taught]:
        parts = zip(self._drives, np.split(self._taught, self._starts[1:]), strict=False)
        return [taught_by(drive, np.flatnonzero(flags)) for drive, flags in parts if flags.any()]
