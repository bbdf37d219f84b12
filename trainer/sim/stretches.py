"""Which stretches of the recorded drives a rollout may start in."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from selfdrive_e2e.drives.drive import DEPTH, Array, Drive
from selfdrive_e2e.drives.frames import GAP_S
from selfdrive_e2e.drives.track import Clip, clips_of
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.trainer.data.runs import column_of
from selfdrive_e2e.trainer.data.temporal_batches import MAX_YAW_MISALIGNMENT_RAD
from selfdrive_e2e.trainer.sim.situation import ANCHOR_POSES

ANCHOR_S = 2.4
FRAMES = 40  # 8 s
MIN_SPEED_MPS = 5.0  # below this, no recorded driver closes a gap as soon as the anchor asks
LANE_CHANGE_EMPHASIS = 0.5  # all the rest of training teaches the policy not to cross a line
TRACK_STEPS = FRAMES + round(ANCHOR_S / GAP_S) + ANCHOR_POSES


@dataclass(frozen=True)
class Stretch:
    """A clip that rollouts may start in, and the frames at which they may."""

    drive: int
    clip: Clip
    starts: Array
    weight: float  # how often it is drawn


def is_usable(drive: Drive, needs: Sequence[str]) -> bool:
    return next(_stretches([drive], needs), None) is not None


def require_usable(drives: Iterable[Drive], needs: Sequence[str] = DEPTH) -> None:
    """Quick, as it stops at the first stretch."""
    if not any(is_usable(drive, needs) for drive in drives):
        refuse_drives(needs)


def usable_stretches(drives: Sequence[Drive], needs: Sequence[str] = DEPTH) -> list[Stretch]:
    """Eight seconds of a moving car on a road, with a known future and a calibration fit to engage with."""
    return list(_stretches(drives, needs)) or refuse_drives(needs)


def _stretches(drives: Sequence[Drive], needs: Sequence[str]) -> Iterator[Stretch]:
    for number, drive in enumerate(drives):
        if not set(needs) <= drive.arrays.keys():
            continue
        unfit = np.zeros(len(drive), bool)
        if "misalignment_rad" in drive.arrays:
            unfit |= np.abs(drive.arrays["misalignment_rad"][:, 2]) > MAX_YAW_MISALIGNMENT_RAD
        if "road_prob" in drive.arrays:
            unfit |= drive.arrays["road_prob"] < 0.5
        if "lane_change" in drive.arrays:  # unknown, in a drive that has them, is the driver's own turn or lane change
            unfit |= np.isnan(drive.arrays["lane_change"][:, 0])
        impulse_side = column_of([drive], "impulse_side")
        for clip in clips_of(drive):
            starts = [
                start
                for start in range(len(clip.frames) - FRAMES + 1)
                if np.isfinite(clip.track[start : start + TRACK_STEPS]).all()
                and np.median(clip.track[start : start + FRAMES, 3]) > MIN_SPEED_MPS
                and not unfit[clip.frames[start : start + FRAMES]].any()
            ]
            if starts:
                changing = np.count_nonzero(impulse_side[clip.frames] > 0)
                weight = len(clip.frames) + LANE_CHANGE_EMPHASIS * changing
                yield Stretch(number, clip, np.array(starts), float(weight))


def refuse_drives(needs: Sequence[str]) -> NoReturn:
    raise InputError(
        f"no drive has {FRAMES * GAP_S:g} s of driving{' with depth' if DEPTH[0] in needs else ''}: "
        f"`selfdrive-e2e data generate --clip-frames {FRAMES}` makes some"
    )
