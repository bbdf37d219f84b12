"""Who steers a dream: given poses, or the world model's own Plan Head."""

from collections.abc import Iterator

import numpy as np

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.drives.frames import GAP_S
from selfdrive_e2e.drives.track import placed
from selfdrive_e2e.trainer.sim.cars import SimulatedCars
from selfdrive_e2e.trainer.sim.stretches import ANCHOR_S
from selfdrive_e2e.trainer.world_model.dream import Dream
from selfdrive_e2e.trainer.world_model.footage import Shots
from selfdrive_e2e.trainer.world_model.scenes import Scenes

_FARTHEST_ANCHOR_STEPS = 25


def eased_aside(tracks: Array, offset_m: float, progress: Array | None = None) -> Array:
    """`tracks` (count, steps, 4), moved smoothly from nothing at the first pose to `offset_m` right at the last.

    `progress` (steps,) runs from 0 to 1, and by default keeps pace with time.
    """
    phase = np.pi * (np.linspace(0, 1, tracks.shape[1]) if progress is None else progress)
    aside = np.zeros_like(tracks)
    aside[..., 1], aside[..., 3] = offset_m * (1 - np.cos(phase)) / 2, tracks[..., 3]
    aside_mps = offset_m / 2 * np.sin(phase) * np.gradient(phase, GAP_S)
    aside[..., 2] = np.arctan2(aside_mps, np.maximum(tracks[..., 3], 1.0))
    return placed(aside, tracks)


def dream_along(
    dream: Dream, scenes: Scenes, first: int, poses: Array, anchor_steps: int | None = None
) -> Iterator[Shots]:
    """A frame for each of `poses` (count, steps, 4), from step `first`.

    The anchor slides `anchor_steps` ahead. Without that it starts where the poses end, or 5 s ahead if that is sooner.
    """
    for done, pose in enumerate(poses.swapaxes(0, 1)):
        ahead = anchor_steps or min(poses.shape[1] - done, _FARTHEST_ANCHOR_STEPS)
        shot = dream.draw(scenes.moved(first + done, pose), scenes.anchor(first + done, ahead))
        dream.see(shot)
        yield shot


def dream_by_plan(
    dream: Dream, scenes: Scenes, first: int, fleet: SimulatedCars, steps: int, *, anchored: bool = True
) -> Iterator[Shots]:
    """The cars of `fleet` are at step `first`, which is dreamt again from where they stand."""
    for step in range(first, first + steps):
        anchor, situation = scenes.anchor(step, round(ANCHOR_S / GAP_S)), fleet.situation(ANCHOR_S)
        if not anchored:
            anchor, situation.anchor[:] = anchor.without(np.ones(len(scenes), bool)), np.nan
        shot = dream.draw(scenes.moved(step, fleet.cars.poses), anchor)
        dream.see(shot)
        yield shot
        fleet.advance(fleet.actions(dream.plan(situation, anchor))[0])
