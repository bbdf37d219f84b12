"""Find where the car travels in the picture from few or faint corners: at night, in a bend, behind a bonnet."""

from collections.abc import Iterable
from itertools import islice

import numpy as np

from selfdrive_e2e.frames import Frame
from selfdrive_e2e.recordings.extrinsics.estimate import Extrinsics
from selfdrive_e2e.recordings.localiser.adjustment import Belief
from selfdrive_e2e.recordings.localiser.survey import survey, windows

MIN_WINDOWS, MAX_WINDOWS = 3, 16
MAX_FRAMES = 1500  # so that a long wait is not tracked to its end
MAX_ERROR_RAD = np.radians(1.5)
_CRUISING_MPS = 12.0
_AIM_SIGMAS = (0.15, 0.1, 0.1)  # Each round starts from the last, as the car's prior is linear only near its mean.
_MIN_INLIERS = 8
_SWING_S = 0.13  # In a turn the camera travels inside of where the car points. This, by the yaw rate, is not known.


def find_aim(runs: Iterable[Iterable[Frame]]) -> Extrinsics | None:
    """None if the car does not move, only turns, or its stretches disagree."""
    budget = iter(range(MAX_FRAMES))
    limited = ((frame for frame, _ in zip(run, budget, strict=False)) for run in runs)
    moving = list(islice((window for run in limited for window in windows(run)), MAX_WINDOWS))
    aim = np.zeros(2)
    for sigma in _AIM_SIGMAS:
        surveys = [(survey(window, _CRUISING_MPS, Belief(aim, np.full(2, sigma))), window) for window in moving]
        surveys = [(each, window) for each, window in surveys if each.inliers.mean() >= _MIN_INLIERS]
        if len(surveys) < MIN_WINDOWS:
            return None
        aims = np.array([each.aim for each, _ in surveys])
        aim = np.median(aims, axis=0)
    turns_rps = [each.motions[:, 1].sum() / sum(matches.gap_s for matches in window) for each, window in surveys]
    swings = np.outer(turns_rps, [_SWING_S, 0.0])
    variances = np.array([np.diag(each.covariance)[-2:] for each, _ in surveys]) + swings**2
    for _ in range(5):
        weights = 1 / (variances + (aims - aim) ** 2)
        aim = np.average(aims, axis=0, weights=weights)
    # Swings to one side do not average out.
    error_rad = float(np.hypot(weights.sum(axis=0) ** -0.5, np.average(swings, axis=0, weights=weights)).max())
    return Extrinsics.of(aim, "focus_of_expansion", len(surveys), error_rad) if error_rad < MAX_ERROR_RAD else None
