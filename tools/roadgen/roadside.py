"""What stands beside the road."""

import math

import numpy as np

from selfdrive_e2e.roadgen.appearance import Appearance
from selfdrive_e2e.roadgen.clutter import Clutter, retroreflective
from selfdrive_e2e.roadgen.elements import NO_TRACK, MarkKind, Prop, PropKind, Rgb, Ribbon, Scenery, Span, band
from selfdrive_e2e.roadgen.rng import SceneRng, blended, scaled
from selfdrive_e2e.roadgen.road import LEFT_EDGE, RIGHT_EDGE, Road, Setting
from selfdrive_e2e.roadgen.traffic import random_vehicle

_BORDERS = {
    Setting.MOTORWAY: {"none": 2.5, "gravel": 2, "rail": 3, "barrier": 2.5, "kerb": 0.7},
    Setting.RURAL: {"none": 5, "gravel": 3, "rail": 1.7, "barrier": 0.4, "kerb": 0.8},
    Setting.URBAN: {"none": 0.7, "pavement": 7, "kerb": 2, "barrier": 0.3, "rail": 0.3},
}
_BACKDROPS = {
    Setting.MOTORWAY: {"open": 2, "trees": 3, "wood": 2, "hill": 3, "wall": 1.3, "buildings": 0.7},
    Setting.RURAL: {"open": 2.5, "trees": 3, "wood": 3, "hill": 2.5, "hedge": 1.5, "wall": 0.5, "buildings": 0.8},
    Setting.URBAN: {"buildings": 7, "trees": 2, "hedge": 1, "wall": 1, "open": 0.5},
}
_WALLS = (
    (0.8, 0.78, 0.72),
    (0.55, 0.35, 0.28),
    (0.55, 0.55, 0.55),
    (0.72, 0.62, 0.5),
    (0.3, 0.3, 0.33),
    (0.92, 0.92, 0.9),
)
_AUTUMN = (0.68, 0.18, 0.1), (0.8, 0.42, 0.1), (0.75, 0.62, 0.15), (0.45, 0.28, 0.16)
SIGN_COLOURS = (
    (0.1, 0.42, 0.3),
    (0.12, 0.28, 0.62),
    (0.9, 0.9, 0.9),
    (0.92, 0.75, 0.15),
    (0.75, 0.15, 0.12),
    (0.45, 0.45, 0.45),
)


def random_tree(rng: SceneRng, appearance: Appearance, s: float, d: float, base_m: float, height_m: float) -> Prop:
    colour = rng.near(appearance.foliage if rng.chance(0.93) else (0.45, 0.35, 0.22), 0.18, 0.06)
    if appearance.autumn and rng.chance(appearance.autumn):
        colour = rng.near(rng.choice(_AUTUMN), 0.18, 0.08)
    return Prop(PropKind.TREE, s, d, base_m, 0, height_m * rng.uniform(0.55, 1.25), height_m, 0, *colour, rng.style())


def random_wall_colour(rng: SceneRng) -> Rgb:
    return rng.near(rng.choice(_WALLS), 0.12, 0.04) if rng.chance(0.9) else rng.any_colour()


