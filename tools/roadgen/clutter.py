"""Roadside things from version 2 on. Many are red, amber or green, and none is a traffic light or a lead."""

from collections.abc import Callable, Sequence

import numpy as np

from selfdrive_e2e.roadgen.elements import NO_TRACK, MarkKind, Prop, PropKind, Rgb, Scenery, Span, band
from selfdrive_e2e.roadgen.look import Appearance
from selfdrive_e2e.roadgen.rng import SceneRng, scaled

_RED, _AMBER, _GREEN, _WHITE = (1.0, 0.12, 0.08), (1.0, 0.55, 0.08), (0.1, 0.9, 0.45), (1.0, 0.97, 0.88)
_SHOP_COLOURS = {_RED: 3.0, _AMBER: 2.0, _GREEN: 1.5, _WHITE: 3.0, (0.2, 0.45, 1.0): 1.5, (1.0, 0.85, 0.2): 1.0}
_ORANGE, _DARK, _WOOD = (0.95, 0.35, 0.08), (0.08, 0.08, 0.08), (0.27, 0.22, 0.18)
_Size = tuple[float, float, float]  # length, width, height


def retroreflective(colour: Rgb, appearance: Appearance, gain: float) -> Rgb:
    """At night a sign returns far more of our headlights than a wall does."""
    return scaled(colour, gain / (0.4 + appearance.headlights)) if appearance.night else colour


