"""One smooth speed from everything that speaks of it: the road, the corners, standstill and telemetry."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.ndimage import maximum_filter1d

from selfdrive_e2e.recordings.localiser.odometry import Intervals
from selfdrive_e2e.recordings.localiser.tracking import Array

_ACCELERATION_MPS2, _JERK_MPS3 = 2.5, 4.0
_RATIO_DRIFT = 0.012  # A tracker's bias creeps into the ratio of two steps, which the adjustment cannot see.
_PROBE_SPACING, _LONGEST_UNREAD = 60, 20  # intervals

Reading = tuple[Array, Array]  # for each interval, a speed and its sigma, which is infinite where there is none


def smooth_speeds(intervals: Intervals, start_mps: Array, readings: Sequence[Reading]) -> Reading:
    """Robust least squares over unbroken `intervals`. Each factor spans at most three, so the system is banded."""
    gaps_s, count = intervals["gap_s"], len(intervals)
    ratio, speeds = intervals["speed_ratio"][1:].astype(float), start_mps
    for softness in (10.0, 4.0, 2.0, 2.0, 2.0):
        ratio_sigma = np.hypot(2 * intervals["speed_ratio_sigma"][1:], _RATIO_DRIFT) * (np.abs(speeds[1:]) + 0.5)
        factors: list[tuple[Sequence[Array | float], Array | float, Array, bool]] = [
            *(([1.0], np.nan_to_num(speed), sigma, True) for speed, sigma in readings),
            ([1.0], start_mps, np.full(count, 100.0), False),
            ([-ratio, 1.0], 0.0, ratio_sigma, True),
            ([-1.0, 1.0], 0.0, _ACCELERATION_MPS2 * gaps_s[1:], False),
            ([1.0, -2.0, 1.0], 0.0, _JERK_MPS3 * gaps_s[2:] ** 2, False),
        ]
        bands, pull = np.zeros((3, count)), np.zeros(count)
        for terms, target, sigma, robust in factors:
            spans = [slice(place, place + len(sigma)) for place in range(len(terms))]
            errors = (sum(term * speeds[span] for term, span in zip(terms, spans, strict=True)) - target) / sigma
            weights = sigma**-2.0 / (1 + robust * (errors / softness) ** 2)
            for place, term in enumerate(terms):
                pull[spans[place]] += weights * term * target
                for band, other in enumerate(terms[place:]):
                    bands[band, spans[place]] += weights * term * other
        root = cholesky_banded(bands[:count], lower=True), True
        speeds = cho_solve_banded(root, pull)
    # Intervals this far apart hardly inform each other, so one solve gives the variance of many.
    variance = np.empty(count)
    for first in range(min(_PROBE_SPACING, count)):
        probe = np.arange(count) % _PROBE_SPACING == first
        variance[probe] = cho_solve_banded(root, probe.astype(float))[probe]
    # Ratios alone are best met by a speed of nothing, which then seems certain.
    read = np.any([np.isfinite(sigma) for _, sigma in readings], axis=0)
    anchored = maximum_filter1d(read, 2 * _LONGEST_UNREAD + 1)
    return speeds, np.where(anchored, np.sqrt(np.abs(variance)), np.inf)
