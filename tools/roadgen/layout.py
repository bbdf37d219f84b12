"""Streets as the renderer takes them: end to end in one table, each at its own range of s (csrc/render/streets.h)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from selfdrive_e2e.roadgen.elements import Scenery
from selfdrive_e2e.roadgen.road import MAX_REACH_M, Floats, Road

_STRIDE_M, _NEIGHBOURS = 10, 45
_ALIGN = 16  # the renderer's longest strip, so that a street is cut alike wherever it is in the table


@dataclass(frozen=True)
class Street:
    """A road as it is drawn."""

    road: Road
    edges_d: Floats  # of the asphalt, which opens into side streets
    reach_m: Floats  # (2, stations): how far its ground goes to the left and right
    grounded: NDArray[np.bool_] | bool = True
    raised_m: float = 0.0  # so that it covers the ground of the street that it crosses


def ground_reach_m(road: Road) -> Floats:
    """How far the ground may go to each side before it meets that of another part of the road, as inside a loop."""
    points, heading = road.centre[::_STRIDE_M, :2], road.heading[::_STRIDE_M, None]
    near = sliding_window_view(np.pad(points, ((_NEIGHBOURS,) * 2, (0, 0)), mode="edge"), 2 * _NEIGHBOURS + 1, axis=0)
    x, y = near[:, 0] - points[:, :1], near[:, 1] - points[:, 1:]
    # The curvature of the circle that touches the road here and passes through each neighbour.
    bends = 2 * (y * np.cos(heading) - x * np.sin(heading)) / (x * x + y * y + 1e-9)
    sharpest = np.maximum([-bends.min(axis=1), bends.max(axis=1)], 0.95 / MAX_REACH_M)
    sharpest = sliding_window_view(np.pad(sharpest, ((0, 0), (3, 3)), mode="edge"), 7, axis=1).max(axis=2)
    return np.array([np.interp(road.stations_s, road.stations_s[::_STRIDE_M], 0.95 / side) for side in sharpest])


def first_stations(roads: Sequence[Road]) -> list[int]:
    """Where each road starts in the table."""
    lengths = [(len(road.curvature) // _ALIGN + 2) * _ALIGN for road in roads[:-1]]
    return [0, *np.cumsum(lengths, dtype=int).tolist()]


def tables(streets: Sequence[Street]) -> tuple[Floats, Floats]:
    """Stations and tracks. Between two streets, the first one's last station repeats."""
    firsts, own_tracks = first_stations([one.road for one in streets]), [one.road.track_table() for one in streets]
    total = firsts[-1] + len(streets[-1].road.curvature)
    stations, tracks = np.zeros((total, 9)), np.zeros((max(map(len, own_tracks)), total))
    for number, (street, own, first) in enumerate(zip(streets, own_tracks, firsts, strict=True)):
        road, end = street.road, first + len(street.road.curvature)
        rows = stations[first:end]
        rows[:, :3], rows[:, 3], rows[:, 4] = road.centre - [0, 0, street.raised_m], road.heading, road.bank
        rows[:, 5:7], rows[:, 7], rows[:, 8] = street.reach_m.T, number, street.grounded
        stations[end:, :8] = rows[-1, :8]
        tracks[: len(own), first:end], tracks[:2, first:end] = own, street.edges_d
    return stations, tracks


def add_shifted(to: Scenery, scenery: Scenery, by_s: int) -> None:
    """Add the scenery of a street that starts at `by_s` in the table."""
    to.marks += [mark._replace(s0=mark.s0 + by_s, s1=mark.s1 + by_s) for mark in scenery.marks]
    to.ribbons += [ribbon._replace(s0=ribbon.s0 + by_s, s1=ribbon.s1 + by_s) for ribbon in scenery.ribbons]
    to.props += [prop._replace(s=prop.s + by_s) for prop in scenery.props]
