"""What GPS does to a signal, and how it is undone: held fixes, jumps, and a course that flips in reverse."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from selfdrive_e2e.recordings.series import Mask, Series
from selfdrive_e2e.vehicle import MAX_SPEED_MPS

MAX_GAP_S = 3.0  # GPS loggers write once a second, and miss some
MAX_ACCEL_MPS2 = 12.0
MOVING_MPS = 1.0  # a standing car's fixes wander
_EARTH_RADIUS_M = 6_371_000.0
_NOISE_M, _NOISE_MPS = 2.0, 1.5
_STEADY_MPS, _LONGEST_WINDOW_S, _MIN_SCATTER_FIXES = 0.2, 4.0, 10
_FASTEST_REVERSING_MPS = 7.0
_CUSP_RAD = 2.4  # more than a car turns between two fixes


def only(series: Series, kept: Mask) -> Series:
    return Series(series.times_s[kept], series.values[kept], series.max_gap_s)


def on_the_ground(track: Series) -> Series:
    """Latitude and longitude in radians, as metres travelled north and east."""
    steps = np.diff(np.unwrap(track.values, axis=0), axis=0, prepend=track.values[:1])
    steps[:, 1] *= np.cos(track.values[:, 0])
    return Series(track.times_s, _EARTH_RADIUS_M * np.cumsum(steps, axis=0), MAX_GAP_S)


@dataclass(frozen=True, eq=False)
class Holds:
    """Which rows of a series only repeat an earlier one, because the logger writes faster than the receiver."""

    repeats: Mask
    frozen: Mask  # those repeats that outlast a fix while the car moves, as in a tunnel
    period_s: float  # between fixes; 0 if rows do not repeat


def find_holds(series: Series, *, of_positions: bool) -> Holds:
    """A value that lasts longer than a fix is a steady one, or a standing car's, and keeps its rows."""
    times_s, (repeats, frozen) = series.times_s, np.zeros((2, len(series)), bool)
    starts = np.flatnonzero(np.diff(series.values, axis=0, prepend=np.nan).any(axis=1))
    counts = np.diff(starts, append=len(series))
    if len(starts) < (2 if of_positions else 4):
        return Holds(repeats, frozen, 0.0)
    held = np.median(counts) >= 2
    if not of_positions and not (held and np.median(np.diff(times_s)) < 0.6):  # slower rows are each a fix
        return Holds(repeats, frozen, 0.0)
    lengths_s = np.diff(times_s[starts], append=times_s[-1])
    period_s = float(np.median(lengths_s[:-1]))
    period_s = period_s if period_s <= (MAX_GAP_S if of_positions else 1.2) else 1.0
    steps_m = np.pad(np.linalg.norm(np.diff(series.values[starts], axis=0), axis=1), 1)
    for place in np.flatnonzero(counts > 1):
        rows, length_s = slice(starts[place] + 1, starts[place] + counts[place]), lengths_s[place]
        arriving_mps = steps_m[place] / lengths_s[place - 1] if place else 0.0
        moving = arriving_mps > 2 + 3 * period_s or steps_m[place + 1] > 5 + 3 * period_s**2
        if length_s <= min(1.5 * period_s, MAX_GAP_S):
            repeats[rows] = True
        elif of_positions and moving:
            repeats[rows] = frozen[rows] = True
        elif place < len(starts) - 1:
            repeats[rows] = times_s[rows] > times_s[starts[place + 1]] - 0.99 * period_s
    if held and lengths_s[0] < 0.9 * period_s:
        repeats[0] = True  # it was taken before the log began
    return Holds(repeats, frozen, period_s if held else 0.0)


def find_jumps(positions_m: Series) -> Mask:
    """For each step between two fixes, whether no car could have made it, given the steps around it."""
    gaps_s = np.diff(positions_m.times_s)
    velocity_mps = np.diff(positions_m.values, axis=0) / gaps_s[:, None]
    usual_mps = np.median(sliding_window_view(np.pad(velocity_mps, ((2, 2), (0, 0)), "reflect"), 5, axis=0), axis=-1)
    errors_mps = np.linalg.norm(velocity_mps - usual_mps, axis=1)
    noise_m = max(_NOISE_M, 6 * float(np.median(errors_mps * gaps_s)))
    unusual = errors_mps > noise_m / gaps_s + MAX_ACCEL_MPS2 / 2 * gaps_s
    too_fast = np.linalg.norm(velocity_mps, axis=1) > MAX_SPEED_MPS
    if too_fast.mean() > 0.5:  # a wrong unit, which is refused by name
        return np.zeros_like(too_fast)
    return (too_fast | (unusual & (len(gaps_s) > 2))) & (gaps_s <= MAX_GAP_S)


