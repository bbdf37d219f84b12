"""What spans the road."""

from selfdrive_e2e.roadgen.elements import NO_TRACK, MarkKind, Prop, PropKind, Ribbon, Scenery, Span, band
from selfdrive_e2e.roadgen.rng import SceneRng, scaled
from selfdrive_e2e.roadgen.road import LEFT_EDGE, RIGHT_EDGE, Road, Setting
from selfdrive_e2e.roadgen.roadside import SIGN_COLOURS


def add_overhead(rng: SceneRng, road: Road, span: Span, scenery: Scenery) -> None:
    """Bridges, sign gantries and short tunnels."""
    for s in rng.scatter(span, 450 if road.setting is Setting.MOTORWAY else 1100):
        left, right = float(road.at(road.edges_d[0], s)), float(road.at(road.edges_d[1], s))
        middle, width_m, clearance_m = (left + right) / 2, right - left, rng.uniform(4.6, 6.5)
        concrete = rng.grey(0.3, 0.7)
        kind = rng.weighted({"bridge": 5, "gantry": 3, "tunnel": 1})
        if kind == "tunnel":
            inside, wall = (s, s + rng.uniform(30, 150)), scaled(concrete, 0.6)
            sections = (
                (LEFT_EDGE, -0.5, 0, -0.5),
                (RIGHT_EDGE, 0.5, 0, 0.5),
                (LEFT_EDGE, -0.5, clearance_m, width_m + 0.5),
            )
            for track, d0, h0, d1 in sections:
                scenery.ribbons.append(
                    Ribbon(*inside, track, d0, h0, d1, clearance_m, *wall, *scaled(wall, 0.7), joint_period=6)
                )
            scenery.marks.append(band(MarkKind.SHADOW, inside, NO_TRACK, middle, width_m + 4, wall, softness=2))
            continue
        length_m, overhang_m, thickness_m = (
            (rng.uniform(6, 22), 70, rng.uniform(1.2, 2.5)) if kind == "bridge" else (0.4, 4, 0.5)
        )
        scenery.props.append(
            Prop(
                PropKind.BLOCK,
                s,
                middle,
                clearance_m,
                length_m,
                width_m + overhang_m,
                thickness_m,
                0,
                *concrete,
                rng.style(),
            )
        )
        for d in (left - 1.7, right + 1.7):
            scenery.props.append(
                Prop(PropKind.BLOCK, s, d, 0, 0.7 * length_m, 0.6 * thickness_m, clearance_m, 0, *concrete, rng.style())
            )
        if kind == "gantry":
            d = middle + rng.uniform(-0.3, 0.3) * width_m
            scenery.props.append(
                Prop(
                    PropKind.BLOCK,
                    s - 0.4,
                    d,
                    clearance_m - 0.3,
                    0.1,
                    rng.uniform(3, 7),
                    2.6,
                    0,
                    *rng.choice(SIGN_COLOURS[:2]),
                )
            )
