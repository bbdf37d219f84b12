"""A driver whom nobody should copy. A world model learns from these trips what bad steering looks like."""

from dataclasses import replace

import numpy as np

from selfdrive_e2e.roadgen.expert import Trip, drive
from selfdrive_e2e.roadgen.rng import SceneRng
from selfdrive_e2e.roadgen.road import Floats, Road
from selfdrive_e2e.roadgen.traffic import STEP_S, Vehicle


def drive_recklessly(
    rng: SceneRng,
    road: Road,
    lane: int,
    start_s: float,
    speeds_mps: Floats,
    steps: int,
    lead: Vehicle | None,
    rendered: range,
) -> Trip:
    """Weave, swerve or leave the lane while rendered, and brake for a lead only at the last moment."""
    stray_m = straying(rng, speeds_mps, steps, rendered)
    trip = drive(rng, road, lane, start_s, speeds_mps, steps, lead=lead, stray_m=stray_m, caution=0.3)
    return replace(trip, attentive_from=steps)


def straying(rng: SceneRng, speeds_mps: Floats, steps: int, rendered: range) -> Floats:
    """How far from the lane's centre the driver aims at each step."""
    time_s = (np.arange(steps, dtype=np.float64) - rendered.start) * STEP_S
    manner = rng.weighted({"weave": 45, "swerve": 30, "depart": 25})
    if manner == "weave":
        stray_m = rng.uniform(0.3, 0.9) * rng.waves(time_s, 6, 25)
    elif manner == "swerve":
        stray_m = rng.uniform(0.15, 0.6) * rng.waves(time_s, 3, 7)
    else:
        middle_s, seconds = rng.uniform(0, len(rendered) * STEP_S), rng.uniform(1.2, 3.0)
        stray_m = rng.sign() * rng.uniform(1.2, 3.2) * (1 + np.tanh((time_s - middle_s) / seconds)) / 2
    return stray_m * min(float(np.median(speeds_mps)) / 12, 1.0)  # at a crawl, such moves would need a full lock
