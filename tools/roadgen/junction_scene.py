"""Furnish a junction's two streets, each on its own side of the diagonals, and join them into one scene."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from selfdrive_e2e.roadgen.appearance import Appearance
from selfdrive_e2e.roadgen.crossings import JunctionPaint
from selfdrive_e2e.roadgen.elements import Prop, Scenery, Span
from selfdrive_e2e.roadgen.junction import AHEAD, APPROACH_M, LEFT, RIGHT, Junction, Route
from selfdrive_e2e.roadgen.layout import Street, add_shifted, first_stations
from selfdrive_e2e.roadgen.openings import Mouth, Roadworks, make_way
from selfdrive_e2e.roadgen.rng import SceneRng
from selfdrive_e2e.roadgen.road import MAX_REACH_M, Floats, Road
from selfdrive_e2e.roadgen.scene import Lines, Scene, dress
from selfdrive_e2e.roadgen.signal_heads import random_heads
from selfdrive_e2e.roadgen.signals import Signal, signal_of
from selfdrive_e2e.roadgen.traffic import Vehicle

_GLIMPSED_M, _SEEN_M = 75.0, 230.0  # of an arm that is only passed, and of one that is looked along
_CROSS_REACH_M, _RAISED_M = 70.0, 0.001


def junction_scene(
    rng: SceneRng,
    junction: Junction,
    route: Route,
    appearance: Appearance,
    travelled: Span,
    *,
    lights: NDArray[np.int64] | None = None,
    traffic: tuple[Sequence[Vehicle], Sequence[Vehicle]] = ((), ()),
    well_kept: bool = False,
) -> tuple[Scene, Signal | None, Lines]:
    """The scene along the route, its signal, and the main street's own lines. `traffic` is on each street."""
    main, cross, roads = junction.main, junction.cross, (route.road, junction.main, junction.cross)
    _, main_first, cross_first = first_stations(roads)
    paint = JunctionPaint(rng, signalled=lights is not None)
    main_street, main_scenery, main_lines = _main(rng, junction, route, appearance, travelled, paint, well_kept)
    cross_street, cross_scenery, cross_painted = _cross(rng, junction, route, appearance, travelled, paint, well_kept)

    signal = None
    if lights is not None:
        box, corner_m = junction.main_box, junction.corner_m
        heads = random_heads(rng, main, appearance, junction.line_s, box, corner_m, far=well_kept)
        main_scenery.props += heads.fixtures
        signal = signal_of(heads, main, junction.line_s, lights, main_first)
    scenery = Scenery()
    add_shifted(scenery, main_scenery, main_first)
    add_shifted(scenery, cross_scenery, cross_first)
    streets = Street(route.road, route.road.edges_d, _full_reach_m(route.road), False), main_street, cross_street
    others = [
        replace(vehicle, s=np.clip(vehicle.s, 0, len(road.curvature) - 2) + first)
        for road, first, vehicles in zip((main, cross), (main_first, cross_first), traffic, strict=True)
        for vehicle in vehicles
    ]
    lines = main_lines if route.arm == AHEAD else _turning_lines(junction, route, main_lines, cross_painted)
    return Scene(route.road, appearance, scenery, lines.painted, streets, lines, others), signal, main_lines


def _full_reach_m(road: Road) -> Floats:
    return np.full(road.edges_d.shape, MAX_REACH_M)


def _main(
    rng: SceneRng,
    junction: Junction,
    route: Route,
    appearance: Appearance,
    travelled: Span,
    paint: JunctionPaint,
    well_kept: bool,
) -> tuple[Street, Scenery, Lines]:
    road, box, ends = junction.main, junction.main_box, junction.missing == AHEAD
    last_s = max(APPROACH_M + _SEEN_M, travelled[1] + _SEEN_M if route.arm == AHEAD else 0)
    if travelled[0] > sum(route.bend) / 2:
        last_s = APPROACH_M + _GLIMPSED_M
    span = min(travelled[0], box[0]) - 25, box[0] if ends else min(last_s, road.stations_s[-1])
    scenery, painted = dress(rng, road, appearance, span, well_kept=well_kept, overhead=False)
    inside = junction.line_s, math.inf if ends else box[1] + junction.setback_m
    mouths = [
        Mouth(side, box, junction.corner_m, 30, shared=True) for side in (LEFT, RIGHT) if side != junction.missing
    ]
    works = Roadworks(mouths=mouths, unpainted=[(inside[0], min(inside[1], road.stations_s[-1]))])
    edges_d = make_way(works, road, scenery, painted)
    scenery.props = [prop for prop in scenery.props if not _beside_cross_street(junction, prop)]
    scenery.marks += paint.arm(road, inside[0], 1) + ([] if ends else paint.arm(road, inside[1], -1))
    there = road.stations_s <= (APPROACH_M if ends else math.inf)
    known = np.vstack([there, there & (edges_d == road.edges_d)])
    return Street(road, edges_d, _full_reach_m(road), there), scenery, Lines(road, painted, known, (inside,))


