"""Keep out of the labels what no car does, and what the policy must not: reversing."""

from dataclasses import replace

import numpy as np

from selfdrive_e2e.drives.importing.trajectory import POSE_PERIOD_S, Trajectory
from selfdrive_e2e.recordings.video import Warn

REVERSING_MPS = -0.2
MAX_SPEED_MPS, MAX_ACCEL_MPS2, MAX_YAW_RATE_RPS = 75.0, 12.0, 1.5
_MAX_ROUNDS = 20


def plausible(trajectory: Trajectory, warn: Warn) -> Trajectory:
    """With a hole wherever it reverses or does the impossible, so that no plan reaches across."""
    lost_s = {"the car reverses": 0.0, "the motion is more than a car can do": 0.0}
    for _ in range(_MAX_ROUNDS):  # a new hole shortens the differences beside it, which can show more
        forward_mps, accel_mps2, yaw_rate_rps = trajectory.dynamics()
        known = trajectory.run >= 0
        backward = known & (forward_mps < REVERSING_MPS)
        possible = (forward_mps <= MAX_SPEED_MPS) & (accel_mps2 <= MAX_ACCEL_MPS2) & (yaw_rate_rps <= MAX_YAW_RATE_RPS)
        impossible = known & ~backward & ~possible
        if not (dropped := backward | impossible).any():
            break
        for why, steps in zip(lost_s, (backward, impossible), strict=True):
            lost_s[why] += steps.sum() * POSE_PERIOD_S
        trajectory = replace(trajectory, run=np.where(known & ~dropped, trajectory.run + np.cumsum(dropped), -1))
    for why, time_s in lost_s.items():
        if time_s:
            warn(f"{time_s:.1f} s are left out, because {why}")
    return trajectory