def find_spikes(speed_mps: Series) -> Mask:
    """Rows that a car could not have reached: brief ones, and the zeros of a receiver that has lost its fix."""
    times_s, speeds_mps = speed_mps.times_s, speed_mps.values[:, 0]
    edges = np.flatnonzero(np.abs(np.diff(speeds_mps)) > _NOISE_MPS + MAX_ACCEL_MPS2 * np.diff(times_s)) + 1
    spikes, sizes = np.zeros(len(speed_mps), bool), np.diff([0, *edges, len(speed_mps)])
    for place, (start, end) in enumerate(pairwise([0, *edges, len(speed_mps)]) if len(edges) else ()):
        brief = end - start <= 2 or times_s[end - 1] - times_s[start] < 0.5
        outvoted = end - start < sizes[max(place - 1, 0) : place + 2].max()
        spikes[start:end] = (brief and outvoted) or not speeds_mps[start:end].any()
    return spikes


def rate_of(series: Series, window_s: float, cuts: Mask | None = None) -> Series:
    """Central differences, none of which spans a hole or one of the steps in `cuts`."""
    return replace(series, max_gap_s=MAX_GAP_S).slope(window_s, least_share=0.0, cuts=cuts)


def velocity_of(positions_m: Series, window_s: float, jumps: Mask) -> Series:
    """Over a longer window where the fixes scatter."""
    velocity_mps = rate_of(positions_m, window_s, jumps)
    window_s = max(window_s, 2 * float(np.median(np.diff(positions_m.times_s))))  # any shorter one gives the same
    stretch = scatter_mps(velocity_mps) / _STEADY_MPS
    return rate_of(positions_m, min(stretch * window_s, _LONGEST_WINDOW_S), jumps) if stretch > 1 else velocity_mps


def scatter_mps(velocity_mps: Series) -> float:
    """How far it usually is from the mean of a second before and a second after."""
    around_mps = (velocity_mps.at(velocity_mps.times_s - 1) + velocity_mps.at(velocity_mps.times_s + 1)) / 2
    errors_mps = np.linalg.norm(velocity_mps.values - around_mps, axis=1)
    return float(np.nanmedian(errors_mps)) if np.isfinite(errors_mps).sum() >= _MIN_SCATTER_FIXES else 0.0


def facing(course_rad: Series, speed_mps: Series) -> tuple[Series, Series]:
    """Where a moving car points, unwrapped, and 1 where it reverses: its course flips when it changes direction."""
    speeds_mps = speed_mps.at(course_rad.times_s)[:, 0]
    moving = ~(speeds_mps <= MOVING_MPS)
    times_s, angles_rad, speeds_mps = course_rad.times_s[moving], course_rad.values[moving, 0], speeds_mps[moving]
    flips = np.abs(np.diff(np.unwrap(angles_rad), prepend=angles_rad[:1])) > _CUSP_RAD
    flips[1:] &= np.maximum(speeds_mps[1:], speeds_mps[:-1]) < _FASTEST_REVERSING_MPS
    legs = np.cumsum(flips)
    fast = np.unique(legs[speeds_mps > _FASTEST_REVERSING_MPS])
    if not len(fast):  # then the longest way is taken to be forward
        fast = np.array([np.bincount(legs, np.nan_to_num(speeds_mps), 1).argmax()])
    next_fast = fast[np.minimum(np.searchsorted(fast, legs), len(fast) - 1)]
    reverse = np.asarray((legs - next_fast) % 2, np.float64)
    facing_rad = np.unwrap(angles_rad + np.pi * reverse)
    return Series(times_s, facing_rad[:, None], MAX_GAP_S), Series(times_s, reverse[:, None], MAX_GAP_S)
