"""A driver whom nobody should copy. A world model learns from these trips what bad steering looks like."""

from dataclasses import replace

import numpy as np

from selfdrive_e2e.trainer.world.dice import Dice
from selfdrive_e2e.trainer.world.expert import Trip, drive
from selfdrive_e2e.trainer.world.road import Floats, Road
from selfdrive_e2e.trainer.world.traffic import STEP_S, Vehicle


def drive_recklessly(
    dice: Dice,
    road: Road,
    lane: int,
    start_s: float,
    speeds_mps: Floats,
    steps: int,
    lead: Vehicle | None,
    filmed: range,
) -> Trip:
    """Weave, swerve or leave the lane while filmed, and brake for a lead only at the last moment."""
    stray_m = straying(dice, speeds_mps, steps, filmed)
    trip = drive(dice, road, lane, start_s, speeds_mps, steps, lead=lead, stray_m=stray_m, caution=0.3)
    return replace(trip, attentive_from=steps)


def straying(dice: Dice, speeds_mps: Floats, steps: int, filmed: range) -> Floats:
    """How far from the lane's centre the driver aims at each step."""
    time_s = (np.arange(steps, dtype=np.float64) - filmed.start) * STEP_S
    manner = dice.weighted({"weave": 45, "swerve": 30, "depart": 25})
    if manner == "weave":
        stray_m = dice.uniform(0.3, 0.9) * dice.waves(time_s, 6, 25)
    elif manner == "swerve":
        stray_m = dice.uniform(0.15, 0.6) * dice.waves(time_s, 3, 7)
    else:
        middle_s, seconds = dice.uniform(0, len(filmed) * STEP_S), dice.uniform(1.2, 3.0)
        stray_m = dice.sign() * dice.uniform(1.2, 3.2) * (1 + np.tanh((time_s - middle_s) / seconds)) / 2
    return stray_m * min(float(np.median(speeds_mps)) / 12, 1.0)  # at a crawl, such moves would need a full lock
