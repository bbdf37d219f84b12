"""How far a recovered path ends from the true one."""

from collections.abc import Iterator

import numpy as np

from selfdrive_e2e.drives.drive import Array
from selfdrive_e2e.recordings.localiser.localise import Localisation
from selfdrive_e2e.recordings.poses import Poses, even_times

STRETCH_M, STRETCH_EVERY_M = 100.0, 20.0


def drift(found: Localisation, times_s: Array, true_poses: Array) -> float:
    """The error at the end over the length driven, from the true start. NaN if it is unsure on the way."""
    even_s = even_times(times_s[0], times_s[-1] + 0.05)
    path = Poses.from_rates(even_s, *found.rates_at(np.minimum(even_s, times_s[-1])))
    if (path.run != 0).any():
        return np.nan
    end_m = np.array([np.interp(times_s[-1], even_s, axis) for axis in path.positions_m.T])
    true_m = (true_poses[-1, :3, 3] - true_poses[0, :3, 3]) @ true_poses[0, :3, :3]
    return float(np.linalg.norm(end_m - true_m) / driven_m(true_poses)[-1])


def drifts_by_stretch(found: Localisation, times_s: Array, true_poses: Array) -> Iterator[float]:
    gone_m = driven_m(true_poses)
    for start_m in np.arange(0, gone_m[-1] - STRETCH_M, STRETCH_EVERY_M):
        first, last = np.searchsorted(gone_m, [start_m, start_m + STRETCH_M])
        yield drift(found, times_s[first : last + 1], true_poses[first : last + 1])


def driven_m(poses: Array) -> Array:
    return np.r_[0, np.cumsum(np.linalg.norm(np.diff(poses[:, :3, 3], axis=0), axis=1))]
