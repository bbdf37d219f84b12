"""Cut a drive into the stretches that the closed loop is scored on. Only what was driven decides them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np

from selfdrive_e2e.drives.drive import Array, Drive
from selfdrive_e2e.eval.real.truth import Truth, body_trajectory, clips, runs
from selfdrive_e2e.eval.scenarios import WATCHING_STEPS
from selfdrive_e2e.roadgen.traffic import STEP_S

Kind = Literal["straights", "bends", "junction_turns"]

MIN_STEPS, MAX_STEPS, STRIDE_STEPS = (round(seconds / STEP_S) for seconds in (3.0, 8.0, 4.0))
MIN_LENGTH_M = 15.0
MIN_SPEED_MPS = 2.0
BEND_RAD = math.radians(5)


@dataclass(frozen=True, eq=False)
class DrivenPath:
    """One clip, with a row for each 20 Hz step."""

    times_s: Array
    frames: Array  # the drive's nearest
    world_from_body: Array  # (steps, 4, 4), at the camera
    speed_mps: Array
    heading_rad: Array

    @classmethod
    def of(cls, drive: Drive, clip: Array) -> Self:
        frame_times_s, trajectory = drive.arrays["time_s"][clip], body_trajectory(drive, clip)
        times_s = frame_times_s[0] + STEP_S * np.arange(len(trajectory.run))
        poses = trajectory.poses_at(times_s)
        poses[:, :3, 3] += drive.arrays["world_from_camera"][clip[0], :3, 3]
        turns = poses[:-1, :3, :3].swapaxes(1, 2) @ poses[1:, :3, :3]
        heading_rad = np.r_[0.0, np.cumsum(np.arctan2(turns[:, 1, 0], turns[:, 0, 0]))]
        # Half-way between two frames the earlier one serves, since it saw all that lies ahead.
        nearest = np.searchsorted((frame_times_s[1:] + frame_times_s[:-1]) / 2, times_s - STEP_S / 4)
        speed_mps = np.where(trajectory.run >= 0, trajectory.speeds_at(times_s), np.nan)
        return cls(times_s, clip[nearest], poses, speed_mps, heading_rad)

    def curvature(self, step: int) -> float:
        """Over the 0.2 s around that step, or as near to it as the clip reaches."""
        last = min(step + 2, len(self.times_s) - 1)
        first = max(last - 4, 0)
        distance_m = max(float(np.nansum(self.speed_mps[first:last])), MIN_SPEED_MPS * (last - first)) * STEP_S
        return float(self.heading_rad[last] - self.heading_rad[first]) / distance_m


@dataclass(frozen=True, eq=False)
class Stretch:
    drive: Drive
    path: DrivenPath
    first: int  # the step at which the pilot takes the wheel
    steps: int
    kind: Kind

    @property
    def start_s(self) -> float:
        return float(self.path.times_s[self.first])


def find_stretches(drive: Drive, truth: Truth) -> Iterator[Stretch]:
    """None crosses a standstill, reversing, a lane change, or the start or end of a junction turn."""
    for clip in clips(drive):
        path = DrivenPath.of(drive, clip)
        moved = np.diff(path.world_from_body[:, :3, 3], axis=0, append=path.world_from_body[-1:, :3, 3])
        forward = np.einsum("ni,ni->n", moved, path.world_from_body[:, :3, 0]) >= 0
        usable = forward & (path.speed_mps > MIN_SPEED_MPS) & np.isfinite(truth.future_curvature[path.frames, 0])
        # The pilot first watches, which needs pictures but no particular driving.
        watched = np.convolve(np.isfinite(path.speed_mps), np.ones(WATCHING_STEPS + 1))[: len(usable)] > WATCHING_STEPS
        junction = truth.junction[path.frames] > 0
        spans = sorted((*span, turn) for turn in (False, True) for span in runs(usable & watched & (junction == turn)))
        for begin, end, turn in spans:
            for first in range(begin, end - MIN_STEPS, STRIDE_STEPS):
                steps = min(end - 1 - first, MAX_STEPS)
                if path.speed_mps[first : first + steps].sum() * STEP_S >= MIN_LENGTH_M:
                    bends = np.ptp(path.heading_rad[first : first + steps + 1]) >= BEND_RAD
                    kind: Kind = "junction_turns" if turn else "bends" if bends else "straights"
                    yield Stretch(drive, path, first, steps, kind)