class Roadside:
    """Furnishes one side of a road. Distances called `out` are measured outward from its edge."""

    def __init__(self, rng: SceneRng, road: Road, appearance: Appearance, side: int, scenery: Scenery) -> None:
        self._rng, self._road, self._appearance, self._side, self._scenery = rng, road, appearance, side, scenery
        self._track = LEFT_EDGE if side < 0 else RIGHT_EDGE
        self._edge_d: list[float] = road.edges_d[self._track].tolist()

    def furnish(self, span: Span) -> None:
        rng, road = self._rng, self._road
        first_prop = len(self._scenery.props)
        median_side = (self._side > 0) == road.left_hand_traffic and min(road.directions) > 0
        clear_m = self._other_carriageway(span) if median_side and rng.chance(0.65) else 0.0
        for stretch in rng.stretches(span, 50, 450):
            border_m = self._border(stretch, rng.weighted(_BORDERS[road.setting]))
            setback_m = rng.log_uniform(2, 14) if road.setting is Setting.MOTORWAY else rng.log_uniform(0.7, 7)
            backdrop = rng.weighted(_BACKDROPS[road.setting])
            if self._appearance.hard_shadows and backdrop == "open":
                backdrop = "wood"
            self._backdrop(stretch, backdrop, max(clear_m, border_m) + setback_m)
            if self._appearance.snow and rng.chance(0.7):
                self._snow_bank(stretch)
        self._furniture(span)
        if rng.version >= 2:
            clutter = Clutter(rng, self._appearance, self._scenery, lambda s, out_m: self._d(s, clear_m + out_m))
            clutter.shop_fronts([prop for prop in self._scenery.props[first_prop:] if prop.kind is PropKind.BUILDING])
            clutter.scatter(span, town=road.setting is Setting.URBAN)
        if self._side in road.parking_sides:
            self._parked_cars(span, -1.05, rng.uniform(0.2, 0.95))
        elif rng.chance(0.15):
            self._parked_cars(span, rng.uniform(1.5, 8), rng.uniform(0.02, 0.4))
        if road.setting is not Setting.MOTORWAY:
            for s in rng.scatter(span, 90 if road.setting is Setting.URBAN else 400):  # side streets and drives
                self._flat((s, s + rng.uniform(3, 12)), -0.1, 40, rng.near(self._appearance.road, 0.12, 0.01))

    def _d(self, s: float, out_m: float) -> float:
        return self._edge_d[min(max(int(s), 0), len(self._edge_d) - 1)] + self._side * out_m

    def _flat(self, span: Span, out_m: float, width_m: float, colour: Rgb, **style: float) -> None:
        self._scenery.marks.append(
            band(MarkKind.PATCH, span, self._track, self._side * (out_m + width_m / 2), width_m, colour, **style)
        )

    def _ribbon(
        self,
        span: Span,
        low: tuple[float, float],
        high: tuple[float, float],
        colour: Rgb,
        second: Rgb | None = None,
        **style: float,
    ) -> None:
        section = self._side * low[0], low[1], self._side * high[0], high[1]
        self._scenery.ribbons.append(
            Ribbon(*span, self._track, *section, *colour, *(second or scaled(colour, 0.85)), **style)
        )

    def _block(
        self, s: float, out_m: float, size: tuple[float, float, float], colour: Rgb, base_m: float = 0.0
    ) -> None:
        self._scenery.props.append(
            Prop(PropKind.BLOCK, s, self._d(s, out_m), base_m, *size, 0, *colour, self._rng.style())
        )

    def _border(self, span: Span, kind: str) -> float:
        """Returns the width that it takes."""
        rng = self._rng
        concrete = rng.near((0.62, 0.61, 0.57), 0.2, 0.02)
        if self._appearance.snow and kind in ("gravel", "kerb", "pavement"):
            if kind == "gravel":
                return 1.0
            concrete = scaled(self._appearance.verge, 0.9)
        if kind == "gravel":
            width_m = rng.uniform(0.3, 2.2)
            self._flat(
                span,
                0,
                width_m,
                rng.near((0.55, 0.52, 0.46), 0.22),
                wiggle=0.08,
                softness=0.15,
                wear=rng.uniform(0, 0.3),
            )
            return width_m
        if kind in ("kerb", "pavement"):
            height_m, width_m = rng.uniform(0.07, 0.17), rng.uniform(1.2, 4) if kind == "pavement" else 0.2
            if rng.chance(0.4):  # a gutter
                self._flat(span, -0.3, 0.3, scaled(concrete, rng.uniform(0.6, 1)))
            self._ribbon(span, (0, 0), (0.04, height_m), rng.near(concrete))
            self._ribbon(span, (0.04, height_m), (0.2, height_m), rng.near(concrete), joint_period=1.0)
            if kind == "pavement":
                self._ribbon(
                    span,
                    (0.2, height_m),
                    (width_m, height_m),
                    rng.near(concrete, 0.25, 0.04),
                    joint_period=rng.sometimes(0.5, 0.5, 2),
                )
            return width_m
        if kind == "barrier":
            height_m = rng.uniform(0.75, 1.3)
            self._ribbon(span, (0, 0), (0.2, 0.3), concrete, joint_period=rng.sometimes(0.3, 3, 6))
            self._ribbon(span, (0.2, 0.3), (0.27, height_m), rng.near(concrete, 0.08, 0.0))
        elif kind == "rail":
            out_m, steel = rng.uniform(0.1, 1.0), rng.grey(0.4, 0.78)
            self._ribbon(span, (out_m, 0.45), (out_m, 0.58), scaled(steel, 0.7))
            self._ribbon(span, (out_m, 0.58), (out_m + 0.03, 0.77), steel)
            for s in np.arange(*span, rng.uniform(2, 4))[:70].tolist():
                self._block(s, out_m + 0.12, (0.12, 0.12, 0.7), scaled(steel, 0.6))
        return 1.0

    def _snow_bank(self, span: Span) -> None:
        """What the plough left: dirty toward the road."""
        rng, white = self._rng, self._appearance.verge
        height_m, run_m = rng.log_uniform(0.2, 1.0), rng.uniform(0.6, 1.6)
        dirty = blended(white, (0.3, 0.27, 0.22), rng.uniform(0.1, 0.8))
        self._ribbon(span, (-0.1, 0), (run_m, height_m), white, dirty, grain=rng.uniform(0.08, 0.25), undulation=0.3)

    def _backdrop(self, span: Span, kind: str, out_m: float) -> None:
        rng, appearance = self._rng, self._appearance
        if kind == "open":
            self._flat(span, out_m, 120, rng.near(appearance.verge_second, 0.2, 0.1), opacity=0.6, wear=0.3)
            self._trees(span, out_m, 70, rng.uniform(12, 80))
            if rng.chance(0.4):
                for s in np.arange(*span, 5.0)[:40].tolist():
                    self._block(s, out_m, (0.1, 0.1, 1.2), (0.35, 0.3, 0.25))
        elif kind == "trees":
            self._trees(span, out_m + 1, rng.uniform(2, 30), rng.uniform(4, 18))
        elif kind == "wood":
            self._trees(span, out_m + 1.5, 7, rng.uniform(3.5, 7))
            self._ribbon(
                span,
                (out_m + 7, 0),
                (out_m + 10, rng.uniform(3, 9)),
                scaled(appearance.foliage, 0.8),
                scaled(appearance.foliage, 0.4),
                grain=0.3,
                undulation=0.2,
            )
        elif kind == "hill":
            run_m, slope = rng.uniform(6, 45), rng.uniform(0.12, 0.6) if rng.chance(0.8) else rng.uniform(0.6, 1.5)
            second = rng.choice((appearance.verge_second, appearance.foliage, (0.5, 0.46, 0.42)))
            self._ribbon(
                span,
                (out_m, 0),
                (out_m + run_m, run_m * slope),
                appearance.verge,
                second,
                grain=appearance.verge_grain,
                undulation=rng.uniform(0.1, 0.3),
            )
            self._trees(span, out_m, run_m, rng.uniform(5, 40), 0.55 * slope)
        elif kind == "hedge":
            self._ribbon(
                span,
                (out_m, 0),
                (out_m + 0.5, rng.uniform(0.8, 2.8)),
                appearance.foliage,
                scaled(appearance.foliage, 0.6),
                grain=0.28,
                undulation=0.12,
            )
            self._trees(span, out_m + 1, 15, rng.uniform(8, 50))
        elif kind == "wall":
            self._ribbon(
                span,
                (out_m, 0),
                (out_m, rng.uniform(1, 5)),
                random_wall_colour(rng),
                grain=rng.uniform(0.03, 0.2),
                joint_period=rng.sometimes(0.7, 0.5, 5),
            )
            self._trees(span, out_m + 3, 12, rng.uniform(6, 40))
        else:
            self._buildings(span, out_m)

    def _trees(self, span: Span, out_m: float, depth_m: float, gap_m: float, slope: float = 0.0) -> None:
        rng = self._rng
        tallest_m = rng.uniform(5, 20)
        if rng.version >= 2 and self._appearance.night:  # they are slow to draw, and hardly seen
            gap_m *= 2
        for s in rng.scatter(span, gap_m):
            further_m, height_m = rng.uniform(0, depth_m), tallest_m * rng.uniform(0.15, 1)
            clearance_m = max(0.0, 0.3 * height_m - out_m)  # crowns may overhang, but never block, the lanes
            self._scenery.props.append(
                random_tree(
                    rng, self._appearance, s, self._d(s, out_m + further_m + clearance_m), slope * further_m, height_m
                )
            )

    def _buildings(self, span: Span, out_m: float) -> None:
        rng = self._rng
        tallest_m, density = rng.log_uniform(5, 30), rng.uniform(0.5, 1)
        if rng.chance(0.5):
            self._flat(span, 0.5, out_m + 4, rng.grey(0.35, 0.7))
        for start, end in rng.stretches(span, 8, 28):
            if rng.chance(density):
                s, depth_m = (start + end) / 2, rng.uniform(7, 14)
                size = (end - start) * rng.uniform(0.7, 1), depth_m, max(3.0, tallest_m * rng.uniform(0.45, 1))
                d = self._d(s, out_m + 1 + depth_m / 2 + rng.sometimes(0.5, 0, 4))
                self._scenery.props.append(
                    Prop(PropKind.BUILDING, s, d, -0.5, *size, 0, *random_wall_colour(rng), rng.style())
                )
        self._trees(span, max(out_m - 2, 1), 2, rng.log_uniform(7, 100))

    def _other_carriageway(self, span: Span) -> float:
        rng = self._rng
        median_m, lanes = rng.log_uniform(1, 14), rng.randint(2, 4)
        self._flat(span, median_m, 3.6 * lanes + 2, rng.near(self._appearance.road, 0.1, 0.01))
        for line in range(lanes + 1):
            d, period_m = self._side * (median_m + 1 + 3.6 * line), 12.0 if 0 < line < lanes else 0.0
            self._scenery.marks.append(
                band(MarkKind.PAINT, span, self._track, d, 0.14, (0.85, 0.85, 0.85), period=period_m, dash=3)
            )
        if median_m > 3 and rng.chance(0.5):
            for s in rng.scatter(span, rng.uniform(3, 25)):
                self._scenery.props.append(
                    random_tree(rng, self._appearance, s, self._d(s, median_m / 2), 0, rng.uniform(0.7, 2.5))
                )
        return median_m + 3.6 * lanes + 2

    def _furniture(self, span: Span) -> None:
        """Signs, marker posts, street lights and the clutter of towns."""
        rng, steel = self._rng, self._rng.grey(0.2, 0.65)
        town = self._road.setting is Setting.URBAN
        for s in rng.scatter(span, rng.uniform(40, 250)):
            width_m, base_m = rng.log_uniform(0.5, 1.0 if town else 4.5), rng.uniform(1.2, 3)
            out_m = width_m / 2 + rng.uniform(0.5, 3)
            self._block(s + 0.1, out_m, (0.08, 0.08, base_m), steel)
            self._block(
                s,
                out_m,
                (0.05, width_m, width_m * rng.uniform(0.5, 1.2)),
                self._sign_colour(),
                base_m,
            )
        for s in rng.scatter(span, 25 if town else 150):
            self._block(
                s,
                rng.uniform(1, 6),
                (rng.uniform(0.3, 1), rng.uniform(0.3, 1), rng.uniform(0.5, 1.9)),
                rng.any_colour(0.5),
            )
        if rng.chance(0.2):
            for s in np.arange(*span, rng.uniform(8, 50)).tolist():
                self._block(s, 0.5, (0.12, 0.12, 1.0), (0.85, 0.85, 0.85))
        lit = self._appearance.street_light
        if not rng.chance((0.85 if town else 0.55) if lit else (0.65 if town else 0.25)):
            return
        height_m, out_m, arm_m = rng.uniform(6, 11), rng.uniform(0.7, 2.5), rng.uniform(0.3, 3)
        light = rng.choice(((1.0, 0.7, 0.35), (0.9, 0.95, 1.0)))
        for s in np.arange(span[0] + rng.uniform(0, 30), span[1], rng.uniform(25, 55)).tolist():
            self._block(s, out_m, (0.2, 0.2, height_m), steel)
            self._block(s, out_m - arm_m / 2, (0.12, arm_m, 0.12), steel, height_m)
            if rng.version >= 2:
                if lit and rng.chance(0.93):
                    self._street_lamp(s, self._d(s, out_m - arm_m), height_m)
            elif self._appearance.darkness > 0.6:
                d = self._d(s, out_m - arm_m)
                self._scenery.props.append(Prop(PropKind.LAMP, s, d, height_m - 0.2, 0.4, 0.5, 0.2, 0, *light, 0, 1.5))
                self._scenery.marks.append(
                    band(MarkKind.LIGHT_POOL, (s - 24, s + 24), NO_TRACK, d, 28, scaled(light, 0.55))
                )

    def _sign_colour(self) -> Rgb:
        colour = self._rng.near(self._rng.choice(SIGN_COLOURS))
        return retroreflective(colour, self._appearance, 2.5) if self._rng.version >= 2 else colour

    def _street_lamp(self, s: float, d: float, height_m: float) -> None:
        rng, colour = self._rng, self._rng.near(self._appearance.lamp_colour, 0.0, 0.04)
        glow, light = rng.uniform(1.2, 2.4), scaled(colour, self._appearance.street_light * rng.uniform(0.7, 1.2))
        if colour[1] > colour[0]:  # a green cast shows on the road; the lamp itself is recorded as nearly white
            colour = blended(colour, (1.0, 1.0, 1.0), 0.7)
        self._scenery.props.append(Prop(PropKind.LAMP, s, d, height_m - 0.2, 0.4, 0.45, 0.15, 0, *colour, 0, glow))
        reach_m = 2.4 * height_m
        self._scenery.marks.append(
            band(MarkKind.LIGHT_POOL, (s - reach_m, s + reach_m), NO_TRACK, d, 1.4 * reach_m, light)
        )

    def _parked_cars(self, span: Span, out_m: float, occupancy: float) -> None:
        rng = self._rng
        for s in np.arange(*span, 6.2).tolist():
            if rng.chance(occupancy):
                car = random_vehicle(rng, lorry_share=0.0)
                yaw = rng.gauss(0, 0.03) + (math.pi if rng.chance(0.3) else 0.0)
                self._scenery.props.append(car._replace(s=s, d=self._d(s, out_m + rng.gauss(0, 0.1)), yaw=yaw))