class Clutter:
    """One side of a road. `d_at(s, out_m)` is the offset of a point `out_m` beyond its edge."""

    def __init__(
        self, rng: SceneRng, appearance: Appearance, scenery: Scenery, d_at: Callable[[float, float], float]
    ) -> None:
        self._rng, self._appearance, self._scenery, self._d_at = rng, appearance, scenery, d_at
        self._dark = appearance.darkness > 0.5

    def scatter(self, span: Span, *, town: bool) -> None:
        rng = self._rng
        for s in rng.scatter(span, rng.log_uniform(25, 200) if town else rng.log_uniform(120, 1500)):
            self._pylon_sign(s)
        for s in rng.scatter(span, 350 if town else 700):
            self._roadworks(s)
        if rng.chance(0.4 if town else 0.2):
            self._power_line(span)
        if self._dark:
            self.yard_lights(span, rng.log_uniform(6, 60) if town else rng.log_uniform(20, 400))
            for s in rng.scatter(span, 260):
                self._red_pair(s)
        if self._appearance.night and rng.chance(0.3):
            self._delineators(span)

    def shop_fronts(self, buildings: Sequence[Prop]) -> None:
        """Fascias and awnings, which wrap around the ground floor."""
        rng, share = self._rng, self._rng.sometimes(0.7, 0.2, 0.9)
        for building in buildings:
            if rng.chance(share):
                size = building.length * rng.uniform(0.4, 1) + 0.3, building.width + 0.6, rng.uniform(0.4, 1.1)
                s = building.s - (building.length - size[0]) / 2 - 0.15
                colour = self._panel(s, building.d, rng.uniform(2.0, 3.0), size, glow=0.0)
                if self._appearance.night:
                    light = scaled(colour, rng.uniform(0.05, 0.3))
                    pool = band(MarkKind.LIGHT_POOL, (s - 12, s + 12), NO_TRACK, building.d, size[1] + 16, light)
                    self._scenery.marks.append(pool)

    def yard_lights(self, span: Span, gap_m: float) -> None:
        """Porches, car parks and other streets."""
        rng, usual = self._rng, self._appearance.lamp_colour
        for s in rng.scatter(span, gap_m):
            colour = usual if rng.chance(0.5) else _WHITE if rng.chance(0.5) else rng.weighted(_SHOP_COLOURS)
            d = self._d_at(s, rng.log_uniform(5, 70))
            self._lamp(s, d, rng.log_uniform(1, 10), rng.uniform(0.12, 0.4), colour, rng.uniform(0.4, 1.8))

    def _block(self, s: float, d: float, base_m: float, size: _Size, colour: Rgb) -> None:
        self._scenery.props.append(Prop(PropKind.BLOCK, s, d, base_m, *size, 0, *colour, self._rng.style()))

    def _lamp(self, s: float, d: float, base_m: float, size_m: float, colour: Rgb, glow: float) -> None:
        self._scenery.props.append(Prop(PropKind.LAMP, s, d, base_m, 0.05, size_m, size_m, 0, *colour, 0, glow))

    def _panel(self, s: float, d: float, base_m: float, size: _Size, glow: float) -> Rgb:
        """Painted by day, and mostly lit from within at night."""
        rng = self._rng
        colour = scaled(rng.near(rng.weighted(_SHOP_COLOURS), 0, 0.08), rng.uniform(0.45, 0.95))
        if rng.chance(0.75 if self._dark else 0.1):
            self._scenery.props.append(Prop(PropKind.LAMP, s, d, base_m, *size, 0, *colour, 0, glow))
        else:
            self._block(s, d, base_m, size, colour)
        return colour

    def _pylon_sign(self, s: float) -> None:
        rng = self._rng
        width_m, base_m = rng.log_uniform(0.7, 5), rng.uniform(0.8, 8)
        height_m, d = min(width_m * rng.uniform(0.3, 1.3), 3), self._d_at(s, width_m / 2 + rng.log_uniform(1.5, 20))
        self._block(s + 0.3, d, 0, (0.2, 0.1 + 0.05 * width_m, base_m), rng.grey(0.15, 0.6))
        self._panel(s, d, base_m, (0.2, width_m, height_m), glow=rng.sometimes(0.6, 0.1, 0.5) * self._dark)
        lettering = 0.02, width_m * rng.uniform(0.5, 0.85), height_m * rng.uniform(0.15, 0.4)
        self._block(s - 0.2, d, base_m + 0.35 * height_m, lettering, rng.choice((_DARK, _WHITE)))

    def _roadworks(self, first_s: float) -> None:
        """Drums or cones on the verge, some with amber beacons."""
        rng = self._rng
        width_m, height_m, gap_m = rng.uniform(0.2, 0.55), rng.uniform(0.6, 1.1), rng.uniform(3, 12)
        orange, white = (retroreflective(colour, self._appearance, 1.5) for colour in (_ORANGE, _WHITE))
        beacons, out_m = rng.chance(0.4), rng.uniform(0.3, 1.5)
        for s in (first_s + gap_m * np.arange(rng.randint(1, 7))).tolist():
            d = self._d_at(s, out_m)
            self._block(s, d, 0, (width_m, width_m, height_m), orange)
            self._block(s, d, 0.55 * height_m, (width_m + 0.02, width_m + 0.02, 0.15), white)
            if beacons:
                self._lamp(s, d, height_m, 0.18, _AMBER, 0.4 + self._appearance.darkness)

    def _power_line(self, span: Span) -> None:
        rng = self._rng
        out_m, height_m, arm_m = rng.uniform(1, 7), rng.uniform(7, 13), rng.uniform(1, 2.6)
        for s in np.arange(span[0] + rng.uniform(0, 40), span[1], rng.uniform(28, 60)).tolist():
            self._block(s, self._d_at(s, out_m), 0, (0.3, 0.3, height_m), _WOOD)
            self._block(s, self._d_at(s, out_m), height_m - 0.8, (0.12, arm_m, 0.14), _WOOD)

    def _red_pair(self, s: float) -> None:
        """Reflectors on a gate or a barrier, as far apart as tail lights. On a bend they lie straight ahead."""
        rng = self._rng
        out_m, apart_m, base_m = rng.log_uniform(1.2, 10), rng.uniform(0.9, 2), rng.uniform(0.5, 1.4)
        colour, glow = rng.weighted({_RED: 3, _AMBER: 1, _WHITE: 1}), rng.uniform(0.3, 1.1)
        for beyond_m in (0.0, apart_m):
            self._lamp(s, self._d_at(s, out_m + beyond_m), base_m, 0.16, colour, glow)

    def _delineators(self, span: Span) -> None:
        rng = self._rng
        colour, base_m = rng.weighted({_WHITE: 3, _AMBER: 2, _RED: 2}), rng.uniform(0.5, 1.1)
        colour = retroreflective(colour, self._appearance, rng.uniform(3, 9))
        for s in np.arange(span[0], min(span[1], span[0] + 400), rng.uniform(6, 25)).tolist():
            self._block(s, self._d_at(s, 0.3), base_m, (0.03, 0.12, 0.2), colour)
