"""A furnished road, ready to be rendered from any pose."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from selfdrive_e2e.csrc.render import Renderer
from selfdrive_e2e.geometry import Camera
from selfdrive_e2e.roadgen.appearance import Appearance
from selfdrive_e2e.roadgen.crossings import add_passed_streets
from selfdrive_e2e.roadgen.elements import NO_TRACK, MarkKind, Prop, Scenery, Span
from selfdrive_e2e.roadgen.layout import Street, ground_reach_m, tables
from selfdrive_e2e.roadgen.markings import Painter
from selfdrive_e2e.roadgen.openings import Roadworks, make_way
from selfdrive_e2e.roadgen.overhead import add_overhead
from selfdrive_e2e.roadgen.rig import Sensor
from selfdrive_e2e.roadgen.rng import SceneRng
from selfdrive_e2e.roadgen.road import FIRST_LINE, Floats, Road
from selfdrive_e2e.roadgen.roadside import Roadside
from selfdrive_e2e.roadgen.traffic import Vehicle

SIGHT_M = 330.0


@dataclass(frozen=True)
class Shot:
    i420: NDArray[np.uint8]
    depth_m: NDArray[np.float32]  # inf for sky; NaN where the bonnet or the camera's own edge hides the scene
    surface: NDArray[np.uint8]


@dataclass(frozen=True)
class Moment:
    """The ego's place on the road, and the traffic around it."""

    s: float
    speed_mps: float = 0.0
    lane: int | None = None
    vehicles: Sequence[Prop] = ()
    lead: int | None = None  # index into `vehicles`
    frame: int = 0


@dataclass(frozen=True)
class Lines:
    """What there is to label of a road's lines and edges."""

    road: Road
    painted: NDArray[np.bool_]  # where each line can be seen, in the shape of `road.lines_d`
    known: NDArray[np.bool_] | None = None  # (3, stations): where the lanes, the left edge and the right edge exist
    junctions: tuple[Span, ...] = ()


class Scene:
    def __init__(
        self,
        road: Road,
        appearance: Appearance,
        scenery: Scenery,
        painted: NDArray[np.bool_],
        streets: Sequence[Street] | None = None,
        lines: Lines | None = None,
        others: Sequence[Vehicle] = (),
    ) -> None:
        """`painted` says where each lane line can be seen, in the shape of `road.lines_d`.

        Version 2 is drawn from `streets`, of which `road` is the first. `others` are vehicles on the rest of them.
        """
        self.lines, self.others = lines or Lines(road, painted), others
        self.road, self.appearance, self.scenery, self.painted = road, appearance, scenery, painted
        self.stations, tracks = tables(streets) if streets else (road.station_table(), road.track_table())
        marks, ribbons, props = _table(scenery.marks), _table(scenery.ribbons), _table(scenery.props)
        self._renderer = Renderer(self.stations, tracks, marks, ribbons, props, vars(appearance))

    def render(self, camera: Camera, sensor: Sensor, world_from_camera: Floats, moment: Moment) -> Shot:
        lane_tracks = [NO_TRACK] * 4
        if moment.lane is not None:
            lines = range(moment.lane - 1, moment.lane + 3)
            lane_tracks = [FIRST_LINE + line if 0 <= line < len(self.road.lines_d) else NO_TRACK for line in lines]
        view = vars(camera) | {
            "world_from_camera": world_from_camera[:3].tolist(),
            "s": moment.s,
            "speed_mps": moment.speed_mps,
            "lane_tracks": lane_tracks,
            "lead": -1 if moment.lead is None else moment.lead,
            "frame": moment.frame,
        }
        others = [vehicle.posed(moment.frame, self.appearance.darkness > 0) for vehicle in self.others]
        return Shot(*self._renderer.render(view, vars(sensor), _table([*moment.vehicles, *others])))


def _table(rows: Sequence[Sequence[float]]) -> NDArray[np.float32]:
    """Several times faster than `np.array`, which asks each enum whether it is an array."""
    columns = len(rows[0]) if len(rows) else 1
    return np.fromiter(chain.from_iterable(rows), np.float32).reshape(len(rows), columns)


def furnish(
    rng: SceneRng,
    road: Road,
    appearance: Appearance,
    travelled: tuple[float, float],
    *,
    well_kept: bool = False,
    extra: Scenery | None = None,
) -> Scene:
    """Paint and surround as much of the road as can be seen from the `travelled` range of s. `extra` goes on top."""
    span = travelled[0] - 25, min(travelled[1] + SIGHT_M, float(road.stations_s[-1]))
    scenery, painted = dress(rng, road, appearance, span, well_kept=well_kept)
    extra = extra or Scenery()
    streets, lines = None, None
    if rng.version >= 2:
        works = extra = Roadworks(**{name: copy(value) for name, value in vars(extra).items()})
        if not well_kept:
            add_passed_streets(rng, road, span, works)
        edges_d = make_way(works, road, scenery, painted)
        streets = [Street(road, edges_d, ground_reach_m(road))]
        known = np.vstack([np.ones(len(road.curvature), np.bool_), edges_d == road.edges_d])
        lines = Lines(road, painted, known, tuple(works.unpainted))
    scenery.marks += extra.marks
    scenery.ribbons += extra.ribbons
    scenery.props += extra.props
    return Scene(road, appearance, scenery, painted, streets, lines)


def dress(
    rng: SceneRng, road: Road, appearance: Appearance, span: Span, *, well_kept: bool, overhead: bool = True
) -> tuple[Scenery, NDArray[np.bool_]]:
    """One road's paint and surroundings, and where each of its lines can be seen."""
    scenery = Scenery()
    for side in (-1, 1):
        Roadside(rng, road, appearance, side, scenery).furnish(span)
    if overhead:
        add_overhead(rng, road, span, scenery)
    painter = Painter(rng, road, appearance, span, well_kept=well_kept)
    marks, painted = painter.marks, painter.painted
    if road.turn_lane is not None:  # both of its lines are centre lines
        ours, theirs = (road.turn_lane, road.turn_lane + 1)[:: 1 if road.left_hand_traffic else -1]
        marks = [mark for mark in marks if mark.kind != MarkKind.PAINT or mark.track != FIRST_LINE + theirs]
        centre = [mark for mark in marks if mark.kind == MarkKind.PAINT and mark.track == FIRST_LINE + ours]
        marks += [mark._replace(track=FIRST_LINE + theirs, d0=-mark.d0, d1=-mark.d1) for mark in centre]
        painted[theirs] = painted[ours]
    scenery.marks += marks
    return scenery, painted
