"""A teacher's recovery pressure: let it drive a displaced car, and see whether it comes back to the recorded path."""

from collections.abc import Sequence

import numpy as np

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.drives.frames import GAP_S
from selfdrive_e2e.trainer.sim.cars import SimulatedCars
from selfdrive_e2e.trainer.sim.situation import ANCHOR_POSES
from selfdrive_e2e.trainer.teachers.teacher import Teacher

DISPLACEMENT_M = 1.0
STEPS = 25
MIN_SPEED_MPS = 8.0


def distance_after_recovery(teacher: Teacher, tracks: Sequence[Array], anchor_s: float, anchored: bool) -> Array:
    """Each car's sideways distance from its track, 5 s after it started 1 m off. Slow or short tracks are left out."""
    length = STEPS + round(anchor_s / GAP_S) + ANCHOR_POSES
    usable = [track[:length] for track in tracks if len(track) >= length and track[:length, 3].min() > MIN_SPEED_MPS]
    if not usable:
        return np.empty(0)
    rng = np.random.default_rng(0)
    offsets_m = DISPLACEMENT_M * rng.choice([-1.0, 1.0], len(usable))
    fleet = SimulatedCars(np.stack(usable), offsets_m, np.zeros(len(usable)), rng)
    for _ in range(STEPS):
        situation = fleet.situation(anchor_s)
        if not anchored:
            situation.anchor[:] = np.nan
        fleet.advance(fleet.actions(teacher.plan(situation))[0])
    return np.abs(fleet.error[:, 1])