def _beside_cross_street(junction: Junction, prop: Prop) -> bool:
    """Whether something of the main street's stands on the ground that the cross street furnishes."""
    (start, end), arm = junction.main_box, RIGHT if prop.d > 0 else LEFT
    from_cross_m = max(start - prop.s, prop.s - end)
    if junction.missing == AHEAD and prop.s > start - prop.length / 2:
        return True
    return arm != junction.missing and from_cross_m < 0.5 * (abs(prop.d) - junction.main.edges_d[1, 0])


def _cross(
    rng: SceneRng,
    junction: Junction,
    route: Route,
    appearance: Appearance,
    travelled: Span,
    paint: JunctionPaint,
    well_kept: bool,
) -> tuple[Street, Scenery, NDArray[np.bool_]]:
    """Its right side is the one that we arrive from."""
    road, box, through = junction.cross, junction.cross_box, junction.missing == AHEAD
    arms_m = {arm: 0.0 if arm == junction.missing else _GLIMPSED_M for arm in (LEFT, RIGHT)}
    if travelled[1] > route.bend[0]:
        arms_m[route.arm] = _SEEN_M + max(travelled[1] - route.bend[1], 0)
    span = max(junction.cross_s - arms_m[LEFT], 0), min(junction.cross_s + arms_m[RIGHT], road.stations_s[-1])
    scenery, painted = dress(rng, road, appearance, span, well_kept=well_kept, overhead=False)
    inside = box[0] - junction.setback_m, box[1] + junction.setback_m
    mouths = [Mouth(side, box, junction.corner_m, 30, shared=True) for side in ((1,) if through else (-1, 1))]
    keeps_paint = through and rng.chance(0.6)
    works = Roadworks(mouths=mouths, unpainted=[] if keeps_paint else [inside])
    if junction.missing:
        gone = (0.0, box[1]) if junction.missing == LEFT else (box[0], float(road.stations_s[-1]))
        works.bare += [(-1, gone), (1, gone)]
    edges_d = make_way(works, road, scenery, painted)
    for arm, line_s in zip((LEFT, RIGHT), inside, strict=True):
        if arm != junction.missing and not keeps_paint:
            scenery.marks += paint.arm(road, line_s, -arm)

    s = road.stations_s
    outside_m = np.maximum(box[0] - s, s - box[1])
    grounded = np.where(s < junction.cross_s, junction.missing != LEFT, junction.missing != RIGHT)
    grounded &= through | (outside_m > 0)
    reach_m = np.minimum(np.abs(road.edges_d) + np.maximum(outside_m, 0), _CROSS_REACH_M)
    reach_m[0] = MAX_REACH_M if through else reach_m[0]
    scenery.props = [
        prop for prop in scenery.props if abs(prop.d) < reach_m[int(prop.d > 0), min(max(int(prop.s), 0), len(s) - 1)]
    ]
    return Street(road, edges_d, reach_m, grounded, _RAISED_M), scenery, painted


def _turning_lines(junction: Junction, route: Route, main: Lines, cross_painted: NDArray[np.bool_]) -> Lines:
    s, (start_s, end_s) = route.road.stations_s, route.bend
    main_s = np.minimum(s, start_s).astype(int)
    cross_s = np.clip(route.exit_s + route.arm * (s - end_s), 0, cross_painted.shape[1] - 1).astype(int)
    old = np.pad(main.painted, ((1, 1), (0, 0)))[route.main_lane : route.main_lane + 4, main_s]
    new = np.pad(cross_painted, ((1, 1), (0, 0)))[route.cross_lane : route.cross_lane + 4, cross_s][:: route.arm]
    painted = (old & (s < route.inside[0])) | (new & (s > route.inside[1]))
    flare_m = junction.corner_m - junction.setback_m
    edged = (s < min(route.inside[0] - flare_m, start_s)) | (s > max(route.inside[1] + flare_m, end_s))
    return Lines(route.road, painted, np.array([np.ones_like(edged), edged, edged]), (route.inside,))
