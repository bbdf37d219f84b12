"""Traffic lights: a stop line, a cross street, and lamps beyond it."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from selfdrive_e2e.drives.drive import Light
from selfdrive_e2e.roadgen.appearance import Appearance
from selfdrive_e2e.roadgen.crossings import JunctionPaint, add_side_street
from selfdrive_e2e.roadgen.elements import NO_TRACK, MarkKind, Prop, PropKind, Rgb, Scenery, band
from selfdrive_e2e.roadgen.openings import Mouth, Roadworks
from selfdrive_e2e.roadgen.rng import SceneRng
from selfdrive_e2e.roadgen.road import Floats, Road
from selfdrive_e2e.roadgen.signal_heads import Heads, random_heads

_COLOURS: dict[int, Rgb] = {Light.GREEN: (0.1, 1.0, 0.6), Light.AMBER: (1.0, 0.62, 0.05), Light.RED: (1.0, 0.1, 0.08)}
_SPACING = 1.2  # of lamps, in their own sizes


@dataclass(frozen=True)
class Signal:
    line_s: float
    lights: NDArray[np.int64]  # a `Light` for each step
    heads: tuple[tuple[float, float, float], ...] = ()  # s, d and the height of the lowest lamp
    lamp_m: float = 0.3
    glow: float = 1.0
    # Version 2 has these in place of the last three, by `Light`: all that is lit, and our own lamps in the world.
    lit: dict[int, list[Prop]] = field(default_factory=dict)
    governing: dict[int, Floats] = field(default_factory=dict)

    def lamps(self, step: int) -> list[Prop]:
        """Those that are lit."""
        light, size_m = int(self.lights[step]), self.lamp_m
        if self.lit:
            return list(self.lit[light])
        rise_m = (light - Light.GREEN) * _SPACING * size_m
        return [
            Prop(PropKind.LAMP, s - 0.25, d, height_m + rise_m, 0.1, size_m, size_m, 0, *_COLOURS[light], 0, self.glow)
            for s, d, height_m in self.heads
        ]


def signal_of(heads: Heads, road: Road, line_s: float, lights: NDArray[np.int64], first_s: int = 0) -> Signal:
    """`first_s` is where `road` starts in the renderer's table."""
    lit, governing = {}, {}
    for light, lamps in heads.governing.items():
        lit[light] = [lamp._replace(s=lamp.s + first_s) for lamp in lamps + heads.others[light]]
        s, d, height_m = np.array([(lamp.s, lamp.d, lamp.base + lamp.height / 2) for lamp in lamps]).T
        governing[light] = road.point(s, d) - height_m[:, None] * [0, 0, 1]
    return Signal(line_s, lights, lit=lit, governing=governing)


def _signalled_crossing(
    rng: SceneRng, road: Road, appearance: Appearance, line_s: float, lights: NDArray[np.int64]
) -> tuple[Signal, Scenery]:
    corner_m, works = rng.uniform(3, 9), Roadworks()
    setback_m = max(corner_m * rng.uniform(0.5, 1), 4.0)
    # In a bend the cross street fans out, so it is kept narrow there.
    widest_m = 0.2 / max(float(np.abs(road.curvature[int(line_s) : int(line_s) + 40]).max(initial=0)), 0.2 / 30)
    box = line_s + setback_m, line_s + setback_m + rng.log_uniform(7, max(widest_m, 8))
    for side in rng.weighted({(-1, 1): 8, (-1,): 1, (1,): 1}):
        add_side_street(rng, road, Mouth(side, box, corner_m), works)
    paint, heads = JunctionPaint(rng, signalled=True), random_heads(rng, road, appearance, line_s, box, corner_m)
    works.unpainted.append((line_s, box[1] + setback_m))
    works.marks += paint.arm(road, line_s, 1) + paint.arm(road, box[1] + setback_m, -1)
    works.props += heads.fixtures
    return signal_of(heads, road, line_s, lights), works


def random_signal(
    rng: SceneRng, road: Road, appearance: Appearance, line_s: float, lights: NDArray[np.int64]
) -> tuple[Signal, Scenery]:
    """Give the scenery to `furnish`. In version 1, the heads stand beyond the junction, in view from the line."""
    if rng.version >= 2:
        return _signalled_crossing(rng, road, appearance, line_s, lights)
    crossing_m, lamp_m = rng.uniform(10, 17), rng.uniform(0.28, 0.38)
    far_s, scenery = line_s + 3 + crossing_m, Scenery()
    left, right = (float(road.at(edge, line_s)) for edge in road.edges_d)
    own = [float(road.at(road.lines_d[line], line_s)) for line in (road.own_lanes[0], road.own_lanes[-1] + 1)]
    if rng.chance(0.75):
        street = rng.near(appearance.road, 0.06, 0.01)
        scenery.marks.append(band(MarkKind.PATCH, (line_s + 4, far_s - 2), NO_TRACK, 0.0, 70, street))
    white, line = rng.grey(0.75, 1.05, 0.015), (line_s, line_s + rng.uniform(0.4, 0.7))
    scenery.marks.append(band(MarkKind.PAINT, line, NO_TRACK, sum(own) / 2, own[1] - own[0], white))
    if rng.chance(0.4):
        for d in np.arange(left + 0.4, right, 1.0).tolist():
            scenery.marks.append(band(MarkKind.PAINT, (line_s + 1.5, line_s + 4), NO_TRACK, d, 0.5, white))

    steel, arm_m, pole_m = rng.grey(0.15, 0.6), rng.uniform(4.7, 5.3), rng.uniform(2.2, 2.9)
    housing = rng.grey(0.03, 0.1) if rng.chance(0.8) else rng.near((0.75, 0.6, 0.1))

    def block(s: float, d: float, base_m: float, width_m: float, height_m: float, colour: Rgb) -> None:
        scenery.props.append(Prop(PropKind.BLOCK, s, d, base_m, 0.25, width_m, height_m, 0, *colour, rng.style()))

    overhead = len(road.directions) > 2 or rng.chance(0.7)
    heads = [(far_s, d, pole_m) for d in (left - 0.6, right + 0.6)]
    for s, d, _ in heads:
        block(s + 0.3, d, 0, 0.18, arm_m + 0.8 if overhead else pole_m, steel)
    if overhead:
        block(far_s + 0.3, (left + right) / 2, arm_m + 0.6, right - left + 1.2, 0.18, steel)
        heads += [(far_s, float(road.at(road.lanes_d[lane], far_s)), arm_m) for lane in road.own_lanes]
    for s, d, height_m in heads:
        block(s, d, height_m - 0.3 * lamp_m, 1.8 * lamp_m, (1.6 + 2 * _SPACING) * lamp_m, housing)
    return Signal(line_s, lights, tuple(heads), lamp_m, rng.uniform(0.8, 1.4) + appearance.darkness), scenery
