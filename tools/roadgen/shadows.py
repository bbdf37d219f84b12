"""Shadows across the road, from trees and buildings that stand outside the picture."""

from selfdrive_e2e.roadgen.elements import BLACK, NO_TRACK, Mark, MarkKind, Span, band
from selfdrive_e2e.roadgen.look import Appearance
from selfdrive_e2e.roadgen.rng import SceneRng
from selfdrive_e2e.roadgen.road import Road


def cast_shadows(rng: SceneRng, road: Road, appearance: Appearance, span: Span) -> list[Mark]:
    marks = []
    side, skew, softness = rng.sign(), rng.gauss(0, 0.6), appearance.shadow_softness_m
    edge_d = road.edges_d[(side + 1) // 2].tolist()
    for where in rng.stretches(span, 15, 90):
        d = edge_d[min(max(int(where[0]), 0), len(edge_d) - 1)]
        kind = rng.weighted({"crowns": 4, "trunks": 1.5, "solid": 2, "clear": 2})
        if kind == "crowns":
            for s in rng.scatter(where, rng.uniform(4, 16)):
                crown, middle = (s, s + rng.uniform(4, 16)), d - side * rng.uniform(-1, 6)
                width_m = rng.uniform(6, 20)
                marks.append(band(MarkKind.LEAF_SHADOW, crown, NO_TRACK, middle, width_m, BLACK, softness=softness))
        elif kind == "trunks":
            for s in rng.scatter(where, rng.uniform(2, 8)):
                trunk, width_m = (s, s + rng.log_uniform(0.25, 2)), rng.uniform(8, 26)
                marks.append(band(MarkKind.SHADOW, trunk, NO_TRACK, d, width_m, BLACK, softness=softness, skew=skew))
        elif kind == "solid":  # its edge may run along our lane, like a line
            reach_m = rng.log_uniform(2, 30)
            style = {"skew": skew / 2, "softness": rng.uniform(0.1, 1.5), "wiggle": rng.uniform(0, 0.7), "wear": -2.0}
            marks.append(
                band(MarkKind.SHADOW, where, NO_TRACK, d + side * (10 - reach_m) / 2, reach_m + 10, BLACK, **style)
            )
    return marks
