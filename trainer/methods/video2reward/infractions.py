"""The true score of a trajectory in a logged world: 1, times a penalty for each kind of infraction."""

from dataclasses import dataclass

import numpy as np

from selfdrive_e2e.drives.drive import Array, Light
from selfdrive_e2e.drives.frames import GAP_S
from selfdrive_e2e.roadgen.expert import BONNET_M
from selfdrive_e2e.trainer.teachers.rails.log import HEADING, OFFSET, WorldLogs

STEPS = 15  # 3 s
CONTACT, RED_LIGHT = 0.6, 0.7  # CARLA's factors
_GRADED = np.array([0.6, 0.3, 0.3])  # the most that straying, tailgating and dawdling each take off


@dataclass(frozen=True)
class Infractions:
    score: Array  # (count,)
    graded: Array  # (count, steps + 1, [straying, tailgating, dawdling]), each from 0 to 1
    offsets_m: Array  # (count, steps + 1)


def infractions(logs: WorldLogs, tracks: Array) -> Infractions:
    """`tracks` (count, steps + 1, 4) start at the logged moments, in any plane."""
    speed_mps, lengths_m = tracks[..., 3], np.hypot(*np.moveaxis(np.diff(tracks[..., :2], axis=1), -1, 0))
    ahead, offsets, heading_rad = [0 * lengths_m[:, 0]], [logs.lane_state[:, OFFSET]], logs.lane_state[:, HEADING]
    for length_m, turn_rad in zip(lengths_m.T, np.diff(tracks[..., 2]).T, strict=True):
        turn_rad = turn_rad - logs.bend(ahead[-1] + length_m / 2) * length_m
        ahead.append(ahead[-1] + length_m * np.cos(heading_rad + turn_rad / 2))
        offsets.append(offsets[-1] + length_m * np.sin(heading_rad + turn_rad / 2))
        heading_rad = heading_rad + turn_rad
    ahead_m, offsets_m = np.stack(ahead, axis=1), np.stack(offsets, axis=1)
    gap_m, _ = logs.lead(GAP_S * np.arange(tracks.shape[1]), ahead_m, offsets_m)
    line_m = np.where(logs.light == Light.RED, logs.stop_line_m, np.inf)[:, None] - ahead_m - BONNET_M
    straying, tailgating = (np.abs(offsets_m) - 0.1) / 1.7, 1 - gap_m / (2 + 0.8 * speed_mps)
    dawdling = (1 - speed_mps / 3) * (np.minimum(gap_m, line_m) > 20)
    graded = np.clip(np.stack([straying, tailgating, dawdling], axis=-1), 0, 1)
    score = (1 - _GRADED * graded.mean(axis=1)).prod(axis=1)
    score *= np.where(gap_m.min(axis=1) <= 0, CONTACT, 1) * np.where(line_m.min(axis=1) <= 0, RED_LIGHT, 1)
    return Infractions(score, graded, offsets_m)


def rank_correlation(first: Array, second: Array) -> float:
    """Spearman's, with ties at their mean rank. NaN if either side is constant."""
    ranks = [np.searchsorted(np.sort(v), v) + np.searchsorted(np.sort(v), v, side="right") for v in (first, second)]
    return (
        float(np.asarray(np.corrcoef(np.array(ranks, np.float64)))[0, 1])
        if all(np.ptp(rank) for rank in ranks)
        else np.nan
    )
