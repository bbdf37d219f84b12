"""Sources mixed by weight: which drives are in the window at each point of a run.

The window holds a fixed number of frames, of which each source has its share. As training goes on, each source's oldest
drive gives way to its next. Progress is counted in turns: after one turn, every drive of the window has been replaced.
Nothing here depends on timing, so a resumed run sees the same drives.

The windows at whole turns share no generated drive. A run may remember the last few of those that it has left behind.
"""

import copy
import hashlib
import heapq
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from selfdrive_e2e import roadgen
from selfdrive_e2e.drives.drive import Drive
from selfdrive_e2e.drives.frames import Cameras
from selfdrive_e2e.roadgen.generate import DriveSpec
from selfdrive_e2e.trainer.data.shards import MAX_REPEATS, MAX_SHARD_DRIVES, Shard
from selfdrive_e2e.trainer.data.sources import Generated

DRIVE_FRAMES = 480  # few, so that the window moves in small steps and a worker holds little in memory
MIN_CLIPS = 4  # a single clip may have no road, or stand still
_DRIVES_A_SEED = 10**9


@dataclass(frozen=True)
class Order:
    """One drive for the generator to make."""

    spec: DriveSpec
    number: int

    @property
    def name(self) -> str:
        return f"{hashlib.sha256(repr((roadgen.VERSION, self.spec)).encode()).hexdigest()[:12]}-{self.number}"


@dataclass(frozen=True)
class Window:
    generated: tuple[Order, ...]
    stored: tuple[str, ...]  # fingerprints; a small source's come more than once


@dataclass(frozen=True)
class _Line:
    """A generated source's drives in order, of which the window holds `count`."""

    spec: DriveSpec
    count: int
    first_number: int

    def at(self, turns: float) -> list[Order]:
        first = self.first_number + math.floor(turns * self.count)
        return [Order(self.spec, number) for number in range(first, first + self.count)]

    def due(self, turns: float) -> Iterator[tuple[float, Order]]:
        for index in itertools.count(math.floor(turns * self.count)):
            yield (index - self.count + 1) / self.count, Order(self.spec, self.first_number + index)


class _Ring:
    """A stored source's drives in a circle, of which the window holds about `frames`."""

    def __init__(self, drives: Mapping[str, Drive], frames: float) -> None:
        self._keys, self._frames = sorted(drives), frames  # fingerprints are a fair shuffle
        self._ends = np.cumsum([len(drives[key]) for key in self._keys])
        wanted = round(frames / self._ends[-1] * len(drives))
        self._count = min(max(wanted, 1), MAX_REPEATS * len(drives), MAX_SHARD_DRIVES)

    def at(self, turns: float) -> list[str]:
        moving = self._count % len(self._keys) > 0  # whole rounds look the same wherever they start
        first = int(np.searchsorted(self._ends, turns * self._frames % self._ends[-1], side="right")) * moving
        return [self._keys[(first + index) % len(self._keys)] for index in range(self._count)]


class Mixture:
    def __init__(
        self,
        generated: Sequence[Generated],
        stored: Sequence[tuple[float, Mapping[str, Drive]]],
        cameras: Cameras,
        window_frames: int,
        seed: int,
        remembered: int = 0,
    ) -> None:
        """`stored` holds each such source's weight and drives. Runs with different seeds share no generated scene."""
        frames_a_weight = window_frames / sum([source.weight for source in generated] + [w for w, _ in stored])
        self._remembered = remembered
        self._stored = {key: drive for _, drives in stored for key, drive in drives.items()}
        self._rings = [_Ring(drives, weight * frames_a_weight) for weight, drives in stored]
        self._lines = []
        for source in generated:
            clips = max(source.weight * frames_a_weight / source.clip_frames, MIN_CLIPS)
            count = math.ceil(clips / max(DRIVE_FRAMES / source.clip_frames, MIN_CLIPS))
            self._lines.append(_Line(source.spec(cameras, round(clips / count)), count, seed * _DRIVES_A_SEED))

    @property
    def remembers(self) -> bool:
        return self._remembered > 0

    def window(self, turns: float) -> Window:
        return Window(
            tuple(order for line in self._lines for order in line.at(turns)),
            tuple(key for ring in self._rings for key in ring.at(turns)),
        )

    def due(self, turns: float) -> Iterator[tuple[float, Order]]:
        """The drives of the window at `turns` and all later ones, each with the time at which it enters."""
        return heapq.merge(*(line.due(turns) for line in self._lines), key=lambda entry: entry[0])

    def between(self, first_turns: float, last_turns: float) -> list[Order]:
        """The drives that are in the window at any time from the one to the other, as they enter it."""
        return [order for _, order in itertools.takewhile(lambda entry: entry[0] <= last_turns, self.due(first_turns))]

    def left_between(self, first_turns: float, last_turns: float) -> set[Order]:
        """Those of them that are no longer in it."""
        return set(self.between(first_turns, last_turns)) - set(self.window(last_turns).generated)

    def remembered(self, turns: float) -> range:
        """The whole turns whose windows are remembered by then."""
        return range(max(math.floor(turns) - self._remembered, 0), math.floor(turns))

    def oldest_needed(self, turns: float) -> float:
        """A drive that left the window before this is never read again."""
        return self.remembered(turns).start if self.remembers else turns

    def without_stored(self) -> "Mixture":
        """All that a generator worker needs."""
        alone = copy.copy(self)
        alone._stored, alone._rings = {}, []
        return alone

    def stored_shard(self, window: Window) -> Shard:
        return [(key, self._stored[key]) for key in window.stored]
