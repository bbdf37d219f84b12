"""A batch of clips to dream in."""

from collections.abc import Sequence

import numpy as np

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.drives.frames import GAP_S
from selfdrive_e2e.trainer.sim.situation import ANCHOR_POSES
from selfdrive_e2e.trainer.world_model.dream import Anchor
from selfdrive_e2e.trainer.world_model.footage import Footage, Shots


class Scenes:
    """Some clips, each from its own start. Steps count from there."""

    def __init__(self, footage: Sequence[Footage], starts: Sequence[int]) -> None:
        self._places = list(zip(footage, starts, strict=True))

    def __len__(self) -> int:
        return len(self._places)

    def recorded(self, step: int) -> Shots:
        return Shots.stack([footage.shots(np.array([start + step]))[0] for footage, start in self._places])

    def moved(self, step: int, poses: Array) -> Shots:
        places = zip(self._places, poses, strict=True)
        return Shots.stack([footage.moved(start + step, pose) for (footage, start), pose in places])

    def anchor(self, step: int, steps_ahead: Array | int) -> Anchor:
        ahead = np.broadcast_to(steps_ahead, len(self))
        places = zip(self._places, step + ahead, strict=True)
        shots = [footage.shots(start + first + np.arange(ANCHOR_POSES)) for (footage, start), first in places]
        return Anchor(Shots.stack(shots), ahead * GAP_S)
