"""Where another road meets this one: the asphalt opens, and the paint and the roadside make way."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from selfdrive_e2e.roadgen.elements import Mark, MarkKind, Prop, PropKind, Ribbon, Scenery, Span
from selfdrive_e2e.roadgen.road import FIRST_LINE, LEFT_EDGE, RIGHT_EDGE, Floats, Road

Strip = TypeVar("Strip", Mark, Ribbon)

_MARK_BUCKET_M = 4  # the renderer takes a mark's track to be straight within each
_LOW_M = 0.8  # kerbs and rails follow a corner; anything taller stands back from it
_PARKING_M = 3.0
_TAPER_M = 120.0


@dataclass(frozen=True)
class Mouth:
    """A street that leaves at right angles, between rounded corners."""

    side: int
    span: Span  # of its asphalt
    corner_m: float
    depth_m: float = 120.0
    shared: bool = False  # the other street is drawn too, with its half of each corner

    @property
    def flared(self) -> Span:
        return self.span[0] - self.corner_m, self.span[1] + self.corner_m

    def flare_m(self, s: Floats) -> Floats:
        """How much further out the edge of the asphalt is."""
        outside_m = np.maximum(self.span[0] - s, s - self.span[1])
        into_m = np.clip(self.corner_m - outside_m, 0, self.corner_m)
        rest_m = np.sqrt(np.maximum(self.corner_m**2 - into_m**2, 0))  # the two squares may round differently
        return np.where(outside_m <= 0, self.depth_m, self.corner_m - rest_m)


@dataclass
class Roadworks(Scenery):
    """Scenery that changes the road under it. `furnish` makes room before it adds it."""

    mouths: list[Mouth] = field(default_factory=list)
    unpainted: list[Span] = field(default_factory=list)  # junctions, where every line stops
    bare: list[tuple[int, Span]] = field(default_factory=list)  # a side with nothing beside it, along a span
    edges_d: Floats | None = None  # of the asphalt, in place of the road's own


def edge_track(side: int) -> int:
    return LEFT_EDGE if side < 0 else RIGHT_EDGE


def without(strips: Sequence[Strip], gap_of: Callable[[Strip], Span | None]) -> list[Strip]:
    """The strips, each less its gap."""
    kept = []
    for strip in strips:
        gap = gap_of(strip)
        if gap is None or strip.s1 <= gap[0] or strip.s0 >= gap[1]:
            kept.append(strip)
            continue
        if strip.s0 < gap[0]:
            kept.append(strip._replace(s1=gap[0]))
        if strip.s1 > gap[1]:
            kept.append(strip._replace(s0=gap[1]))
    return kept


def make_way(works: Roadworks, road: Road, scenery: Scenery, painted: NDArray[np.bool_]) -> Floats:
    """Clear `scenery` and `painted` in place, and return the edges of the asphalt."""
    edges_d = (road.edges_d if works.edges_d is None else works.edges_d).copy()
    for mouth in works.mouths:
        edges_d[edge_track(mouth.side)] += mouth.side * mouth.flare_m(road.stations_s)
        _clear_mouth(mouth, road, scenery)
        _erase(scenery, painted, mouth.flared, road.outer_line(mouth.side))
    for span in works.unpainted:
        _erase(scenery, painted, span)
    for side, span in works.bare:
        _clear_side(side, span, scenery)
    return edges_d


def _erase(scenery: Scenery, painted: NDArray[np.bool_], span: Span, line: int | None = None) -> None:
    """One line, or all paint."""

    def gap(mark: Mark) -> Span | None:
        paint = mark.kind == MarkKind.PAINT or (mark.track >= FIRST_LINE and mark.period > 0)
        return span if paint and (line is None or mark.track == FIRST_LINE + line) else None

    scenery.marks = without(scenery.marks, gap)
    painted[slice(None) if line is None else line, max(round(span[0]), 0) : max(round(span[1]), 0)] = False


def _clear_side(side: int, span: Span, scenery: Scenery) -> None:
    track = edge_track(side)
    scenery.marks = without(scenery.marks, lambda mark: span if mark.track == track else None)
    scenery.ribbons = without(scenery.ribbons, lambda ribbon: span if ribbon.track == track else None)
    scenery.props = [
        prop
        for prop in scenery.props
        if side * prop.d < 0 or not span[0] - prop.length / 2 < prop.s < span[1] + prop.length / 2
    ]


def _clear_mouth(mouth: Mouth, road: Road, scenery: Scenery) -> None:
    (start, end), track = mouth.span, edge_track(mouth.side)
    edge_m = mouth.side * float(road.at(road.edges_d[track], start))

    def widened(by_m: float, grid_m: int) -> Span:
        return grid_m * math.floor((start - by_m) / grid_m), grid_m * math.ceil((end + by_m) / grid_m)

    def in_the_way(prop: Prop) -> bool:
        if not start - 40 < prop.s < end + 40:
            return False
        out_m = mouth.side * prop.d - edge_m
        if out_m + prop.width / 2 < -_PARKING_M:
            return False
        margin_m = 1.5 + mouth.corner_m * (out_m - prop.width / 2 < mouth.corner_m) + 5 * (out_m < 0)
        margin_m += (prop.length or 0.7 * prop.width) / 2  # a tree has no length
        return start - margin_m < prop.s < end + margin_m

    low = widened(0.25 * mouth.corner_m * mouth.shared + 0.05, 1)
    tall, flat = widened(mouth.corner_m + 2, 1), widened(0.3 * mouth.corner_m, _MARK_BUCKET_M)
    scenery.marks = without(scenery.marks, lambda mark: flat if mark.track == track else None)
    scenery.ribbons = without(
        scenery.ribbons, lambda ribbon: None if ribbon.track != track else low if ribbon.h1 < _LOW_M else tall
    )
    scenery.props = [
        # A hill tapers toward the gap in it, and would leave its trees in the air.
        prop._replace(base=0) if prop.kind == PropKind.TREE and start - _TAPER_M < prop.s < end + _TAPER_M else prop
        for prop in scenery.props
        if not in_the_way(prop)
    ]
