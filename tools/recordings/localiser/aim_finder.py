"""Find where the car travels in the picture from few or faint corners: at night, in a bend, behind a bonnet."""

from collections.abc import Iterable
from itertools import compress, islice

import numpy as np

from selfdrive_e2e.frames import Frame
from selfdrive_e2e.recordings.extrinsics.estimate import Extrinsics
from selfdrive_e2e.recordings.localiser.adjustment import Adjusted, Belief
from selfdrive_e2e.recordings.localiser.survey import Window, survey, windows

MIN_WINDOWS, MAX_WINDOWS = 3, 16
MAX_FRAMES = 1500  # so that a long wait is not tracked to its end
MAX_ERROR_RAD = np.radians(0.6)
_CRUISING_MPS = 12.0
_AIM_SIGMAS = (0.15, 0.1, 0.1)  # Each round starts from the last, as the car's prior is linear only near its mean.
_MIN_INLIERS = 8
_MAX_TURN_RPS = np.radians(12.0)  # At a junction the camera travels well to the inside of where the car points.


def find_aim(runs: Iterable[Iterable[Frame]]) -> Extrinsics | None:
    """None if the car does not move, or its stretches disagree."""
    budget = iter(range(MAX_FRAMES))
    limited = ((frame for frame, _ in zip(run, budget, strict=False)) for run in runs)
    moving = list(islice((window for run in limited for window in windows(run)), MAX_WINDOWS))
    aim = np.zeros(2)
    for sigma in _AIM_SIGMAS:
        surveys = [survey(window, _CRUISING_MPS, Belief(aim, np.full(2, sigma))) for window in moving]
        surveys = list(compress(surveys, map(_usable, surveys, moving)))
        if len(surveys) < MIN_WINDOWS:
            return None
        aims = np.array([each.aim for each in surveys])
        aim = np.median(aims, axis=0)
    variances = np.array([np.diag(each.covariance)[-2:] for each in surveys])
    weights = 1 / (variances + (aims - aim) ** 2)
    aim = (weights * aims).sum(axis=0) / weights.sum(axis=0)
    error_rad = float(weights.sum(axis=0).min() ** -0.5)
    return Extrinsics.of(aim, "focus_of_expansion", len(surveys), error_rad) if error_rad < MAX_ERROR_RAD else None


def _usable(surveyed: Adjusted, window: Window) -> bool:
    turn_rps = surveyed.motions[:, 1].sum() / sum(matches.gap_s for matches in window)
    return bool(surveyed.inliers.mean() >= _MIN_INLIERS and abs(turn_rps) < _MAX_TURN_RPS)
